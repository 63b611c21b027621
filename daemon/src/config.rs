//! A node's settings. A file, a variable and a flag all go through [`Config::set`], so they take the same text.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::time::Duration;

use tropism_adapt::{AdaptOptions, Technique};

/// Less than this leaves a query no room to work in.
const LEAST_MEMORY: u64 = 16 << 20;

/// A node's settings. `conf/tropism.toml` describes each.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub(crate) listen: SocketAddr,
    pub(crate) memory: u64,
    pub(crate) timeout: Option<Duration>,
    pub(crate) adapt: bool,
    pub(crate) adapt_budget: u64,
    pub(crate) adapt_techniques: Vec<Technique>,
    pub(crate) union_default_graph: bool,
    pub(crate) allow_hosts: Vec<String>,
    pub(crate) max_request_size: u64,
    pub(crate) join: Option<String>,
    pub(crate) advertise: Option<String>,
    pub(crate) replicas: usize,
    pub(crate) log_entries: u64,
}

/// A setting that is unknown or has an unusable value.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 7171).into(),
            memory: 2 << 30,
            timeout: None,
            adapt: true,
            adapt_budget: 256 << 20,
            adapt_techniques: AdaptOptions::default().techniques,
            union_default_graph: false,
            allow_hosts: Vec::new(),
            max_request_size: 128 << 20,
            join: None,
            advertise: None,
            replicas: 2,
            log_entries: 4096,
        }
    }
}

type Setter = fn(&mut Config, &str) -> Result<(), String>;

const SETTINGS: [(&str, Setter); 13] = [
    ("join", |config, text| node_url(text).map(|value| config.join = value)),
    ("advertise", |config, text| node_url(text).map(|value| config.advertise = value)),
    ("replicas", |config, text| number(text, 1..=16).map(|value| config.replicas = value as usize)),
    ("log-entries", |config, text| number(text, 16..=1 << 20).map(|value| config.log_entries = value)),
    ("listen", |config, text| address(text).map(|value| config.listen = value)),
    ("memory", |config, text| size(text, LEAST_MEMORY).map(|value| config.memory = value)),
    ("timeout", |config, text| timeout(text).map(|value| config.timeout = value)),
    ("adapt", |config, text| switch(text).map(|value| config.adapt = value)),
    ("adapt-budget", |config, text| size(text, 0).map(|value| config.adapt_budget = value)),
    ("adapt-techniques", |config, text| Technique::parse_list(text).map(|value| config.adapt_techniques = value)),
    ("union-default-graph", |config, text| switch(text).map(|value| config.union_default_graph = value)),
    ("allow-hosts", |config, text| hosts(text).map(|value| config.allow_hosts = value)),
    ("max-request-size", |config, text| size(text, 1).map(|value| config.max_request_size = value)),
];

impl Config {
    /// The default settings, with those of a TOML file in their place.
    pub fn from_file(path: &Path) -> Result<Self, ConfigError> {
        let in_file = |problem: &dyn std::fmt::Display| ConfigError(format!("{}: {problem}", path.display()));
        let text = std::fs::read_to_string(path).map_err(|error| in_file(&error))?;
        let mut config = Self::default();
        for (key, value) in text.parse::<toml::Table>().map_err(|error| in_file(&error))? {
            let plain = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
            let text = value
                .as_array()
                .map_or_else(|| plain(&value), |list| list.iter().map(plain).collect::<Vec<_>>().join(","));
            config.set(&key, &text).map_err(|error| in_file(&error))?;
        }
        Ok(config)
    }

    /// Changes the setting `key`, such as `adapt-budget`, to a value as a flag would give it, such as `512MiB`.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), ConfigError> {
        let Some((_, set)) = SETTINGS.iter().find(|(known, _)| *known == key) else {
            let nearest = SETTINGS.iter().map(|(known, _)| *known).min_by_key(|known| strsim::levenshtein(known, key));
            return Err(ConfigError(format!(
                "there is no setting `{key}`; the nearest is `{}`",
                nearest.unwrap_or_default()
            )));
        };
        set(self, value.trim()).map_err(|wanted| ConfigError(format!("`{key}` cannot be {value:?}: give {wanted}")))
    }

    /// How long a query or an update may take.
    pub fn timeout(&self) -> Option<Duration> {
        self.timeout
    }

    /// The address to serve on.
    pub fn listen(&self) -> SocketAddr {
        self.listen
    }
}

fn address(text: &str) -> Result<SocketAddr, String> {
    text.to_socket_addrs()
        .ok()
        .and_then(|mut found| found.next())
        .ok_or("a host and a port, such as 127.0.0.1:7171".into())
}

fn node_url(text: &str) -> Result<Option<String>, String> {
    match url::Url::parse(text) {
        _ if text.is_empty() => Ok(None),
        Ok(url) if url.scheme() == "http" => Ok(Some(text.trim_end_matches('/').to_owned())),
        _ => Err("a URL such as http://10.0.0.1:7171".into()),
    }
}

fn number(text: &str, range: std::ops::RangeInclusive<u64>) -> Result<u64, String> {
    text.parse()
        .ok()
        .filter(|number| range.contains(number))
        .ok_or_else(|| format!("a number from {} to {}", range.start(), range.end()))
}

fn size(text: &str, least: u64) -> Result<u64, String> {
    match text.parse::<bytesize::ByteSize>() {
        Ok(size) if size.0 >= least => Ok(size.0),
        Ok(_) => Err(format!("at least {}", bytesize::ByteSize(least))),
        Err(_) => Err("a size such as 512MiB or 2GiB".into()),
    }
}

fn timeout(text: &str) -> Result<Option<Duration>, String> {
    match humantime::parse_duration(text) {
        _ if text == "none" => Ok(None),
        Ok(duration) if !duration.is_zero() => Ok(Some(duration)),
        _ => Err("a time such as 30s or 5min, or none".into()),
    }
}

pub(crate) fn switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" | "1" => Ok(true),
        "off" | "false" | "0" => Ok(false),
        _ => Err("on or off".into()),
    }
}

fn hosts(text: &str) -> Result<Vec<String>, String> {
    let hosts: Vec<String> =
        text.split(',').map(|host| host.trim().to_ascii_lowercase()).filter(|host| !host.is_empty()).collect();
    let is_host = |host: &String| !host.contains(['/', '@', '*']) && url::Url::parse(&format!("http://{host}")).is_ok();
    if hosts.iter().all(is_host) {
        Ok(hosts)
    } else {
        Err("hosts with commas between them, each as name or name:port".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_file_lists_every_setting_with_its_default() {
        let path = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../conf/tropism.toml"));
        assert_eq!(Config::from_file(path).unwrap(), Config::default());
        let table: toml::Table = std::fs::read_to_string(path).unwrap().parse().unwrap();
        assert!(SETTINGS.iter().all(|(key, _)| table.contains_key(*key)));
    }

    #[test]
    fn a_wrong_setting_is_told_what_would_be_right() {
        let refusal = |key, value| Config::default().set(key, value).unwrap_err().to_string();
        assert_eq!(
            refusal("adapt_budget", "1GiB"),
            "there is no setting `adapt_budget`; the nearest is `adapt-budget`"
        );
        assert_eq!(refusal("memory", "lots"), "`memory` cannot be \"lots\": give a size such as 512MiB or 2GiB");
        assert!(refusal("memory", "512").ends_with("at least 16.0 MiB"));
        assert!(refusal("timeout", "30").ends_with("a time such as 30s or 5min, or none"));
        assert!(refusal("allow-hosts", "https://example.org/").contains("name:port"));
    }
}
