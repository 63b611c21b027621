//! Results as bytes. Terms go from the dictionary's blocks straight into the output buffer.

mod escape;
mod graph;
mod json;
mod separated;
pub(crate) mod template;
mod xml;

use std::io::Write;

pub(crate) use graph::{GraphWriter, describe};
use oxrdf::Variable;
use oxrdfio::RdfFormat;
use tropism_storage::{TermId, TermView};

use crate::Result;
use crate::algebra::Var;
use crate::context::Context;
use crate::exec::Batch;
use crate::terms::Reader;

/// The output is handed over in pieces of about this size.
const FLUSH_BYTES: usize = 32 << 10;
/// The terms of this many rows are fetched together.
const PREFETCHED_ROWS: usize = 32;

/// How to write a query's result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// SPARQL results in JSON.
    Json,
    /// SPARQL results in XML.
    Xml,
    /// SPARQL results as comma-separated values, which drop datatypes and languages.
    Csv,
    /// SPARQL results as tab-separated terms.
    Tsv,
    /// An RDF syntax, for `CONSTRUCT` and `DESCRIBE`.
    Rdf(RdfFormat),
}

impl Format {
    /// The formats of `SELECT` and `ASK`, the preferred one first.
    pub const SOLUTIONS: [Self; 4] = [Self::Json, Self::Xml, Self::Csv, Self::Tsv];
    /// The formats of `CONSTRUCT` and `DESCRIBE`, the preferred one first.
    pub const GRAPHS: [Self; 6] = [
        Self::Rdf(RdfFormat::Turtle),
        Self::Rdf(RdfFormat::NTriples),
        Self::Rdf(RdfFormat::RdfXml),
        Self::Rdf(RdfFormat::JsonLd { profile: oxrdfio::JsonLdProfileSet::empty() }),
        Self::Rdf(RdfFormat::NQuads),
        Self::Rdf(RdfFormat::TriG),
    ];

    /// The media type, with no parameters.
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Json => "application/sparql-results+json",
            Self::Xml => "application/sparql-results+xml",
            Self::Csv => "text/csv",
            Self::Tsv => "text/tab-separated-values",
            Self::Rdf(format) => format.media_type(),
        }
    }
}

/// One format of solutions.
pub(crate) trait Syntax {
    /// What comes before the rows, around and between them, and after them.
    fn head(variables: &[Variable]) -> String;
    const ROW: [&'static str; 2];
    const BETWEEN_ROWS: &'static str = "";
    const TAIL: &'static str = "";

    /// What comes around a variable's term, and between two cells.
    fn cell(_variable: &Variable) -> [String; 2] {
        Default::default()
    }
    const BETWEEN_CELLS: &'static str;
    /// Whether an unbound variable has an empty cell, and not none.
    const KEEPS_UNBOUND: bool;

    fn term(term: TermView<'_>, out: &mut Vec<u8>) -> Result<()>;
    fn boolean(value: bool) -> String;
}

/// Calls a function that is generic over [`Syntax`] with the one for a format.
macro_rules! with_syntax {
    ($format:expr, $function:ident($($argument:expr),*)) => {
        match $format {
            Format::Xml => $function::<xml::Xml>($($argument),*),
            Format::Csv => $function::<separated::Csv>($($argument),*),
            Format::Tsv => $function::<separated::Tsv>($($argument),*),
            Format::Json | Format::Rdf(_) => $function::<json::Json>($($argument),*),
        }
    };
}

pub(crate) fn write_boolean(format: Format, value: bool, out: &mut dyn Write) -> Result<()> {
    fn text<S: Syntax>(value: bool) -> String {
        S::boolean(value)
    }
    Ok(out.write_all(with_syntax!(format, text(value)).as_bytes())?)
}

pub(crate) struct SolutionWriter<'a> {
    format: Format,
    context: &'a Context<'a>,
    reader: Reader<'a>,
    cells: Vec<(Var, [String; 2])>,
    buffer: Vec<u8>,
    has_rows: bool,
    out: &'a mut dyn Write,
}

impl<'a> SolutionWriter<'a> {
    pub(crate) fn new(
        context: &'a Context<'a>,
        format: Format,
        variables: &[Variable],
        vars: &[Var],
        out: &'a mut dyn Write,
    ) -> Self {
        fn start<S: Syntax>(variables: &[Variable]) -> (String, Vec<[String; 2]>) {
            (S::head(variables), variables.iter().map(S::cell).collect())
        }
        let (head, cells) = with_syntax!(format, start(variables));
        let cells = vars.iter().copied().zip(cells).collect();
        Self { format, context, reader: context.reader(), cells, buffer: head.into_bytes(), has_rows: false, out }
    }

    pub(crate) fn write(&mut self, batch: &Batch) -> Result<()> {
        with_syntax!(self.format, write_rows(self, batch))
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        fn tail<S: Syntax>() -> &'static str {
            S::TAIL
        }
        self.buffer.extend_from_slice(with_syntax!(self.format, tail()).as_bytes());
        Ok(self.out.write_all(&self.buffer)?)
    }
}

fn write_rows<S: Syntax>(writer: &mut SolutionWriter<'_>, batch: &Batch) -> Result<()> {
    let SolutionWriter { context, reader, cells, buffer, has_rows, out, .. } = writer;
    // Each column's last term and where its cell is in the buffer. A join repeats terms down a column.
    let mut last = vec![(TermId::NONE, 0..0); cells.len()];
    reader.fetch(batch, cells.iter().map(|(var, _)| *var))?;
    for row in 0..batch.len() {
        if row % PREFETCHED_ROWS == 0 && batch.len() > 1 {
            let columns =
                cells.iter().filter_map(|(var, _)| batch.column(*var).get(row..batch.len().min(row + PREFETCHED_ROWS)));
            reader.prefetch(columns.flat_map(|column| column.chunk_by(TermId::eq).map(|same| same[0])))?;
        }
        if buffer.len() >= FLUSH_BYTES {
            out.write_all(buffer)?;
            buffer.clear();
            last.fill((TermId::NONE, 0..0));
        }
        if std::mem::replace(has_rows, true) {
            buffer.extend_from_slice(S::BETWEEN_ROWS.as_bytes());
        }
        let start = buffer.len();
        buffer.extend_from_slice(S::ROW[0].as_bytes());
        let mut has_cells = false;
        for ((var, [open, close]), (last_term, last_cell)) in cells.iter().zip(&mut last) {
            let term = batch.get(*var, row);
            if (S::KEEPS_UNBOUND || !term.is_none()) && std::mem::replace(&mut has_cells, true) {
                buffer.extend_from_slice(S::BETWEEN_CELLS.as_bytes());
            }
            if term == *last_term {
                buffer.extend_from_within(last_cell.clone());
            } else if !term.is_none() {
                let start = buffer.len();
                buffer.extend_from_slice(open.as_bytes());
                S::term(reader.view(term)?, buffer)?;
                buffer.extend_from_slice(close.as_bytes());
                (*last_term, *last_cell) = (term, start..buffer.len());
            }
        }
        buffer.extend_from_slice(S::ROW[1].as_bytes());
        if batch.weight(row) > 1 {
            let repeat = [S::BETWEEN_ROWS.as_bytes(), &buffer[start..]].concat();
            for _ in 1..batch.weight(row) {
                if buffer.len() >= FLUSH_BYTES {
                    context.check()?;
                    out.write_all(buffer)?;
                    buffer.clear();
                    last.fill((TermId::NONE, 0..0));
                }
                buffer.extend_from_slice(&repeat);
            }
        }
    }
    Ok(())
}
