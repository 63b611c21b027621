//! `tropism recover`.

use std::io::{Write, stderr, stdin, stdout};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail};
use tropism_cluster::{Losses, Recovery};
use tropism_storage::{Store, StoreOptions};

use crate::cli::operation::RecoverArgs;
use crate::output::text::{count, printable, spinner};

/// The stores share this much memory.
const MEMORY: usize = 2 << 30;

pub(super) fn run(RecoverArgs { data, with, yes }: RecoverArgs) -> Result<()> {
    // No store may change before the operator has agreed, so none runs its background maintenance.
    let options =
        StoreOptions { create: false, maintain: false, memory: MEMORY / (1 + with.len()), ..StoreOptions::default() };
    let open = |folder: &PathBuf| Store::open(folder, &options).map(Arc::new);
    let first = open(&data)?;
    let others = with.iter().map(open).collect::<Result<Vec<_>, _>>()?;
    let bar = spinner("Reading the survivors", "{elapsed}");
    let recovery = Recovery::prepare(&first, &others)?;
    drop(bar);
    write_losses(recovery.losses())?;
    if !yes {
        eprint!("Make {} the first node of a new cluster? This cannot be undone. [y/N] ", data.display());
        stderr().flush()?;
        let mut answer = String::new();
        stdin().read_line(&mut answer)?;
        if !["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
            bail!("nothing was changed; answer yes, or give --yes, to recover");
        }
    }
    recovery.commit()?;
    Ok(writeln!(
        stdout(),
        "Recovered. Serve {} without --join, and let nodes with empty folders join it.",
        data.display()
    )?)
}

fn write_losses(losses: &Losses) -> Result<()> {
    let mut out = stdout().lock();
    writeln!(out, "The survivors know of commits up to version {}. Any later commit is lost.", losses.version)?;
    for (node, damage) in &losses.unreadable {
        writeln!(out, "The shards of node {node} cannot be used: {}.", printable(damage, false))?;
    }
    if losses.is_whole() {
        writeln!(out, "No shard is lost.")?;
    }
    if !losses.lost.is_empty() {
        writeln!(out, "Shards {} are lost.", losses.lost.display(losses.shards))?;
    }
    for (shards, version) in &losses.outdated {
        writeln!(out, "Shards {} lose their commits after version {version}.", shards.display(losses.shards))?;
    }
    if losses.dangling_quads > 0 {
        writeln!(
            out,
            "{} quads of the other shards name a lost term, and are lost too.",
            count(losses.dangling_quads)
        )?;
    }
    writeln!(out, "{} of the cluster's {} quads are kept.", count(losses.kept_quads), count(losses.cluster_quads))?;
    for (node, url, shards) in &losses.absent {
        let url = printable(url, false);
        writeln!(out, "Not given: node {node} at {url}, with shards {}.", shards.display(losses.shards))?;
    }
    if !losses.absent.is_empty() {
        writeln!(out, "If the folder of such a node survives, add it with --with DIR. Never start that node again.")?;
    }
    Ok(())
}
