//! `tropism tables` and `workload`.

use std::io::{self, Write, stdout};

use anyhow::{Result, bail};
use tropism_client::{BuildRequest, Client, Decision, ReplicaPart, Request, Table, TableSample};

use super::{Access, sparql, write_json};
use crate::cli::{Build, Listing, Tables, TablesAction, Workload};
use crate::display::{Columns, count, local_name, printable, size, spinner, time};
use crate::prefixes::Prefixes;
use crate::query_log::{Logged, read_log};

/// A definition in a listing names this many predicates.
const MOST_NAMED: usize = 5;

pub(super) async fn tables(Tables { action, listing: Listing { json, target } }: Tables) -> Result<()> {
    let work = async |client: &Client| match action {
        None => show(&client.tables().await?[..], json, list),
        Some(TablesAction::Show { id }) => show(&client.table(id).await?, json, write_sample),
        Some(TablesAction::History) => show(&client.history().await?[..], json, write_history),
        Some(TablesAction::Build(arguments)) => build(client, arguments, json).await,
        Some(TablesAction::Pin { ids }) => each(&ids, "Pinned", |id| client.pin_table(id, true)).await,
        Some(TablesAction::Unpin { ids }) => each(&ids, "Unpinned", |id| client.pin_table(id, false)).await,
        Some(TablesAction::Drop { ids }) => each(&ids, "Dropped", |id| client.drop_table(id)).await,
    };
    target.with_client(Access::Read, work).await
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

fn label(kind: &str, correlation: Option<&str>, predicates: &[String]) -> String {
    let mut names = predicates.iter().take(MOST_NAMED).map(|iri| local_name(iri));
    let first = names.next().unwrap_or_default();
    let rest = names.collect::<Vec<_>>().join(" ");
    let more = Some(predicates.len().saturating_sub(MOST_NAMED))
        .filter(|more| *more > 0)
        .map_or(String::new(), |more| format!(" +{more}"));
    match correlation {
        Some(name) => format!("{name} {first} by {rest}{more}"),
        None if kind != "replica" => format!("{first} with {rest}{more}"),
        None if rest.is_empty() => format!("{first} at the core"),
        None => format!("{first} after {rest}{more}"),
    }
}

fn list(tables: &[Table]) -> io::Result<()> {
    if tables.is_empty() {
        eprintln!("There are no derived tables. A shape gets its own after it has been asked for a few times.");
        return Ok(());
    }
    write_tables(tables)
}

pub(super) fn write_tables(tables: &[Table]) -> io::Result<()> {
    let row = |table: &Table| {
        vec![
            table.id.to_string(),
            table.kind.clone(),
            table.form.clone(),
            label(&table.kind, table.correlation.as_deref(), &table.predicates),
            count(table.rows),
            format!("{:.3}", table.selectivity),
            size(table.bytes),
            count(table.hits),
            table
                .replica
                .as_ref()
                .map(|replica| size(replica.saved_bytes))
                .or(table.saved_seconds.map(time))
                .unwrap_or_default(),
            table.state.clone() + if table.pinned { ", pinned" } else { "" },
        ]
    };
    let heading = ["id", "kind", "form", "definition", "rows", "selectivity", "size", "hits", "saved", "state"];
    Columns::start(&mut stdout().lock(), &heading, &tables.iter().map(row).collect::<Vec<_>>()).map(drop)
}

fn write_sample(TableSample { table, columns, rows, .. }: &TableSample) -> io::Result<()> {
    let mut prefixes = Prefixes::default();
    let definition = prefixes.shorten(&table.definition);
    let tree = table.replica.as_ref().map(|replica| (replica, prefixes.shorten(&replica.tree)));
    let rows: Vec<Vec<String>> =
        rows.iter().map(|row| row.iter().map(|cell| prefixes.shorten(cell)).collect()).collect();
    write_tables(std::slice::from_ref(table))?;
    let text = format!("\nBuilt because {}.\n\n{}{definition}\n", table.reason, prefixes.declarations());
    writeln!(stdout(), "{}", printable(&text, true))?;
    Columns::start(&mut stdout().lock(), columns, &rows)?;
    let Some((replica, tree)) = tree else { return Ok(()) };
    writeln!(
        stdout(),
        "\nIt is an edge of this shape, whose core is {}:\n\n{}\n",
        replica.core,
        printable(&tree, true)
    )?;
    let row = |part: &ReplicaPart| vec![part.node.to_string(), count(part.rows), size(part.bytes), count(part.hits)];
    Columns::start(
        &mut stdout().lock(),
        &["node", "rows", "size", "hits"],
        &Vec::from_iter(replica.nodes.iter().map(row)),
    )
    .map(drop)
}

fn write_history(decisions: &[Decision]) -> io::Result<()> {
    let row = |Decision { time, action, table, kind, predicates, correlation, reason, .. }: &Decision| {
        let id = table.map_or(String::new(), |id| id.to_string());
        vec![time.clone(), action.clone(), id, label(kind, correlation.as_deref(), predicates), reason.clone()]
    };
    let rows: Vec<_> = decisions.iter().map(row).collect();
    Columns::start(&mut stdout().lock(), &["time", "action", "id", "definition", "reason"], &rows).map(drop)
}

async fn build(client: &Client, Build { text, file, log, techniques, pin }: Build, json: bool) -> Result<()> {
    let logged = log.as_deref().map(read_log).transpose()?;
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
        let Some(Logged { line, .. }) = logged.as_ref().and_then(|logged| logged.get(*position as usize)) else {
            bail!("{reason}")
        };
        eprintln!("Skipped line {line}: {}", printable(reason, false));
    }
    report.refusals.iter().for_each(|reason| eprintln!("A table is not built: {}", printable(reason, false)));
    if report.skipped.len() == asked {
        bail!("the log has no query that can be planned");
    } else if report.tables.is_empty() && !report.refusals.is_empty() {
        bail!("no table could be built");
    } else if report.tables.is_empty() && !json {
        eprintln!("No table would help. One takes triple patterns that share a variable and name their predicates.");
        return Ok(());
    }
    show(&report.tables[..], json, write_tables)
}

pub(super) async fn workload(Workload { limit, listing: Listing { json, target } }: Workload) -> Result<()> {
    let mut shapes = target.with_client(Access::Read, async |client| Ok(client.workload().await?)).await?;
    let all = shapes.len();
    shapes.truncate(limit.unwrap_or(if json { all } else { 20 }));
    if json {
        return write_json(&shapes);
    }
    let mut prefixes = Prefixes::default();
    let mut text = String::new();
    for shape in &shapes {
        let tables: Vec<String> = shape.tables.iter().map(u64::to_string).collect();
        let tables = match shape.exchange_bytes.zip(shape.exchange_seconds) {
            Some((bytes, seconds)) => {
                format!("in the whole cluster, {} and {} of exchange", size(bytes as u64), time(seconds))
            }
            None if tables.is_empty() => "no derived table".into(),
            None => format!("tables {}", tables.join(", ")),
        };
        let each = time(shape.seconds / shape.queries);
        let sparql = prefixes.shorten(&shape.sparql);
        text += &format!("\n# heat {:.1}, {each} a query, {tables}\n{sparql}\n", shape.queries);
    }
    write!(stdout(), "{}", printable(&(prefixes.declarations() + &text), true))?;
    if all == 0 {
        eprintln!("No shape has been asked for twice yet.");
    } else if all > shapes.len() {
        eprintln!("\n{} cooler shapes are left out; --limit shows more.", all - shapes.len());
    }
    Ok(())
}
