//! A node's settings. A file, a variable and a flag all go through [`Config::set`], so they take the same text.

mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::Level;
use tropism_adapt::{AdaptOptions, Technique};
use tropism_query::Limits;
use tropism_storage::InputLimits;
pub(crate) use values::{Secret, switch};
use values::{
    address, amount, choice, delay, hosts, node_url, number, origins, path, secret, secrets, size, time, timeout,
};

use crate::roles::Role;

/// Less than this leaves a query no room to work in.
const LEAST_MEMORY: u64 = 16 << 20;
/// Each query and each write has a thread, and the 512 that Tokio allows must leave some for the node's own work.
const MOST_QUERIES: u64 = 200;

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
    pub(crate) limits: Limits,
    pub(crate) max_connections: usize,
    pub(crate) max_queries: usize,
    pub(crate) client_timeout: Duration,
    pub(crate) join: Option<String>,
    pub(crate) advertise: Option<String>,
    pub(crate) replicas: usize,
    pub(crate) log_entries: u64,
    pub(crate) rebuild_after: Option<Duration>,
    pub(crate) read_tokens: Vec<Secret>,
    pub(crate) write_tokens: Vec<Secret>,
    pub(crate) admin_tokens: Vec<Secret>,
    pub(crate) peer_secret: Option<Secret>,
    pub(crate) anonymous: Option<Role>,
    pub(crate) host_names: Vec<String>,
    pub(crate) cors_origins: Vec<String>,
    pub(crate) tls_certificate: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) tls_ca: Option<PathBuf>,
    pub(crate) slow_query: Option<Duration>,
    pub(crate) query_log: Option<PathBuf>,
    log_level: Level,
    logs_json: bool,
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
            limits: Limits {
                input: InputLimits { document_bytes: 64 << 30, ..InputLimits::default() },
                ..Limits::default()
            },
            max_connections: 4096,
            max_queries: 128,
            client_timeout: Duration::from_secs(600),
            join: None,
            advertise: None,
            replicas: 2,
            log_entries: 4096,
            rebuild_after: Some(Duration::from_secs(600)),
            read_tokens: Vec::new(),
            write_tokens: Vec::new(),
            admin_tokens: Vec::new(),
            peer_secret: None,
            anonymous: None,
            host_names: Vec::new(),
            cors_origins: Vec::new(),
            tls_certificate: None,
            tls_key: None,
            tls_ca: None,
            slow_query: Some(Duration::from_secs(5)),
            query_log: None,
            log_level: Level::INFO,
            logs_json: false,
        }
    }
}

type Setter = fn(&mut Config, &str) -> Result<(), String>;

const ROLES: [(&str, Option<Role>); 5] = [
    ("auto", None),
    ("none", Some(Role::None)),
    ("read", Some(Role::Read)),
    ("write", Some(Role::Write)),
    ("admin", Some(Role::Admin)),
];
const LEVELS: [(&str, Level); 4] =
    [("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)];
/// These have no flags, because other users of a machine can see those, and no message repeats their values.
const SECRETS: [&str; 4] = ["read-tokens", "write-tokens", "admin-tokens", "peer-secret"];

const SETTINGS: [(&str, Setter); 37] = [
    ("join", |config, text| node_url(text).map(|value| config.join = value)),
    ("advertise", |config, text| node_url(text).map(|value| config.advertise = value)),
    ("replicas", |config, text| number(text, 1..=16).map(|value| config.replicas = value as usize)),
    ("log-entries", |config, text| number(text, 16..=1 << 20).map(|value| config.log_entries = value)),
    ("rebuild-after", |config, text| delay(text).map(|value| config.rebuild_after = value)),
    ("listen", |config, text| address(text).map(|value| config.listen = value)),
    ("memory", |config, text| size(text, LEAST_MEMORY).map(|value| config.memory = value)),
    ("timeout", |config, text| timeout(text).map(|value| config.timeout = value)),
    ("adapt", |config, text| switch(text).map(|value| config.adapt = value)),
    ("adapt-budget", |config, text| size(text, 0).map(|value| config.adapt_budget = value)),
    ("adapt-techniques", |config, text| Technique::parse_list(text).map(|value| config.adapt_techniques = value)),
    ("union-default-graph", |config, text| switch(text).map(|value| config.union_default_graph = value)),
    ("allow-hosts", |config, text| hosts(text).map(|value| config.allow_hosts = value)),
    ("max-request-size", |config, text| size(text, 1).map(|value| config.max_request_size = value)),
    ("max-upload-size", |config, text| size(text, 1).map(|value| config.limits.input.document_bytes = value)),
    ("max-term-size", |config, text| {
        amount(text, 1 << 10..=1 << 30).map(|value| config.limits.input.term_bytes = value)
    }),
    ("max-entity-expansion", |config, text| {
        number(text, 0..=1 << 20).map(|value| config.limits.input.entity_expansion = value)
    }),
    ("max-nesting", |config, text| number(text, 8..=4096).map(|value| config.limits.nesting = value as usize)),
    ("max-patterns", |config, text| number(text, 1..=100_000).map(|value| config.limits.patterns = value)),
    ("max-regex-size", |config, text| amount(text, 1 << 10..=1 << 30).map(|value| config.limits.regex_bytes = value)),
    ("max-connections", |config, text| number(text, 1..=1 << 20).map(|value| config.max_connections = value as usize)),
    ("max-queries", |config, text| number(text, 1..=MOST_QUERIES).map(|value| config.max_queries = value as usize)),
    ("client-timeout", |config, text| time(text).map(|value| config.client_timeout = value)),
    ("read-tokens", |config, text| secrets(text).map(|value| config.read_tokens = value)),
    ("write-tokens", |config, text| secrets(text).map(|value| config.write_tokens = value)),
    ("admin-tokens", |config, text| secrets(text).map(|value| config.admin_tokens = value)),
    ("peer-secret", |config, text| secret(text).map(|value| config.peer_secret = value)),
    ("anonymous", |config, text| choice(text, &ROLES).map(|value| config.anonymous = value)),
    ("host-names", |config, text| hosts(text).map(|value| config.host_names = value)),
    ("cors-origins", |config, text| origins(text).map(|value| config.cors_origins = value)),
    ("tls-certificate", |config, text| path(text).map(|value| config.tls_certificate = value)),
    ("tls-key", |config, text| path(text).map(|value| config.tls_key = value)),
    ("tls-ca", |config, text| path(text).map(|value| config.tls_ca = value)),
    ("slow-query", |config, text| timeout(text).map(|value| config.slow_query = value)),
    ("query-log", |config, text| path(text).map(|value| config.query_log = value)),
    ("log-level", |config, text| choice(text, &LEVELS).map(|value| config.log_level = value)),
    ("log-format", |config, text| {
        choice(text, &[("text", false), ("json", true)]).map(|value| config.logs_json = value)
    }),
];

impl Config {
    /// The default settings, with those of a TOML file in their place.
    pub fn from_file(path: &Path) -> Result<Self, ConfigError> {
        let in_file = |problem: &dyn std::fmt::Display| ConfigError(format!("{}: {problem}", path.display()));
        let text = std::fs::read_to_string(path).map_err(|error| in_file(&error))?;
        let mut config = Self::default();
        // The parser's own message quotes the line, which may hold a secret.
        let misread = |error: toml::de::Error| {
            let line =
                text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|byte| *byte == b'\n').count() + 1;
            in_file(&format_args!("line {line}: {}", error.message()))
        };
        for (key, value) in text.parse::<toml::Table>().map_err(misread)? {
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
        let shown = if SECRETS.contains(&key) || value.contains('@') { "that".into() } else { format!("{value:?}") };
        set(self, value.trim()).map_err(|wanted| ConfigError(format!("`{key}` cannot be {shown}: give {wanted}")))
    }

    /// Takes the tokens and the peers' secret from those of their variables, such as `TROPISM_READ_TOKENS`, that are set.
    pub fn read_secret_variables(&mut self) -> Result<(), ConfigError> {
        let variable = |key: &str| std::env::var_os(format!("TROPISM_{}", key.to_ascii_uppercase().replace('-', "_")));
        SECRETS.iter().try_for_each(|key| variable(key).map_or(Ok(()), |value| self.set(key, &value.to_string_lossy())))
    }

    /// Fails unless the settings fit together, for a node that serves on `address`.
    pub fn check(&self, address: SocketAddr) -> Result<(), ConfigError> {
        let has_tokens = self.tokens().next().is_some();
        let is_advertised_as = |scheme: &str| self.advertise.as_ref().is_some_and(|url| url.starts_with(scheme));
        let rules = [
            (
                !address.ip().to_canonical().is_loopback() && !has_tokens && self.anonymous.is_none(),
                "anyone who can reach this address could change the store; set `admin-tokens` or TROPISM_ADMIN_TOKENS, or allow it with `--anonymous admin`",
            ),
            (self.tls_certificate.is_some() != self.tls_key.is_some(), "`tls-certificate` and `tls-key` go together"),
            (self.tls_key.is_some() && is_advertised_as("http:"), "a node with TLS must `advertise` an https URL"),
            (
                self.tokens().any(|(token, _)| Some(token) == self.peer_secret.as_ref()),
                "the `peer-secret` must not be one of the tokens",
            ),
            (
                self.join.is_some() && self.peer_secret.is_none() && self.anonymous_role() < Role::Admin,
                "a node that limits its clients needs a `peer-secret` to be in a cluster",
            ),
        ];
        rules
            .iter()
            .find(|(is_broken, _)| *is_broken)
            .map_or(Ok(()), |(_, rule)| Err(ConfigError(format!("cannot serve on {address}: {rule}"))))
    }

    pub(crate) fn tokens(&self) -> impl Iterator<Item = (&Secret, Role)> {
        let lists =
            [(&self.read_tokens, Role::Read), (&self.write_tokens, Role::Write), (&self.admin_tokens, Role::Admin)];
        lists.into_iter().flat_map(|(tokens, role)| tokens.iter().map(move |token| (token, role)))
    }

    /// What a caller with no token may do.
    pub(crate) fn anonymous_role(&self) -> Role {
        self.anonymous.unwrap_or_else(|| if self.tokens().next().is_some() { Role::None } else { Role::Admin })
    }

    /// The least severe events that the program should log.
    pub fn log_level(&self) -> Level {
        self.log_level
    }

    /// Whether the program should log JSON.
    pub fn logs_json(&self) -> bool {
        self.logs_json
    }

    /// The scheme of the node's URLs: `http` or `https`.
    pub fn scheme(&self) -> &'static str {
        if self.tls_key.is_some() { "https" } else { "http" }
    }

    /// How long a query or an update may take.
    pub fn timeout(&self) -> Option<Duration> {
        self.timeout
    }

    /// The bytes of the `memory` setting.
    pub fn memory(&self) -> u64 {
        self.memory
    }

    /// The address to serve on.
    pub fn listen(&self) -> SocketAddr {
        self.listen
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
    fn the_three_nodes_of_the_example_serve_once_they_have_their_secrets() {
        for node in 1..=3 {
            let path = format!("{}/../conf/cluster/node{node}.toml", env!("CARGO_MANIFEST_DIR"));
            let mut config = Config::from_file(path.as_ref()).unwrap();
            assert!(config.check(config.listen).unwrap_err().to_string().contains("--anonymous admin"));
            config.set("admin-tokens", &"a".repeat(16)).unwrap();
            assert_eq!(config.check(config.listen).is_err(), node > 1);
            config.set("peer-secret", &"a".repeat(16)).unwrap();
            assert!(config.check(config.listen).unwrap_err().to_string().contains("must not be one of the tokens"));
            config.set("peer-secret", &"b".repeat(16)).unwrap();
            config.check(config.listen).unwrap();
        }
    }

    #[test]
    fn no_message_repeats_a_secret() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let read =
            |text: &str| std::fs::write(&file, text).map(|()| format!("{:?}", Config::from_file(file.path()))).unwrap();
        for (text, expected) in [
            ("\npeer-secret = hunter2-hunter2-hunter2", "line 2"),
            ("admin-tokens = ['hunter2']", "16 or more"),
            ("peer-secret = 'hunter2-hunter2-hunter2,hunter2-hunter2-hunter2'", "no space or comma"),
            ("admin-token = 'hunter2'", "nearest is `admin-tokens`"),
            ("join = 'http://me:hunter2@example.org'", "no password"),
            ("read-tokens = 'hunter2-hunter2-hunter2'", "Ok("),
        ] {
            let message = read(text);
            assert!(message.contains(expected) && !message.contains("hunter2"), "{message}");
        }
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
