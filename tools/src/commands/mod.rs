//! One module per family of commands.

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

use std::io::{BufWriter, Write, stdout};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use clap::CommandFactory;
use tropism_client::{Client, ErrorKind};
use tropism_daemon::{Config, ConfigError, Node};

use crate::cli::{Arguments, Command, Settings, Target};
use crate::display::printable;

const DEFAULT_SERVER: &str = "http://127.0.0.1:7171";

pub(crate) async fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo(arguments) => demo::run(arguments).await,
        Command::Serve(arguments) => serve::run(*arguments).await,
        Command::Load(arguments) => load::run(arguments).await,
        Command::Query { sparql, format } => sparql::query(sparql, format).await,
        Command::Update(arguments) => sparql::update(arguments).await,
        Command::Explain { sparql, analyze } => sparql::explain(sparql, analyze).await,
        Command::Tables(arguments) => tables::tables(arguments).await,
        Command::Workload(arguments) => tables::workload(arguments).await,
        Command::Status(listing) => status::run(listing).await,
        Command::Cluster(arguments) => cluster::run(arguments).await,
        Command::Queries(arguments) => queries::run(arguments).await,
        Command::Dump(arguments) => dump::run(arguments).await,
        Command::Backup(arguments) => backup::backup(arguments).await,
        Command::Restore(arguments) => backup::restore(arguments).await,
        Command::Recover(arguments) => recover::run(arguments),
        Command::Verify(listing) => backup::verify(listing).await,
        Command::Bench(arguments) => bench::run(arguments),
        Command::Generate(sample) => Ok(crate::sample::generate(sample, BufWriter::new(stdout().lock()))?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "tropism", &mut script);
            Ok(stdout().write_all(&script)?)
        }
    }
}

impl Settings {
    /// The file's settings, overridden by these and by `more`.
    fn config(&self, more: &[(&str, &Option<String>)]) -> Result<Config, ConfigError> {
        let mut config = self.config.as_deref().map_or_else(|| Ok(Config::default()), Config::from_file)?;
        let own = [
            ("memory", &self.memory),
            ("timeout", &self.timeout),
            ("adapt", &self.adapt),
            ("adapt-budget", &self.adapt_budget),
            ("adapt-techniques", &self.adapt_techniques),
            ("allow-hosts", &self.allow_hosts),
            ("max-request-size", &self.max_request_size),
            ("max-term-size", &self.max_term_size),
            ("max-entity-expansion", &self.max_entity_expansion),
            ("max-nesting", &self.max_nesting),
            ("max-patterns", &self.max_patterns),
            ("max-regex-size", &self.max_regex_size),
        ];
        for (key, value) in own.iter().chain(more) {
            value.iter().try_for_each(|value| config.set(key, value))?;
        }
        config.read_secret_variables().map(|()| config)
    }
}

/// What a command may do with the store that `--data` names.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    /// Read what there is of a stopped member's data, even if that is not all.
    ReadPart,
    /// Create it too.
    Write,
}

impl Access {
    fn to_export(partial: bool) -> Self {
        if partial { Self::ReadPart } else { Self::Read }
    }
}

impl Target {
    async fn connect(&self) -> Result<Client> {
        let servers = self.server.clone().or_else(|| variable("TROPISM_SERVER"));
        let mut builder =
            Client::builder(servers.as_deref().unwrap_or(DEFAULT_SERVER).split(',').map(str::trim)).connections(1);
        if let Some(token) = variable("TROPISM_TOKEN") {
            builder = builder.token(token);
        }
        if let Some(path) = &self.tls_ca {
            builder = builder.authorities(read_file(path)?);
        }
        Ok(builder.connect().await?)
    }

    /// Runs `work` with a client of the target, and closes a store that was opened for it.
    async fn with_client<T>(&self, access: Access, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        let Some(data) = &self.data else {
            let hint = |error: anyhow::Error| match error
                .downcast_ref::<tropism_client::Error>()
                .map(tropism_client::Error::kind)
            {
                Some(ErrorKind::Unauthorized | ErrorKind::Forbidden) => {
                    anyhow!("{error}; the token is read from TROPISM_TOKEN")
                }
                _ => error,
            };
            return work(&self.connect().await.map_err(hint)?).await.map_err(hint);
        };
        let open = if access == Access::Write { Node::create_or_open } else { Node::open };
        let node = open(data, self.settings.config(&[])?)?;
        if access == Access::ReadPart {
            node.allow_partial_export();
        }
        let outcome = work(&node.client()).await;
        node.close().await;
        outcome
    }
}

fn write_json(value: &impl serde::Serialize) -> Result<()> {
    // JSON lets some control characters stand, and spells them as `printable` does.
    Ok(writeln!(stdout(), "{}", printable(&serde_json::to_string_pretty(value)?, true))?)
}

/// An empty variable counts as one that is not set.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn read_file(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// Ends `work` at Ctrl-C or SIGTERM, so that what it has half written is removed.
async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let interrupted = serve::interrupted()?;
    tokio::select! {
    outcome = work => outcome,
    () = interrupted => Err(anyhow!("interrupted")),
    }
}

/// The `file:` IRI of a path.
fn file_url(path: &Path) -> Option<String> {
    let url = url::Url::from_file_path(std::path::absolute(path).ok()?).ok()?;
    // A URL may hold a few characters that an IRI may not.
    Some(
        ['[', ']', '|', '^']
            .iter()
            .fold(url.into(), |iri: String, odd| iri.replace(*odd, &format!("%{:X}", u32::from(*odd)))),
    )
}
