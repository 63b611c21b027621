//! The store's tables as Parquet: a file for each predicate in `predicates/`, and for each group in `groups/`.
//!
//! A dump comes in no useful order, so the rows of all files are buffered side by side. When memory runs short, the
//! largest buffers are written as row groups.

mod file;

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use file::{ParquetFile, ParquetType};
use oxrdf::{GraphName, NamedNode, Quad, Term};
use serde_json::Value;
use tropism_client::{Client, Response};

use crate::output::text::{local_name, spinner};

/// The memory for rows that are not yet written.
const MAX_BUFFERED: usize = 128 << 20;
const QUAD_COLUMNS: [&str; 6] = ["subject", "predicate", "object", "datatype", "language", "graph"];

/// An IRI with no brackets, a literal's value, or anything else as N-Triples writes it.
fn plain(term: Term) -> String {
    match term {
        Term::NamedNode(iri) => iri.into_string(),
        Term::Literal(literal) => literal.value().to_owned(),
        other => other.to_string(),
    }
}

fn cells(Quad { subject, predicate, object, graph_name }: Quad) -> [Option<String>; 6] {
    let literal = if let Term::Literal(literal) = &object { Some(literal) } else { None };
    let datatype = literal.map(|literal| literal.datatype().as_str().to_owned());
    let language = literal.and_then(|literal| {
        Some(literal.language()?.to_owned() + &literal.direction().map_or(String::new(), |way| format!("--{way}")))
    });
    let graph = match graph_name {
        GraphName::DefaultGraph => None,
        GraphName::NamedNode(iri) => Some(iri.into_string()),
        GraphName::BlankNode(node) => Some(node.to_string()),
    };
    [Some(plain(subject.into())), Some(predicate.into_string()), Some(plain(object)), datatype, language, graph]
}

/// Writes the largest buffers until half of the memory is free, and returns what is left in them.
fn make_room(files: &mut HashMap<NamedNode, ParquetFile>) -> Result<usize> {
    let mut files: Vec<_> = files.values_mut().collect();
    files.sort_by_key(|file| file.buffered);
    let mut buffered: usize = files.iter().map(|file| file.buffered).sum();
    while buffered > MAX_BUFFERED / 2
        && let Some(file) = files.pop()
    {
        buffered -= file.buffered;
        file.flush()?;
    }
    Ok(buffered)
}

/// `quads` is a dump in N-Quads.
pub(super) async fn write_predicates(mut quads: Response, folder: &Path) -> Result<()> {
    let folder = folder.join("predicates");
    let bar = spinner("Writing", "{human_pos} quads");
    std::fs::create_dir_all(&folder)?;
    let mut files = HashMap::<NamedNode, ParquetFile>::new();
    let mut buffered = 0;
    let mut parser = oxttl::NQuadsParser::new().lenient().low_level();
    while !parser.is_end() {
        match quads.chunk().await? {
            Some(chunk) => parser.extend_from_slice(&chunk),
            None => parser.end(),
        }
        while let Some(quad) = parser.parse_next().transpose()? {
            // The number keeps apart the predicates that have the same local name.
            let number = files.len() + 1;
            let file = files.entry(quad.predicate.clone()).or_insert_with_key(|predicate| {
                let name: String = local_name(predicate.as_str())
                    .chars()
                    .map(|letter| if letter.is_ascii_alphanumeric() { letter } else { '_' })
                    .take(64)
                    .collect();
                ParquetFile::new(
                    folder.join(format!("{name}-{number}.parquet")),
                    QUAD_COLUMNS.map(|name| (name.into(), ParquetType::Text)),
                )
            });
            buffered -= file.buffered;
            for (column, cell) in cells(quad).into_iter().enumerate() {
                file.push(column, cell);
            }
            buffered += file.buffered;
            bar.inc(1);
        }
        if buffered > MAX_BUFFERED {
            buffered = make_room(&mut files)?;
        }
    }
    files.into_values().try_for_each(ParquetFile::finish)
}

pub(super) async fn write_groups(client: &Client, folder: &Path) -> Result<()> {
    let folder = folder.join("groups");
    let bar = spinner("Writing", "{human_pos} groups");
    std::fs::create_dir_all(&folder)?;
    for group in client.tables().await?.into_iter().filter(|table| table.kind == "group" && table.rows > 0) {
        let path = folder.join(format!("{}.parquet", group.id));
        std::fs::write(path.with_extension("rq"), group.definition + "\n")?;
        write_group(client.dump_group(group.id).await?, &path).await?;
        bar.inc(1);
    }
    Ok(())
}

async fn write_group(mut rows: Response, path: &Path) -> Result<()> {
    let mut text = Vec::new();
    let mut names = Vec::<Value>::new();
    let mut file = None;
    while let Some(chunk) = rows.chunk().await? {
        text.extend_from_slice(&chunk);
        // A chunk may end inside a line, whose start waits for the next chunk.
        let rest = text.split_off(text.iter().rposition(|byte| *byte == b'\n').map_or(0, |end| end + 1));
        for row in serde_json::Deserializer::from_slice(&std::mem::replace(&mut text, rest)).into_iter::<Vec<Value>>() {
            if names.is_empty() {
                names = row?;
                continue;
            }
            let row = row?;
            anyhow::ensure!(row.len() == names.len(), "a row of a group does not fit its heading");
            // The first row tells the columns' types.
            let file =
                file.get_or_insert_with(|| ParquetFile::new(path.to_owned(), names.iter().zip(&row).map(column)));
            push_row(file, row)?;
        }
    }
    file.map_or(Ok(()), ParquetFile::finish)
}

fn column((name, value): (&Value, &Value)) -> (String, ParquetType) {
    let data_type = match value {
        Value::Array(_) => ParquetType::List,
        Value::Number(_) => ParquetType::Number,
        _ => ParquetType::Text,
    };
    (name.as_str().unwrap_or_default().trim_start_matches('?').to_owned(), data_type)
}

fn push_row(file: &mut ParquetFile, row: Vec<Value>) -> Result<()> {
    let text = |value: &Value| value.as_str().map(|term| term.parse().map_or_else(|_| term.to_owned(), plain));
    for (column, value) in row.iter().enumerate() {
        match value {
            Value::Array(values) => file.push(column, values.iter().filter_map(text)),
            Value::Number(number) => file.push_number(column, number.as_i64().unwrap_or_default()),
            term => file.push(column, text(term)),
        }
    }
    if file.buffered > MAX_BUFFERED { file.flush() } else { Ok(()) }
}
