//! `tropism dump`.

use std::fs::File;
use std::io::Write;

use anyhow::{Context, Result};
use clap::ValueEnum;
use oxrdf::{GraphName, NamedNode};
use tropism_client::{Client, Response};

use super::{Access, interruptible, parquet};
use crate::cli::{Dump, DumpFormat};
use crate::display::spinner;
use crate::output::Output;
use crate::screen::Screen;

pub(super) async fn run(Dump { format, graph, default_graph, output, partial, target }: Dump) -> Result<()> {
    let named = output.as_ref().and_then(|path| DumpFormat::from_str(path.extension()?.to_str()?, true).ok());
    let format = format.or(named).unwrap_or(DumpFormat::Nquads);
    let graph =
        graph.map(|iri| NamedNode::new_unchecked(iri).into()).or(default_graph.then_some(GraphName::DefaultGraph));
    let output = output.as_deref().map(Output::new).transpose()?;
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
    target.with_client(Access::to_export(partial), async |client| interruptible(write(client)).await).await
}

/// Writes to standard output if there is no other, and returns the bytes written.
pub(super) async fn save(mut response: Response, output: Option<Output>) -> Result<u64> {
    let (mut out, bar): (Box<dyn Write>, _) = match &output {
        Some(output) => {
            (Box::new(File::create(output.draft()).context("cannot create the output")?), spinner("Writing", "{bytes}"))
        }
        None => (Box::new(Screen::new()), indicatif::ProgressBar::hidden()),
    };
    while let Some(chunk) = response.chunk().await? {
        out.write_all(&chunk).context("cannot write the output")?;
        bar.inc(chunk.len() as u64);
    }
    out.flush()?;
    output.map_or(Ok(()), Output::finish).map(|()| bar.position())
}
