//! `tropism backup`, `restore` and `verify`.

use std::io::{IsTerminal, Write, stdout};
use std::path::Path;

use anyhow::{Result, bail};
use tropism_client::{Client, Verification};

use super::dump;
use super::upload::Uploader;
use crate::cli::operation::{ArchiveArgs, BackupArgs};
use crate::cli::target::ListingArgs;
use crate::connect::StoreAccess;
use crate::input::files;
use crate::output::atomic::AtomicOutput;
use crate::output::columns::print_listing;
use crate::output::text::{count, printable, size, spinner, write_json};
use crate::signals::interruptible;

pub(super) async fn backup(BackupArgs { archive: ArchiveArgs { path, target }, partial }: BackupArgs) -> Result<()> {
    let output = (path != Path::new("-")).then(|| AtomicOutput::new(&path)).transpose()?;
    if output.is_none() && stdout().is_terminal() {
        bail!("a backup is not text; name a file, or pipe it somewhere");
    }
    let save = async |client: &Client| interruptible(async { dump::save(client.backup().await?, output).await }).await;
    let bytes = target.with_client(StoreAccess::to_export(partial), save).await?;
    eprintln!("Wrote a backup of {}", size(bytes));
    Ok(())
}

pub(super) async fn restore(ArchiveArgs { path, target }: ArchiveArgs) -> Result<()> {
    let mut reader = files::open(&path)?;
    let send = async |client: &Client| {
        let mut uploader = Uploader::new(std::slice::from_ref(&path), None)?;
        let mut restore = client.restore().await?;
        uploader.send(&path, &mut reader, &mut restore).await?;
        uploader.commit(restore).await
    };
    let quads = target.with_client(StoreAccess::Write, send).await?;
    Ok(writeln!(stdout(), "Restored {} quads", count(quads))?)
}

pub(super) async fn verify(ListingArgs { json, target }: ListingArgs) -> Result<()> {
    let bar = spinner("Checking", "{elapsed}");
    let nodes = target.with_client(StoreAccess::Read, async |client| Ok(client.verify().await?)).await?;
    drop(bar);
    let name = |found: &Verification| found.node.map_or("this".into(), |node| node.to_string());
    let row = |found: &Verification| {
        vec![name(found), count(found.quads), count(found.terms), size(found.bytes), found.problems.len().to_string()]
    };
    // A problem must fail the command even if nobody reads the listing, so an error in writing that waits.
    let written = if json {
        write_json(&nodes)
    } else {
        print_listing(&["node", "quads", "terms", "checked", "problems"], nodes.iter().map(row)).map_err(Into::into)
    };
    let problems = nodes.iter().flat_map(|found| {
        let place = found.node.map_or(String::new(), |node| format!("node {node}: "));
        found.problems.iter().map(move |problem| format!("\n  {place}{}", printable(problem, false)))
    });
    let problems: String = problems.collect();
    if !problems.is_empty() {
        bail!("the store is not sound:{problems}");
    }
    written
}
