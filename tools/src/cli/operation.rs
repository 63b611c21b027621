//! The flags of the commands that look after a store.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::settings::{ServeFlags, StoreSettings, secrets_help};
use super::target::{ListingArgs, TargetArgs};
use super::values::{DumpFormat, iri};

#[derive(Args)]
#[command(after_help = secrets_help())]
pub(crate) struct ServeArgs {
    /// The store's folder
    #[arg(long, value_name = "DIR", env = "TROPISM_DATA")]
    pub data: PathBuf,
    #[command(flatten)]
    pub flags: ServeFlags,
    #[command(flatten)]
    pub settings: StoreSettings,
}

#[derive(Args)]
pub(crate) struct QueriesArgs {
    #[command(subcommand)]
    pub action: Option<QueriesAction>,
    #[command(flatten)]
    pub listing: ListingArgs,
}

#[derive(Subcommand)]
pub(crate) enum QueriesAction {
    /// Cancel a request; a write that is killed changes nothing
    Kill {
        /// Its id in the listing
        id: u64,
    },
}

#[derive(Args)]
pub(crate) struct DumpArgs {
    /// parquet writes a folder, with a file for each predicate and each group [default: from the output's name, or
    /// nquads]
    #[arg(long, value_enum, ignore_case = true, requires_if("parquet", "output"))]
    pub format: Option<DumpFormat>,
    /// Write only this named graph, as triples
    #[arg(long, value_name = "IRI", value_parser = iri)]
    pub graph: Option<String>,
    /// Write only the default graph
    #[arg(long, conflicts_with = "graph")]
    pub default_graph: bool,
    /// A new file or folder, which appears once it is complete [default: standard output]
    #[arg(long, short, value_name = "PATH")]
    pub output: Option<PathBuf>,
    /// From a stopped member that lacks some shards, write just the quads that it can name
    #[arg(long, requires = "data")]
    pub partial: bool,
    #[command(flatten)]
    pub target: TargetArgs,
}

#[derive(Args)]
pub(crate) struct ArchiveArgs {
    /// The backup's file, or - for a pipe
    pub path: PathBuf,
    #[command(flatten)]
    pub target: TargetArgs,
}

#[derive(Args)]
pub(crate) struct BackupArgs {
    #[command(flatten)]
    pub archive: ArchiveArgs,
    /// From a stopped member that lacks some shards, write just the quads that it can name
    #[arg(long, requires = "data")]
    pub partial: bool,
}

#[derive(Args)]
pub(crate) struct RecoverArgs {
    /// The folder of the stopped member that is to get all the data
    #[arg(long, value_name = "DIR")]
    pub data: PathBuf,
    /// The folder of another stopped member, or a copy of it, to take shards and commits from; may be repeated
    #[arg(long, value_name = "DIR")]
    pub with: Vec<PathBuf>,
    /// Do not ask first
    #[arg(long)]
    pub yes: bool,
}

#[derive(Args)]
pub(crate) struct BenchArgs {
    /// A query on each line: as plain text, as a JSON string, or as JSON with a "query" and maybe the "name" of its
    /// template. A line of JSON with an "update" is a write, which every endpoint is sent
    pub log: PathBuf,
    /// The endpoints, each as URL or NAME=URL; only the first is sent $TROPISM_TOKEN
    #[arg(value_name = "ENDPOINT", default_value = "http://127.0.0.1:7171/sparql")]
    pub endpoints: Vec<String>,
    /// How many times to replay the log
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    pub rounds: u16,
    /// Instead, load each endpoint in turn with this many clients, and compare no answers
    #[arg(long, value_name = "N", conflicts_with = "rounds", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub clients: Option<u16>,
    /// How long those clients go on
    #[arg(long, value_name = "TIME", default_value = "20s", requires = "clients", value_parser = humantime::parse_duration)]
    pub duration: std::time::Duration,
    /// Draw each template's median time in an SVG file
    #[arg(long, value_name = "FILE")]
    pub plot: Option<PathBuf>,
    /// How long a query may take before it counts as failed
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = humantime::parse_duration)]
    pub timeout: std::time::Duration,
    /// The authorities to trust for https, in PEM [default: the usual public ones]
    #[arg(long, value_name = "FILE", env = "TROPISM_TLS_CA")]
    pub tls_ca: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}
