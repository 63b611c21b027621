//! The flags that say which node to use, and how to run one.

use std::path::PathBuf;

use clap::Args;

#[derive(Args)]
pub(crate) struct Target {
    /// Open the store in this folder, in this process
    #[arg(long, global = true, value_name = "DIR", conflicts_with = "server")]
    pub data: Option<PathBuf>,
    /// Reach a running node, or any of several with commas between them, with the token in $TROPISM_TOKEN [default: $TROPISM_SERVER, or http://127.0.0.1:7171]
    #[arg(long, global = true, value_name = "URL")]
    pub server: Option<String>,
    /// The authorities to trust for https, in PEM [default: the system's]
    #[arg(long, global = true, value_name = "FILE", env = "TROPISM_TLS_CA")]
    pub tls_ca: Option<PathBuf>,
    #[command(flatten, next_help_heading = "With --data")]
    pub settings: Settings,
}

/// The settings that matter wherever a store is opened.
#[derive(Args)]
pub(crate) struct Settings {
    /// Read settings from a TOML file; flags and variables override it
    #[arg(long, global = true, value_name = "FILE", env = "TROPISM_CONFIG")]
    pub config: Option<PathBuf>,
    /// Memory for the block cache, queries and loads [default: 2GiB]
    #[arg(long, global = true, value_name = "SIZE", env = "TROPISM_MEMORY")]
    pub memory: Option<String>,
    /// How long a query or an update may take, such as 30s [default: none]
    #[arg(long, global = true, value_name = "TIME", env = "TROPISM_TIMEOUT")]
    pub timeout: Option<String>,
    /// Whether to build and use derived tables [default: on]
    #[arg(long, global = true, value_name = "on|off", env = "TROPISM_ADAPT")]
    pub adapt: Option<String>,
    /// The most disk that derived tables may take [default: 256MiB]
    #[arg(long, global = true, value_name = "SIZE", env = "TROPISM_ADAPT_BUDGET")]
    pub adapt_budget: Option<String>,
    /// What adaptation may build [default: extvp,hops,groups,summary,replicas]
    #[arg(long, global = true, value_name = "NAME,…", env = "TROPISM_ADAPT_TECHNIQUES")]
    pub adapt_techniques: Option<String>,
    /// The hosts that SERVICE, LOAD and JSON-LD contexts may reach, as name or name:port [default: none]
    #[arg(long, global = true, value_name = "HOST,…", env = "TROPISM_ALLOW_HOSTS")]
    pub allow_hosts: Option<String>,
    /// The largest query or update [default: 128MiB]
    #[arg(long, global = true, value_name = "SIZE", env = "TROPISM_MAX_REQUEST_SIZE")]
    pub max_request_size: Option<String>,
    /// The longest term, or line of N-Triples or N-Quads [default: 64MiB]
    #[arg(long, global = true, value_name = "SIZE", env = "TROPISM_MAX_TERM_SIZE")]
    pub max_term_size: Option<String>,
    /// How many times its size the entities of RDF/XML may expand to [default: 100]
    #[arg(long, global = true, value_name = "N", env = "TROPISM_MAX_ENTITY_EXPANSION")]
    pub max_entity_expansion: Option<String>,
    /// The most levels of nested brackets in a request [default: 256]
    #[arg(long, global = true, value_name = "N", env = "TROPISM_MAX_NESTING")]
    pub max_nesting: Option<String>,
    /// The most patterns in a query or an operation [default: 10000]
    #[arg(long, global = true, value_name = "N", env = "TROPISM_MAX_PATTERNS")]
    pub max_patterns: Option<String>,
    /// The largest compiled regular expression [default: 8MiB]
    #[arg(long, global = true, value_name = "SIZE", env = "TROPISM_MAX_REGEX_SIZE")]
    pub max_regex_size: Option<String>,
}

#[derive(Args)]
#[command(
    after_help = "Secrets have no flags. Give them in the file, or as TROPISM_READ_TOKENS, TROPISM_WRITE_TOKENS, TROPISM_ADMIN_TOKENS and TROPISM_PEER_SECRET."
)]
pub(crate) struct Serve {
    /// The store's folder
    #[arg(long, value_name = "DIR", env = "TROPISM_DATA")]
    pub data: PathBuf,
    /// The address to serve on [default: 127.0.0.1:7171]
    #[arg(long, value_name = "ADDR", env = "TROPISM_LISTEN")]
    pub listen: Option<String>,
    /// Read all graphs as the default graph, in requests that name no dataset
    #[arg(long, value_name = "on|off", env = "TROPISM_UNION_DEFAULT_GRAPH", num_args = 0..=1, default_missing_value = "on")]
    pub union_default_graph: Option<String>,
    /// Join the cluster of the node at this URL, with a new store
    #[arg(long, value_name = "URL", env = "TROPISM_JOIN")]
    pub join: Option<String>,
    /// The URL at which other nodes reach this one [default: the --listen address]
    #[arg(long, value_name = "URL", env = "TROPISM_ADVERTISE")]
    pub advertise: Option<String>,
    /// On a cluster's first node, the copies to keep of each shard [default: 2]
    #[arg(long, value_name = "N", env = "TROPISM_REPLICAS")]
    pub replicas: Option<String>,
    /// Compact a cluster's log when it has this many entries [default: 4096]
    #[arg(long, value_name = "N", env = "TROPISM_LOG_ENTRIES")]
    pub log_entries: Option<String>,
    /// How long a node may be down or sick before its shards are rebuilt on the others, or never [default: 10m]
    #[arg(long, value_name = "TIME", env = "TROPISM_REBUILD_AFTER")]
    pub rebuild_after: Option<String>,
    /// What a caller with no token may do: none, read, write or admin [default: none if there are tokens, or else admin on loopback]
    #[arg(long, value_name = "ROLE", env = "TROPISM_ANONYMOUS")]
    pub anonymous: Option<String>,
    /// Further names by which a caller with no token may know this node
    #[arg(long, value_name = "NAME,…", env = "TROPISM_HOST_NAMES")]
    pub host_names: Option<String>,
    /// The web origins whose pages may read, or * [default: none]
    #[arg(long, value_name = "ORIGIN,…", env = "TROPISM_CORS_ORIGINS")]
    pub cors_origins: Option<String>,
    /// Speak only TLS, with the certificate chain in this PEM file
    #[arg(long, value_name = "FILE", env = "TROPISM_TLS_CERTIFICATE")]
    pub tls_certificate: Option<String>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE", env = "TROPISM_TLS_KEY")]
    pub tls_key: Option<String>,
    /// The authorities of the other nodes' certificates, in PEM [default: the system's]
    #[arg(long, value_name = "FILE", env = "TROPISM_TLS_CA")]
    pub tls_ca: Option<String>,
    /// error, warn, info or debug [default: info]
    #[arg(long, value_name = "LEVEL", env = "TROPISM_LOG_LEVEL")]
    pub log_level: Option<String>,
    /// How to write the log [default: text]
    #[arg(long, value_name = "text|json", env = "TROPISM_LOG_FORMAT")]
    pub log_format: Option<String>,
    /// Log the queries and updates that take longer than this, or none [default: 5s]
    #[arg(long, value_name = "TIME", env = "TROPISM_SLOW_QUERY")]
    pub slow_query: Option<String>,
    /// Append each query to this file, for `tropism bench`
    #[arg(long, value_name = "FILE", env = "TROPISM_QUERY_LOG")]
    pub query_log: Option<String>,
    /// The largest document for /store or LOAD, unpacked [default: 64GiB]
    #[arg(long, value_name = "SIZE", env = "TROPISM_MAX_UPLOAD_SIZE")]
    pub max_upload_size: Option<String>,
    /// The most connections of clients [default: 4096]
    #[arg(long, value_name = "N", env = "TROPISM_MAX_CONNECTIONS")]
    pub max_connections: Option<String>,
    /// The most queries at once, and the most writes [default: 128]
    #[arg(long, value_name = "N", env = "TROPISM_MAX_QUERIES")]
    pub max_queries: Option<String>,
    /// How long to wait for a client that has stalled [default: 10min]
    #[arg(long, value_name = "TIME", env = "TROPISM_CLIENT_TIMEOUT")]
    pub client_timeout: Option<String>,
    #[command(flatten)]
    pub settings: Settings,
}
