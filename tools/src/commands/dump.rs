//! `tropism dump`.

use std::fs::File;
use std::io::Write;

use anyhow::{Context, Result};
use clap::ValueEnum;
use oxrdf::{GraphName, NamedNode};
use tropism_client::{Client, Response};

use super::parquet;
use crate::cli::operation::DumpArgs;
use crate::cli::values::DumpFormat;
use crate::connect::StoreAccess;
use crate::output::atomic::AtomicOutput;
use crate::output::terminal::SafeStdout;
use crate::output::text::spinner;
use crate::signals::interruptible;

pub(super) async fn run(DumpArgs { format, graph, default_graph, output, partial, target }: DumpArgs) -> Result<()> {
    let from_extension = output.as_ref().and_then(|path| DumpFormat::from_str(path.extension()?.to_str()?, true).ok());
    let format = format.or(from_extension).unwrap_or(DumpFormat::Nquads);
    let graph = match graph {
        Some(iri) => Some(NamedNode::new_unchecked(iri).into()),
        None if default_graph => Some(GraphName::DefaultGraph),
        None => None,
    };
    let output = output.as_deref().map(AtomicOutput::new).transpose()?;
    let write = async |client: &Client| {
        let is_whole = graph.is_none();
        let quads = client.dump(graph, format.accept()).await?;
        match output {
            Some(output) if format == DumpFormat::Parquet => {
                parquet::write_predicates(quads, &output.draft()).await?;
                if is_whole {
                    parquet::write_groups(client, &output.draft()).await?;
                }
                output.finish()
            }
            output => save(quads, output).await.map(drop),
        }
    };
    target.with_client(StoreAccess::to_export(partial), async |client| interruptible(write(client)).await).await
}

/// Writes to standard output if there is no other, and returns the bytes written.
pub(super) async fn save(mut response: Response, output: Option<AtomicOutput>) -> Result<u64> {
    let mut out: Box<dyn Write> = match &output {
        Some(output) => Box::new(File::create(output.draft()).context("cannot create the output")?),
        None => Box::new(SafeStdout::new()),
    };
    // A spinner would get in among the data on a terminal.
    let bar = if output.is_some() { spinner("Writing", "{bytes}") } else { indicatif::ProgressBar::hidden() };
    while let Some(chunk) = response.chunk().await? {
        out.write_all(&chunk).context("cannot write the output")?;
        bar.inc(chunk.len() as u64);
    }
    out.flush()?;
    if let Some(output) = output {
        output.finish()?;
    }
    Ok(bar.position())
}
