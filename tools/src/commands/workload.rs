//! `tropism workload`.

use std::io::{Write, stdout};

use anyhow::Result;
use tropism_client::{QueryTemplate, Shape};

use crate::cli::arguments::WorkloadArgs;
use crate::cli::target::ListingArgs;
use crate::connect::StoreAccess;
use crate::output::prefixes::Prefixes;
use crate::output::text::{printable, size, time, write_json};

/// A listing as text has this many entries, unless it is asked for more.
const USUAL_LIMIT: usize = 20;

pub(super) async fn run(
    WorkloadArgs { templates, limit, listing: ListingArgs { json, target } }: WorkloadArgs,
) -> Result<()> {
    if templates {
        let listed = target.with_client(StoreAccess::Read, async |client| Ok(client.templates().await?)).await?;
        show("template", &listed, limit, json, describe_templates)
    } else {
        let listed = target.with_client(StoreAccess::Read, async |client| Ok(client.workload().await?)).await?;
        show("shape", &listed, limit, json, describe_shapes)
    }
}

fn show<T: serde::Serialize>(
    what: &str,
    all: &[T],
    limit: Option<usize>,
    json: bool,
    describe: fn(&[T]) -> String,
) -> Result<()> {
    let shown = &all[..limit.unwrap_or(if json { all.len() } else { USUAL_LIMIT }).min(all.len())];
    if json {
        return write_json(&shown);
    }
    write!(stdout(), "{}", printable(&describe(shown), true))?;
    if all.is_empty() {
        eprintln!("No {what} has been asked for twice yet.");
    } else if all.len() > shown.len() {
        eprintln!("\n{} cooler {what}s are left out; --limit shows more.", all.len() - shown.len());
    }
    Ok(())
}

fn list_tables(ids: &[u64]) -> String {
    match ids {
        [] => "no derived table".into(),
        _ => format!("tables {}", Vec::from_iter(ids.iter().map(u64::to_string)).join(", ")),
    }
}

fn describe_shapes(shapes: &[Shape]) -> String {
    let mut prefixes = Prefixes::default();
    let mut text = String::new();
    for shape in shapes {
        let tables = match shape.exchange_bytes.zip(shape.exchange_seconds) {
            Some((bytes, seconds)) => {
                format!("in the whole cluster, {} and {} of exchange", size(bytes as u64), time(seconds))
            }
            None => list_tables(&shape.tables),
        };
        let each = time(shape.seconds / shape.queries);
        let sparql = prefixes.shorten(&shape.sparql);
        text += &format!("\n# heat {:.1}, {each} a query, {tables}\n{sparql}\n", shape.queries);
    }
    prefixes.declarations() + &text
}

fn describe_templates(templates: &[QueryTemplate]) -> String {
    let describe = |template: &QueryTemplate| {
        let mut facts = vec![format!("heat {:.1}", template.queries)];
        facts.extend(template.seconds_before.map(|seconds| format!("{} a query at first", time(seconds))));
        facts.extend(template.seconds_after.map(|seconds| format!("{} now", time(seconds))));
        let kinds = if template.kinds.is_empty() { String::new() } else { format!(" ({})", template.kinds.join(", ")) };
        format!("# {}, {}{kinds}\n{}\n", facts.join(", "), list_tables(&template.tables), template.sparql.trim())
    };
    Vec::from_iter(templates.iter().map(describe)).join("\n")
}
