//! `tropism backup`, `restore` and `verify`.

use std::io::{IsTerminal, Write, stdout};
use std::path::Path;

use anyhow::{Result, bail};
use tropism_client::{Client, Verification};

use super::load::Watcher;
use super::{Access, dump, interruptible, load, write_json};
use crate::cli::{Archive, Backup, Listing};
use crate::display::{Columns, count, printable, size, spinner};
use crate::output::Output;

pub(super) async fn backup(Backup { archive: Archive { path, target }, partial }: Backup) -> Result<()> {
    let output = (path != Path::new("-")).then(|| Output::new(&path)).transpose()?;
    if output.is_none() && stdout().is_terminal() {
        bail!("a backup is not text; name a file, or pipe it somewhere");
    }
    let save = async |client: &Client| interruptible(async { dump::save(client.backup().await?, output).await }).await;
    let bytes = target.with_client(Access::to_export(partial), save).await?;
    eprintln!("Wrote a backup of {}", size(bytes));
    Ok(())
}

pub(super) async fn restore(Archive { path, target }: Archive) -> Result<()> {
    let mut reader = load::open(&path)?;
    let send = async |client: &Client| {
        let mut watcher = Watcher::new(std::slice::from_ref(&path), None)?;
        let mut restore = client.restore().await?;
        watcher.send(&path, &mut reader, &mut restore).await?;
        watcher.commit(restore).await
    };
    let quads = target.with_client(Access::Write, send).await?;
    Ok(writeln!(stdout(), "Restored {} quads", count(quads))?)
}

pub(super) async fn verify(Listing { json, target }: Listing) -> Result<()> {
    let bar = spinner("Checking", "{elapsed}");
    let nodes = target.with_client(Access::Read, async |client| Ok(client.verify().await?)).await?;
    drop(bar);
    let name = |found: &Verification| found.node.map_or("this".into(), |node| node.to_string());
    let row = |found: &Verification| {
        vec![name(found), count(found.quads), count(found.terms), size(found.bytes), found.problems.len().to_string()]
    };
    let written = match json {
        true => write_json(&nodes),
        false => Columns::start(
            &mut stdout().lock(),
            &["node", "quads", "terms", "checked", "problems"],
            &Vec::from_iter(nodes.iter().map(row)),
        )
        .map(drop)
        .map_err(Into::into),
    };
    let problems = nodes.iter().flat_map(|found| {
        let place = found.node.map_or(String::new(), |node| format!("node {node}: "));
        found.problems.iter().map(move |problem| format!("\n  {place}{}", printable(problem, false)))
    });
    match problems.collect::<String>() {
        none if none.is_empty() => written,
        problems => bail!("the store is not sound:{problems}"),
    }
}
