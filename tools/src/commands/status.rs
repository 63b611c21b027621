//! `tropism status`.

use std::io::{Write, stdout};

use anyhow::Result;

use super::{Access, write_json};
use crate::cli::Listing;
use crate::display::{count, size};

pub(super) async fn run(Listing { json, target }: Listing) -> Result<()> {
    let status = target.with_client(Access::Read, async |client| Ok(client.status().await?)).await?;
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
    Ok(lines.iter().try_for_each(|(name, value)| writeln!(stdout(), "{name:<15}{value:>14}"))?)
}
