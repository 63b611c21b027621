//! `tropism query`, `update` and `explain`.

use std::io::{self, BufWriter, Read, Write, stdout};
use std::path::Path;

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use oxrdf::Term;
use oxrdf::vocab::xsd;
use tropism_client::{ErrorKind, QuerySolution, Request, Solutions};

use super::{Access, file_url};
use crate::cli::{ResultFormat, Sparql};
use crate::display::{Columns, count, printable};

/// A table's columns are as wide as its first rows need.
const MEASURED_ROWS: usize = 1000;

impl Sparql {
    fn request(&self) -> Result<Request> {
        let mut request = request(self.text.clone(), self.file.as_deref(), self.base.clone())?;
        request.union_default_graph = self.union_default_graph.then_some(true);
        request.timeout = self.target.settings.config(&[])?.timeout();
        Ok(request)
    }
}

/// The request with this text, or with that of a file.
pub(super) fn request(text: Option<String>, file: Option<&Path>, base: Option<String>) -> Result<Request> {
    let mut request = Request::from(file.map_or(Ok(text.unwrap_or_default()), read_text)?);
    request.base = base.or_else(|| file_url(file.filter(|path| *path != Path::new("-"))?));
    Ok(request)
}

pub(super) fn read_text(path: &Path) -> Result<String> {
    decode_file(path).with_context(|| format!("cannot read {}", path.display()))
}

fn decode_file(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    if path == Path::new("-") {
        io::stdin().read_to_end(&mut bytes)
    } else {
        std::fs::File::open(path)?.read_to_end(&mut bytes)
    }?;
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [_, 0, ..] => (UTF_16LE, 0),
        [0, _, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) if !text.starts_with('\0') && text.chars().nth(1) != Some('\0') => Ok(text.into_owned()),
        _ => bail!("it is neither UTF-8 nor UTF-16; save it as UTF-8"),
    }
}

pub(super) async fn query(arguments: Sparql, format: ResultFormat) -> Result<()> {
    let request = arguments.request()?;
    let run = async |client: &tropism_client::Client| {
        let mut response = match client.query(request, format.accept()).await {
            Err(error) if error.kind() == ErrorKind::NotAcceptable => {
                bail!(
                    "that --format does not suit this query: SELECT and ASK take json, xml, csv or tsv, and the others an RDF syntax"
                )
            }
            response => response?,
        };
        let mut out = BufWriter::new(stdout().lock());
        if format == ResultFormat::Table && response.is_solutions() {
            write_table(response.into_solutions().await?, &mut out).await?;
        } else {
            while let Some(chunk) = response.chunk().await? {
                out.write_all(&chunk)?;
            }
        }
        Ok(out.flush()?)
    };
    arguments.target.with_client(Access::Read, run).await
}

async fn write_table(mut solutions: Solutions, out: &mut impl Write) -> Result<()> {
    let heading: Vec<String> = solutions.variables().iter().map(|variable| variable.as_str().to_owned()).collect();
    let cells = |solution: QuerySolution| {
        solution.values().iter().map(|term| term.as_ref().map(cell).unwrap_or_default()).collect::<Vec<_>>()
    };
    let mut first = Vec::new();
    while first.len() < MEASURED_ROWS
        && let Some(solution) = solutions.next().await?
    {
        first.push(cells(solution));
    }
    let (columns, mut rows) = (Columns::start(out, &heading, &first)?, first.len() as u64);
    while let Some(solution) = solutions.next().await? {
        columns.row(out, &cells(solution))?;
        rows += 1;
    }
    out.flush()?;
    eprintln!("{} {}", count(rows), if rows == 1 { "row" } else { "rows" });
    Ok(())
}

/// As Turtle writes it, with XML Schema's namespace as a prefix.
fn cell(term: &Term) -> String {
    match term {
        Term::Literal(literal) if [xsd::INTEGER, xsd::DECIMAL, xsd::BOOLEAN].contains(&literal.datatype()) => {
            literal.value().to_owned()
        }
        Term::Literal(literal) if literal.datatype() != xsd::STRING => {
            match literal.datatype().as_str().strip_prefix("http://www.w3.org/2001/XMLSchema#") {
                Some(name) => format!("{}^^xsd:{name}", oxrdf::LiteralRef::new_simple_literal(literal.value())),
                None => term.to_string(),
            }
        }
        _ => term.to_string(),
    }
}

pub(super) async fn update(arguments: Sparql) -> Result<()> {
    let request = arguments.request()?;
    let changes = arguments.target.with_client(Access::Write, async |client| Ok(client.update(request).await?)).await?;
    Ok(writeln!(stdout(), "Added {} and removed {} quads", count(changes.added), count(changes.removed))?)
}

pub(super) async fn explain(arguments: Sparql, analyze: bool) -> Result<()> {
    let request = arguments.request()?;
    let plan =
        arguments.target.with_client(Access::Read, async |client| Ok(client.explain(request, analyze).await?)).await?;
    Ok(write!(stdout(), "{}", printable(&plan, true))?)
}
