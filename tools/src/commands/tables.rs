//! `tropism tables`.

use std::io::{self, Write, stdout};

use anyhow::{Result, bail};
use tropism_client::{BuildRequest, Client, Decision, ReplicaPart, Request, Table, TableCopy, TableSample};

use super::sparql;
use crate::cli::arguments::{BuildArgs, TablesAction, TablesArgs};
use crate::cli::target::ListingArgs;
use crate::connect::StoreAccess;
use crate::input::query_log::{LoggedRequest, read_log};
use crate::output::columns::print_listing;
use crate::output::prefixes::Prefixes;
use crate::output::text::{count, local_name, printable, size, spinner, time, write_json};

/// A definition in a listing names this many predicates.
const MAX_NAMED: usize = 5;

pub(super) async fn tables(TablesArgs { action, listing: ListingArgs { json, target } }: TablesArgs) -> Result<()> {
    let work = async |client: &Client| match action {
        None => show(&client.cluster_tables().await?[..], json, list),
        Some(TablesAction::Show { id }) => show(&client.table(id).await?, json, write_sample),
        Some(TablesAction::History) => show(&client.history().await?[..], json, write_history),
        Some(TablesAction::Build(arguments)) => build(client, arguments, json).await,
        Some(TablesAction::Pin { ids }) => each(&ids, "Pinned", |id| client.pin_table(id, true)).await,
        Some(TablesAction::Unpin { ids }) => each(&ids, "Unpinned", |id| client.pin_table(id, false)).await,
        Some(TablesAction::Drop { ids }) => each(&ids, "Dropped", |id| client.drop_table(id)).await,
    };
    target.with_client(StoreAccess::Read, work).await
}

fn show<T: serde::Serialize + ?Sized>(value: &T, json: bool, write: fn(&T) -> io::Result<()>) -> Result<()> {
    if json { write_json(&value) } else { Ok(write(value)?) }
}

async fn each<F: Future<Output = Result<(), tropism_client::Error>>>(
    ids: &[u64],
    done: &str,
    call: impl Fn(u64) -> F,
) -> Result<()> {
    for &id in ids {
        call(id).await?;
        eprintln!("{done} table {id}");
    }
    Ok(())
}

/// A definition in a few words.
fn label(kind: &str, predicates: &[String], correlation: Option<&str>) -> String {
    let mut names = predicates.iter().take(MAX_NAMED).map(|iri| local_name(iri));
    let first = names.next().unwrap_or_default();
    let rest = names.collect::<Vec<_>>().join(" ");
    let more = match predicates.len().saturating_sub(MAX_NAMED) {
        0 => String::new(),
        more => format!(" +{more}"),
    };
    let all = format!("{first} {rest}{more}");
    match (kind, correlation) {
        (_, Some(name)) => format!("{name} {first} by {rest}{more}"),
        ("replica", _) if rest.is_empty() => format!("{first} at the core"),
        ("replica", _) => format!("{first} after {rest}{more}"),
        ("group", _) if rest.is_empty() => first.to_owned(),
        ("group", _) => format!("{first} with {rest}{more}"),
        // Any other kind says its name: the history has no column for it, and a predicate can have several indexes.
        _ => format!("{kind} of {}", all.trim_end()),
    }
}

fn list(tables: &[Table]) -> io::Result<()> {
    if tables.is_empty() {
        eprintln!("There are no derived tables. A query gets its own after it has been asked a few times.");
        return Ok(());
    }
    write_tables(tables)
}

pub(super) fn write_tables(tables: &[Table]) -> io::Result<()> {
    let row = |table: &Table| {
        // A replica saves exchange between nodes, and any other table saves time.
        let saved = match &table.replica {
            Some(replica) => size(replica.saved_bytes),
            None => table.saved_seconds.map(time).unwrap_or_default(),
        };
        // An index, a view or a result is no selection of its predicate's rows.
        let is_index = table.selectivity == 0.0 && (table.rows > 0 || ["view", "result"].contains(&&table.kind[..]));
        let selectivity = if is_index { String::new() } else { format!("{:.3}", table.selectivity) };
        vec![
            table.id.to_string(),
            table.kind.clone(),
            table.form.clone(),
            label(&table.kind, &table.predicates, table.correlation.as_deref()),
            count(table.rows),
            selectivity,
            size(table.bytes),
            // In a cluster, a row stands for the copies on all nodes.
            count(table.copies.iter().map(|copy| copy.hits).sum::<u64>().max(table.hits)),
            saved,
            state(table),
        ]
    };
    let heading = ["id", "kind", "form", "definition", "rows", "selectivity", "size", "hits", "saved", "state"];
    print_listing(&heading, tables.iter().map(row))
}

fn state(table: &Table) -> String {
    let pinned = if table.pinned { ", pinned" } else { "" };
    let nodes = Vec::from_iter(table.copies.iter().map(|TableCopy { node, .. }| node.to_string()));
    let on = if nodes.is_empty() { String::new() } else { format!(" on {}", nodes.join(", ")) };
    format!("{}{pinned}{on}", table.state)
}

fn write_sample(TableSample { table, columns, rows, .. }: &TableSample) -> io::Result<()> {
    // Everything is shortened before anything is written, because the declarations come first.
    let mut prefixes = Prefixes::default();
    let definition = prefixes.shorten(&table.definition);
    let tree = table.replica.as_ref().map(|replica| (replica, prefixes.shorten(&replica.tree)));
    let rows: Vec<Vec<String>> =
        rows.iter().map(|row| row.iter().map(|cell| prefixes.shorten(cell)).collect()).collect();
    write_tables(std::slice::from_ref(table))?;
    let text = format!("\nBuilt because {}.\n\n{}{definition}\n", table.reason, prefixes.declarations());
    writeln!(stdout(), "{}", printable(&text, true))?;
    print_listing(columns, rows)?;
    let Some((replica, tree)) = tree else { return Ok(()) };
    writeln!(
        stdout(),
        "\nIt is an edge of this shape, whose core is {}:\n\n{}\n",
        replica.core,
        printable(&tree, true)
    )?;
    let row = |part: &ReplicaPart| vec![part.node.to_string(), count(part.rows), size(part.bytes), count(part.hits)];
    print_listing(&["node", "rows", "size", "hits"], replica.nodes.iter().map(row))
}

fn write_history(decisions: &[Decision]) -> io::Result<()> {
    let row = |Decision { time, action, table, kind, predicates, correlation, reason, .. }: &Decision| {
        let id = table.map_or(String::new(), |id| id.to_string());
        let definition = label(kind, predicates, correlation.as_deref());
        vec![time.clone(), action.clone(), id, definition, reason.clone()]
    };
    print_listing(&["time", "action", "id", "definition", "reason"], decisions.iter().map(row))
}

async fn build(client: &Client, BuildArgs { text, file, log, techniques, pin }: BuildArgs, json: bool) -> Result<()> {
    let mut logged = log.as_deref().map(read_log).transpose()?;
    logged.iter_mut().for_each(|logged| logged.retain(|request| !request.is_update));
    let mut request = BuildRequest::default();
    request.techniques = techniques;
    request.pin = pin;
    request.queries = match &logged {
        Some(logged) => logged.iter().map(|query| Request::from(&query.text)).collect(),
        None => vec![sparql::request(text, file.as_deref(), None)?],
    };
    let asked = request.queries.len();
    let bar = spinner("Building", "{elapsed}");
    let report = client.build_tables(request).await?;
    drop(bar);
    for (position, reason) in &report.skipped {
        // A single query that cannot be planned fails the command, and one of a log is only skipped.
        let Some(LoggedRequest { line, .. }) = logged.as_ref().and_then(|logged| logged.get(*position as usize)) else {
            bail!("{reason}")
        };
        eprintln!("Skipped line {line}: {}", printable(reason, false));
    }
    for reason in &report.refusals {
        eprintln!("A table is not built: {}", printable(reason, false));
    }
    if report.skipped.len() == asked {
        bail!("the log has no query that can be planned");
    } else if report.tables.is_empty() && !report.refusals.is_empty() {
        bail!("no table could be built");
    } else if report.tables.is_empty() && !json {
        eprintln!("No table would help. One takes a join, a filter, a top-k or a repeated path, on named predicates.");
        return Ok(());
    }
    show(&report.tables[..], json, write_tables)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_is_labelled_by_its_own_description_whatever_its_kind() {
        let predicates = ["a", "b", "c", "d", "e", "f", "g"].map(|name| format!("urn:x/{name}"));
        assert_eq!(label("extvp", &predicates[..2], Some("SO")), "SO a by b");
        assert_eq!(label("group", &predicates, None), "a with b c d e +2");
        assert_eq!(label("group", &predicates[..1], None), "a");
        assert_eq!(label("group", &[], None), "");
        assert_eq!(label("replica", &predicates[..1], None), "a at the core");
        assert_eq!(label("replica", &predicates[..2], None), "a after b");
        assert_eq!(label("text", &predicates[..1], None), "text of a");
        assert_eq!(label("spatial", &predicates[..2], None), "spatial of a b");
    }
}
