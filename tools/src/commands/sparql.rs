//! `tropism query`, `update` and `explain`.

use std::io::{BufWriter, Write, stdout};
use std::path::Path;

use anyhow::{Result, bail};
use oxrdf::Term;
use oxrdf::vocab::xsd;
use tropism_client::{ErrorKind, QuerySolution, Request, Solutions};

use crate::cli::arguments::SparqlArgs;
use crate::cli::values::ResultFormat;
use crate::connect::StoreAccess;
use crate::input::files::{file_url, read_text};
use crate::output::columns::AlignedColumns;
use crate::output::prefixes::Prefixes;
use crate::output::terminal::SafeStdout;
use crate::output::text::{count, printable};

/// A table's columns are as wide as its first rows need.
const MEASURED_ROWS: usize = 1000;

impl SparqlArgs {
    fn request(&self) -> Result<Request> {
        let mut request = request(self.text.clone(), self.file.as_deref(), self.base.clone())?;
        request.union_default_graph = self.union_default_graph.then_some(true);
        // The timeout goes with the request, so that it holds on a remote node too.
        request.timeout = self.target.settings.config()?.timeout();
        Ok(request)
    }
}

/// The request with this text, or with that of a file.
pub(super) fn request(text: Option<String>, file: Option<&Path>, base: Option<String>) -> Result<Request> {
    let mut request = Request::from(file.map_or(Ok(text.unwrap_or_default()), read_text)?);
    request.base = base.or_else(|| file_url(file?));
    Ok(request)
}

pub(super) async fn query(arguments: SparqlArgs, format: ResultFormat) -> Result<()> {
    let request = arguments.request()?;
    let prefixes = Prefixes::declared_in(&request.text);
    let run = async |client: &tropism_client::Client| {
        let mut response = match client.query(request, format.accept()).await {
            Err(error) if error.kind() == ErrorKind::NotAcceptable => {
                bail!(
                    "that --format does not suit this query: SELECT and ASK take json, xml, csv or tsv, and the others an RDF syntax"
                )
            }
            response => response?,
        };
        let mut out = BufWriter::new(SafeStdout::new());
        if format == ResultFormat::Table && response.is_solutions() {
            write_table(response.into_solutions().await?, &prefixes, &mut out).await?;
        } else {
            while let Some(chunk) = response.chunk().await? {
                out.write_all(&chunk)?;
            }
        }
        Ok(out.flush()?)
    };
    arguments.target.with_client(StoreAccess::Read, run).await
}

async fn write_table(mut solutions: Solutions, prefixes: &Prefixes, out: &mut impl Write) -> Result<()> {
    let heading: Vec<String> = solutions.variables().iter().map(|variable| variable.as_str().to_owned()).collect();
    let cells = |solution: QuerySolution| {
        solution
            .values()
            .iter()
            .map(|term| term.as_ref().map(|term| cell(term, prefixes)).unwrap_or_default())
            .collect::<Vec<_>>()
    };
    let mut first = Vec::new();
    while first.len() < MEASURED_ROWS
        && let Some(solution) = solutions.next().await?
    {
        first.push(cells(solution));
    }
    let columns = AlignedColumns::start(out, &heading, &first)?;
    let mut rows = first.len() as u64;
    while let Some(solution) = solutions.next().await? {
        columns.row(out, &cells(solution))?;
        rows += 1;
    }
    out.flush()?;
    eprintln!("{} {}", count(rows), if rows == 1 { "row" } else { "rows" });
    Ok(())
}

/// As Turtle writes it.
fn cell(term: &Term, prefixes: &Prefixes) -> String {
    match term {
        Term::NamedNode(iri) => prefixes.known(iri.as_str()),
        Term::Literal(literal) if [xsd::INTEGER, xsd::DECIMAL, xsd::BOOLEAN].contains(&literal.datatype()) => {
            Some(literal.value().to_owned())
        }
        Term::Literal(literal) if literal.datatype() != xsd::STRING && literal.language().is_none() => {
            let value = oxrdf::LiteralRef::new_simple_literal(literal.value());
            prefixes.known(literal.datatype().as_str()).map(|name| format!("{value}^^{name}"))
        }
        _ => None,
    }
    .unwrap_or_else(|| term.to_string())
}

pub(super) async fn update(arguments: SparqlArgs) -> Result<()> {
    let request = arguments.request()?;
    let changes =
        arguments.target.with_client(StoreAccess::Write, async |client| Ok(client.update(request).await?)).await?;
    Ok(writeln!(stdout(), "Added {} and removed {} quads", count(changes.added), count(changes.removed))?)
}

pub(super) async fn explain(arguments: SparqlArgs, analyze: bool) -> Result<()> {
    let request = arguments.request()?;
    let plan = arguments
        .target
        .with_client(StoreAccess::Read, async |client| Ok(client.explain(request, analyze).await?))
        .await?;
    Ok(write!(stdout(), "{}", printable(&plan, true))?)
}
