//! One module for each family of commands.
//!
//! A command gets a client of its target, makes its calls, and writes what it learns. Data and listings go to standard
//! output, and remarks to standard error, so that the output can be piped.

mod backup;
mod bench;
mod cluster;
mod demo;
mod dump;
mod load;
mod parquet;
mod queries;
mod recover;
mod serve;
mod sparql;
mod status;
mod tables;
mod upload;
mod workload;

use std::io::{BufWriter, Write, stdout};

use anyhow::Result;
use clap::CommandFactory;

use crate::cli::arguments::{Arguments, CliCommand};

pub(crate) async fn run(command: CliCommand) -> Result<()> {
    match command {
        CliCommand::Demo(arguments) => demo::run(arguments).await,
        CliCommand::Serve(arguments) => serve::run(*arguments).await,
        CliCommand::Load(arguments) => load::run(arguments).await,
        CliCommand::Query { sparql, format } => sparql::query(sparql, format).await,
        CliCommand::Update(arguments) => sparql::update(arguments).await,
        CliCommand::Explain { sparql, analyze } => sparql::explain(sparql, analyze).await,
        CliCommand::Tables(arguments) => tables::tables(arguments).await,
        CliCommand::Workload(arguments) => workload::run(arguments).await,
        CliCommand::Status(listing) => status::run(listing).await,
        CliCommand::Cluster(arguments) => cluster::run(arguments).await,
        CliCommand::Queries(arguments) => queries::run(arguments).await,
        CliCommand::Dump(arguments) => dump::run(arguments).await,
        CliCommand::Backup(arguments) => backup::backup(arguments).await,
        CliCommand::Restore(arguments) => backup::restore(arguments).await,
        CliCommand::Recover(arguments) => recover::run(arguments),
        CliCommand::Verify(listing) => backup::verify(listing).await,
        CliCommand::Bench(arguments) => bench::run(arguments),
        CliCommand::Generate(sample) => Ok(crate::sample::generate(sample, BufWriter::new(stdout().lock()))?),
        CliCommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "tropism", &mut script);
            Ok(stdout().write_all(&script)?)
        }
    }
}
