//! `tropism tables` and `status`.

use std::io::{self, Write, stdout};

use anyhow::Result;
use tropism_client::Table;

use super::Access;
use crate::cli::Listing;
use crate::display::{Columns, count, local_name, size};

fn write_json(value: &impl serde::Serialize) -> Result<()> {
    Ok(writeln!(stdout(), "{}", serde_json::to_string_pretty(value)?)?)
}

pub(super) async fn tables(Listing { json, target }: Listing) -> Result<()> {
    let tables = target.with_client(Access::Read, async |client| Ok(client.tables().await?)).await?;
    if json {
        return write_json(&tables);
    } else if tables.is_empty() {
        eprintln!("There are no derived tables. A join gets one after it has been asked a few times.");
        return Ok(());
    }
    Ok(write_tables(&tables)?)
}

pub(super) fn write_tables(tables: &[Table]) -> io::Result<()> {
    let row = |table: &Table| {
        let names: Vec<&str> = table.predicates.iter().map(|iri| local_name(iri)).collect();
        vec![
            table.id.to_string(),
            table.kind.clone(),
            format!("{} {}", table.correlation.as_deref().unwrap_or_default(), names.join(" by ")),
            table.form.clone().unwrap_or_default(),
            table.state.clone(),
            count(table.rows),
            table.selectivity.map_or(String::new(), |selectivity| format!("{selectivity:.3}")),
            size(table.bytes),
            count(table.hits),
        ]
    };
    let heading = ["id", "kind", "definition", "form", "state", "rows", "selectivity", "size", "hits"];
    Columns::start(&mut stdout().lock(), &heading, &tables.iter().map(row).collect::<Vec<_>>()).map(drop)
}

pub(super) async fn status(Listing { json, target }: Listing) -> Result<()> {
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
