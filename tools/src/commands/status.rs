//! `tropism status`.

use std::io::{Write, stdout};

use anyhow::Result;

use crate::cli::target::ListingArgs;
use crate::connect::StoreAccess;
use crate::output::text::{count, size, write_json};

pub(super) async fn run(ListingArgs { json, target }: ListingArgs) -> Result<()> {
    let status = target.with_client(StoreAccess::Read, async |client| Ok(client.status().await?)).await?;
    if json {
        return write_json(&status);
    }
    let lines = [
        ("version", count(status.version)),
        ("quads", count(status.quads)),
        ("terms", count(status.terms)),
        ("predicates", count(status.predicates)),
        ("named graphs", count(status.named_graphs)),
        ("shards", count(status.shards)),
        ("live blocks", size(status.live_bytes)),
        ("derived tables", size(status.derived_bytes)),
        ("on disk", size(status.disk_bytes)),
        ("block cache", size(status.cache_bytes)),
    ];
    for (name, value) in lines {
        writeln!(stdout(), "{name:<15}{value:>14}")?;
    }
    Ok(())
}
