//! The commands and their flags.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use super::operation::{ArchiveArgs, BackupArgs, BenchArgs, DumpArgs, QueriesArgs, RecoverArgs, ServeArgs};
use super::settings::techniques_help;
use super::target::{ListingArgs, TargetArgs};
use super::values::{ResultFormat, encoding, iri, syntax};

/// An RDF store that adapts to its workload
#[derive(Parser)]
#[command(name = "tropism", version)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub command: CliCommand,
}

#[derive(Subcommand)]
pub(crate) enum CliCommand {
    /// Serve a generated graph, replay a changing workload and show the store adapting
    Demo(DemoArgs),
    /// Run a node, and create its store if it is new
    Serve(Box<ServeArgs>),
    /// Bulk load files, folders or standard input, as one transaction
    Load(LoadArgs),
    /// Run a SPARQL query
    Query {
        #[command(flatten)]
        sparql: SparqlArgs,
        /// How to write the result; `table` writes a graph as Turtle
        #[arg(long, value_enum, default_value = "table", ignore_case = true)]
        format: ResultFormat,
    },
    /// Run a SPARQL update, and report the quads added and removed
    Update(SparqlArgs),
    /// Show a query's plan, and the derived tables that it uses
    Explain {
        #[command(flatten)]
        sparql: SparqlArgs,
        /// Run the query, and show each step's real rows beside the estimate
        #[arg(long)]
        analyze: bool,
    },
    /// List, inspect and steer the derived tables
    Tables(TablesArgs),
    /// Show the hot shapes of recent queries
    Workload(WorkloadArgs),
    /// List the running requests, or kill one
    Queries(QueriesArgs),
    /// Show the store's sizes
    Status(ListingArgs),
    /// Show a cluster's nodes and shards, or remove a node
    Cluster(ClusterArgs),
    /// Write the data in an RDF syntax, or the tables as Parquet
    Dump(DumpArgs),
    /// Save one version of the whole store to a new file, while writes go on
    Backup(BackupArgs),
    /// Fill an empty store or cluster from a backup
    Restore(ArchiveArgs),
    /// Make a stopped member the first node of a new cluster, after the majority is lost for good
    Recover(RecoverArgs),
    /// Check the store's checksums and indexes on every node, and compare the copies of each shard
    Verify(ListingArgs),
    /// Replay a query log on any SPARQL endpoints, side by side
    Bench(BenchArgs),
    /// Write the demo's graph to standard output as N-Triples
    Generate(SampleArgs),
    /// Print a shell's completion script
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

#[derive(Args)]
pub(crate) struct LoadArgs {
    /// Files, folders to search for RDF files, or - for standard input; gzip, bzip2, xz and zstd are unpacked
    #[arg(value_name = "FILE", required = true)]
    pub inputs: Vec<PathBuf>,
    /// Put triples in this named graph, not in the default graph
    #[arg(long, value_name = "IRI", value_parser = iri)]
    pub graph: Option<String>,
    /// nt, nq, ttl, trig, rdfxml or jsonld [default: from each file's name]
    #[arg(long, value_name = "F", value_parser = syntax)]
    pub format: Option<String>,
    /// Resolve relative IRIs against this [default: each file's own URL]
    #[arg(long, value_name = "IRI", value_parser = iri)]
    pub base: Option<String>,
    /// The encoding of files that mark none and are not UTF-8, such as windows-1252
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    pub encoding: Option<String>,
    /// Skip and count the bad lines of N-Triples and N-Quads
    #[arg(long)]
    pub lenient: bool,
    /// Write the skipped lines to this file, each after a comment with its place and fault
    #[arg(long, value_name = "FILE", requires = "lenient")]
    pub rejects: Option<PathBuf>,
    #[command(flatten)]
    pub target: TargetArgs,
}

#[derive(Args)]
pub(crate) struct SparqlArgs {
    /// The SPARQL text
    #[arg(required_unless_present = "file", conflicts_with = "file")]
    pub text: Option<String>,
    /// Read the text from a file, or from standard input for -
    #[arg(long, value_name = "F")]
    pub file: Option<PathBuf>,
    /// Resolve relative IRIs against this [default: the file's own URL]
    #[arg(long, value_name = "IRI", value_parser = iri)]
    pub base: Option<String>,
    /// Read all graphs as the default graph
    #[arg(long)]
    pub union_default_graph: bool,
    #[command(flatten)]
    pub target: TargetArgs,
}

#[derive(Args)]
pub(crate) struct TablesArgs {
    #[command(subcommand)]
    pub action: Option<TablesAction>,
    #[command(flatten)]
    pub listing: ListingArgs,
}

#[derive(Subcommand)]
pub(crate) enum TablesAction {
    /// Show a table's definition, why it was built and some of its rows
    Show {
        /// The table
        id: u64,
    },
    /// Build the tables for a query or for a log of queries now, without running them
    Build(BuildArgs),
    /// Keep tables whatever the workload does
    Pin {
        /// The tables
        #[arg(value_name = "ID", required = true)]
        ids: Vec<u64>,
    },
    /// Leave tables to the advisor again
    Unpin {
        /// The tables
        #[arg(value_name = "ID", required = true)]
        ids: Vec<u64>,
    },
    /// Drop tables, and keep the advisor from building them again for an hour, or until a restart
    Drop {
        /// The tables
        #[arg(value_name = "ID", required = true)]
        ids: Vec<u64>,
    },
    /// List the decisions about tables, each with its reason
    History,
}

#[derive(Args)]
pub(crate) struct BuildArgs {
    /// A SPARQL query
    #[arg(required_unless_present_any = ["file", "log"], conflicts_with_all = ["file", "log"])]
    pub text: Option<String>,
    /// Read the query from a file, or from standard input for -
    #[arg(long, value_name = "F", conflicts_with = "log")]
    pub file: Option<PathBuf>,
    /// Read a query from each line of a file: as plain text, as a JSON string, or as JSON with a "query"
    #[arg(long, value_name = "F")]
    pub log: Option<PathBuf>,
    #[arg(long, value_name = "NAME,…", help = techniques_help())]
    pub techniques: Option<String>,
    /// Pin the tables
    #[arg(long)]
    pub pin: bool,
}

#[derive(Args)]
pub(crate) struct ClusterArgs {
    #[command(subcommand)]
    pub action: Option<ClusterAction>,
    #[command(flatten)]
    pub listing: ListingArgs,
}

#[derive(Subcommand)]
pub(crate) enum ClusterAction {
    /// Drain a live node or give up a dead one, and wait until its shards are on the others
    Remove {
        /// Its id or its URL
        node: String,
        /// Return as soon as the removal has begun
        #[arg(long)]
        no_wait: bool,
    },
}

#[derive(Args)]
pub(crate) struct WorkloadArgs {
    /// List whole queries, each with its time before and after adaptation, in the place of their joins
    #[arg(long)]
    pub templates: bool,
    /// Show this many [default: 20, or all with --json]
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
    #[command(flatten)]
    pub listing: ListingArgs,
}

#[derive(Args, Clone, Copy)]
pub(crate) struct SampleArgs {
    /// How many people the graph has; each adds about 110 triples
    #[arg(long, value_name = "N", default_value_t = 30_000, value_parser = clap::value_parser!(u32).range(100..))]
    pub people: u32,
    /// The same seed gives the same graph
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

#[derive(Args)]
pub(crate) struct DemoArgs {
    #[command(flatten)]
    pub sample: SampleArgs,
    /// The address to serve on; port 0 takes a free one, and beyond loopback the demo can only be read
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0")]
    pub listen: String,
    /// Go on serving after the replay, until interrupted
    #[arg(long)]
    pub keep_serving: bool,
}
