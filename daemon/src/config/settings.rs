//! The table of settings, and the ways to give them values.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracing::Level;
use tropism_query::Limits;
use tropism_storage::InputLimits;

use super::declaration::{SECRET, Setting, serve_flag, serve_switch, settings, store_flag};
use super::values::{
    LogFormat, address, count, delay, hosts, log_format, log_level, node_url, number, origins, path, role, secret,
    secrets, size, size_within, switch, time, timeout,
};
use crate::adaptation::service::{Technique, all_techniques};
use crate::auth::caller::AccessRole;
use crate::auth::tokens::Secret;

/// Less than this leaves a query no room to work in.
const MIN_MEMORY: u64 = 16 << 20;
/// Each query and each write has a thread, and the 512 that Tokio allows must leave some for the node's own work.
const MAX_QUERIES: u64 = 200;

// `--help` lists the flags of each scope in this order.
settings! {
    // Wherever a store is opened.
    memory: u64 = "2GiB", |text| size(text, MIN_MEMORY),
        store_flag("SIZE", "Memory for the block cache, queries and loads [default]");
    spill_limit: u64 = "16GiB", |text| size(text, 0),
        store_flag("SIZE", "Disk for all running queries that outgrow their memory; 0 refuses them [default]");
    timeout: Option<Duration> = "none", timeout,
        store_flag("TIME", "How long a query or an update may take, such as 30s [default]");
    adapt: bool = "on", switch,
        store_flag("on|off", "Whether to build and use derived tables [default]");
    adapt_budget: u64 = "256MiB", |text| size(text, 0),
        store_flag("SIZE", "The space that derived tables are kept within [default]");
    adapt_techniques: Vec<Technique> = &all_techniques(), Technique::parse_list,
        store_flag("NAME,…", "What adaptation may build [default]");
    allow_hosts: Vec<String> = "", hosts,
        store_flag(
            "HOST,…",
            "The hosts that SERVICE, LOAD and JSON-LD contexts may reach, as name or name:port [default]"
        );
    max_request_size: u64 = "128MiB", |text| size(text, 1),
        store_flag("SIZE", "The largest query or update [default]");
    max_term_size: usize = "64MiB", |text| size_within(text, 1 << 10..=1 << 30),
        store_flag("SIZE", "The longest term, or line of N-Triples or N-Quads [default]");
    max_entity_expansion: u64 = "100", |text| number(text, 0..=1 << 20),
        store_flag("N", "How many times its size the entities of RDF/XML may expand to [default]");
    max_nesting: usize = "256", |text| count(text, 8..=4096),
        store_flag("N", "The most levels of nested brackets in a request [default]");
    max_patterns: u64 = "10000", |text| number(text, 1..=100_000),
        store_flag("N", "The most patterns in a query or an operation [default]");
    max_regex_size: usize = "8MiB", |text| size_within(text, 1 << 10..=1 << 30),
        store_flag("SIZE", "The largest compiled regular expression [default]");

    // Serving.
    listen: SocketAddr = "127.0.0.1:7171", address,
        serve_flag("ADDR", "The address to serve on [default]"),
        else (Ipv4Addr::LOCALHOST, 0).into();
    union_default_graph: bool = "off", switch,
        serve_switch("Read all graphs as the default graph, in requests that name no dataset");
    adapt_advise_only: bool = "off", switch,
        serve_switch("Build no derived table, and report in the history what would be built");

    // The cluster.
    join: Option<String> = "", node_url,
        serve_flag("URL", "Join the cluster of the node at this URL, with a new store");
    advertise: Option<String> = "", node_url,
        serve_flag("URL", "The URL at which other nodes reach this one [default: the --listen address]");
    replicas: usize = "2", |text| count(text, 1..=16),
        serve_flag("N", "On a cluster's first node, the copies to keep of each shard [default]");
    log_entries: u64 = "4096", |text| number(text, 16..=1 << 20),
        serve_flag("N", "Compact a cluster's log when it has this many entries [default]");
    rebuild_after: Option<Duration> = "10m", delay,
        serve_flag(
            "TIME",
            "How long a node may be down or sick before its shards are rebuilt on the others, or never [default]"
        );

    // Access.
    read_tokens: Vec<Secret> = "", secrets, SECRET;
    write_tokens: Vec<Secret> = "", secrets, SECRET;
    admin_tokens: Vec<Secret> = "", secrets, SECRET;
    peer_secret: Option<Secret> = "", secret, SECRET;
    anonymous: Option<AccessRole> = "auto", role,
        serve_flag(
            "ROLE",
            "What a caller with no token may do: none, read, write or admin \
             [default: none if there are tokens, or else admin on loopback]"
        );
    host_names: Vec<String> = "", hosts,
        serve_flag("NAME,…", "Further names by which a caller with no token may know this node");
    cors_origins: Vec<String> = "", origins,
        serve_flag("ORIGIN,…", "The web origins whose pages may read, or * [default]");
    tls_certificate: Option<PathBuf> = "", path,
        serve_flag("FILE", "Speak only TLS, with the certificate chain in this PEM file");
    tls_key: Option<PathBuf> = "", path,
        serve_flag("FILE", "The certificate's private key, in PEM");
    tls_ca: Option<PathBuf> = "", path,
        serve_flag("FILE", "The authorities of the other nodes' certificates, in PEM [default: the system's]");

    // Logs.
    log_level: Level = "info", log_level,
        serve_flag("LEVEL", "error, warn, info or debug [default]"),
        else Level::ERROR;
    log_format: LogFormat = "text", log_format,
        serve_flag("text|json", "How to write the log [default]");
    slow_query: Option<Duration> = "5s", timeout,
        serve_flag("TIME", "Log the queries and updates that take longer than this, or none [default]");
    query_log: Option<PathBuf> = "", path,
        serve_flag("FILE", "Append each query to this file, for `tropism bench`");

    // Limits on clients.
    max_upload_size: u64 = "64GiB", |text| size(text, 1),
        serve_flag("SIZE", "The largest document for /store or LOAD, unpacked [default]");
    max_connections: usize = "4096", |text| count(text, 1..=1 << 20),
        serve_flag("N", "The most connections of clients [default]");
    max_queries: usize = "128", |text| count(text, 1..=MAX_QUERIES),
        serve_flag("N", "The most queries at once, and the most writes [default]");
    client_timeout: Duration = "10min", time,
        serve_flag("TIME", "How long to wait for a client that has stalled [default]");
}

/// A setting that is unknown or has an unusable value.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// A value of the file as a flag would give it: with no quotes, and a list with commas between its items.
fn as_flag_text(value: &toml::Value) -> String {
    let plain = |value: &toml::Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    match value.as_array() {
        Some(items) => items.iter().map(plain).collect::<Vec<_>>().join(","),
        None => plain(value),
    }
}

impl Config {
    /// For Tropism's own CLI. It is no part of this crate's stable interface.
    #[doc(hidden)]
    pub fn settings() -> impl Iterator<Item = &'static Setting> {
        SETTINGS.iter().map(|declared| &declared.setting)
    }

    /// The default settings, with those of a TOML file in their place.
    pub fn from_file(path: &Path) -> Result<Self, ConfigError> {
        let in_file = |problem: &dyn std::fmt::Display| ConfigError(format!("{}: {problem}", path.display()));
        let text = std::fs::read_to_string(path).map_err(|error| in_file(&error))?;
        let mut config = Self::default();
        // The parser's own message quotes the line, which may hold a secret.
        let misread = |error: toml::de::Error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line = text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
            in_file(&format_args!("line {line}: {}", error.message()))
        };
        for (key, value) in text.parse::<toml::Table>().map_err(misread)? {
            config.set(&key, &as_flag_text(&value)).map_err(|error| in_file(&error))?;
        }
        Ok(config)
    }

    /// Changes the setting `key`, such as `adapt-budget`, to a value as a flag would give it, such as `512MiB`.
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), ConfigError> {
        let Some(DeclaredSetting { setting, set }) = SETTINGS.iter().find(|declared| declared.setting.key == key)
        else {
            let keys = Self::settings().map(|setting| setting.key.as_str());
            let nearest = keys.min_by_key(|known| strsim::levenshtein(known, key));
            return Err(ConfigError(format!(
                "there is no setting `{key}`; the nearest is `{}`",
                nearest.unwrap_or_default()
            )));
        };
        // A URL with an `@` may hold a password.
        let shown = if setting.is_secret() || value.contains('@') { "that".into() } else { format!("{value:?}") };
        set(self, value.trim()).map_err(|wanted| ConfigError(format!("`{key}` cannot be {shown}: give {wanted}")))
    }

    /// Takes the tokens and the peers' secret from those of their variables, such as `TROPISM_READ_TOKENS`, that are
    /// set.
    pub fn read_secret_variables(&mut self) -> Result<(), ConfigError> {
        for setting in Self::settings().filter(|setting| setting.is_secret()) {
            if let Some(value) = std::env::var_os(&setting.variable) {
                self.set(&setting.key, &value.to_string_lossy())?;
            }
        }
        Ok(())
    }

    /// Fails unless the settings fit together, for a node that serves on `address`.
    pub fn check(&self, address: SocketAddr) -> Result<(), ConfigError> {
        match self.conflict(address) {
            Some(conflict) => Err(ConfigError(format!("cannot serve on {address}: {conflict}"))),
            None => Ok(()),
        }
    }

    /// The first rule that the settings break.
    fn conflict(&self, address: SocketAddr) -> Option<&'static str> {
        let has_tokens = self.tokens().next().is_some();
        let advertises_http = self.advertise.as_ref().is_some_and(|url| url.starts_with("http:"));
        if !address.ip().to_canonical().is_loopback() && !has_tokens && self.anonymous.is_none() {
            Some(
                "anyone who can reach this address could change the store; set `admin-tokens` or \
                 TROPISM_ADMIN_TOKENS, or allow it with `--anonymous admin`",
            )
        } else if self.tls_certificate.is_some() != self.tls_key.is_some() {
            Some("`tls-certificate` and `tls-key` go together")
        } else if self.tls_key.is_some() && advertises_http {
            Some("a node with TLS must `advertise` an https URL")
        } else if self.tokens().any(|(token, _)| Some(token) == self.peer_secret.as_ref()) {
            Some("the `peer-secret` must not be one of the tokens")
        } else if self.join.is_some() && self.peer_secret.is_none() && self.anonymous_role() < AccessRole::Admin {
            Some("a node that limits its clients needs a `peer-secret` to be in a cluster")
        } else {
            None
        }
    }

    /// The limits on what one request may hold.
    pub(crate) fn limits(&self) -> Limits {
        let input = InputLimits {
            term_bytes: self.max_term_size,
            entity_expansion: self.max_entity_expansion,
            document_bytes: self.max_upload_size,
        };
        Limits { nesting: self.max_nesting, patterns: self.max_patterns, regex_bytes: self.max_regex_size, input }
    }

    pub(crate) fn tokens(&self) -> impl Iterator<Item = (&Secret, AccessRole)> {
        let lists = [
            (&self.read_tokens, AccessRole::Read),
            (&self.write_tokens, AccessRole::Write),
            (&self.admin_tokens, AccessRole::Admin),
        ];
        lists.into_iter().flat_map(|(tokens, role)| tokens.iter().map(move |token| (token, role)))
    }

    /// What a caller with no token may do.
    pub(crate) fn anonymous_role(&self) -> AccessRole {
        self.anonymous
            .unwrap_or_else(|| if self.tokens().next().is_some() { AccessRole::None } else { AccessRole::Admin })
    }

    /// The least severe events that the program should log.
    pub fn log_level(&self) -> Level {
        self.log_level
    }

    /// Whether the program should log JSON.
    pub fn logs_json(&self) -> bool {
        self.log_format == LogFormat::Json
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
        for Setting { key, .. } in Config::settings() {
            assert!(table.contains_key(key), "conf/tropism.toml lacks `{key}`");
        }
    }

    #[test]
    fn the_manual_lists_every_setting_with_its_default() {
        let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/configuration.md")).unwrap();
        for Setting { key, .. } in Config::settings() {
            // A row begins with the key and then the default, as TOML writes it.
            let start = format!("| `{key}` | `");
            let row = manual.lines().find_map(|line| line.strip_prefix(&start));
            assert!(row.is_some(), "docs/configuration.md has no row for `{key}`");
            let default: toml::Value = row.unwrap().split('`').next().unwrap().parse().unwrap();
            let mut config = Config::default();
            config.set(key, &as_flag_text(&default)).unwrap();
            assert!(config == Config::default(), "docs/configuration.md gives `{key}` another default: {default}");
        }
    }

    #[test]
    fn every_default_is_a_value_that_its_setting_takes() {
        let mut config = Config::default();
        for Setting { key, default, .. } in Config::settings() {
            config.set(key, default).unwrap();
        }
        assert_eq!(config, Config::default());
        assert_eq!(config.listen().to_string(), "127.0.0.1:7171");
    }

    #[test]
    fn a_node_has_the_limits_of_the_query_engine_and_one_on_uploads() {
        let input = InputLimits { document_bytes: 64 << 30, ..InputLimits::default() };
        assert_eq!(Config::default().limits(), Limits { input, ..Limits::default() });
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
