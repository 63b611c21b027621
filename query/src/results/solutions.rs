//! Results of `SELECT` and `ASK`. Terms go from the dictionary's blocks straight into the output buffer.

use std::io::Write;
use std::marker::PhantomData;
use std::ops::Range;

use oxrdf::Variable;
use tropism_storage::{TermId, TermView};

use super::buffer::FLUSH_BYTES;
use super::format::Format;
use super::json::Json;
use super::separated::{Csv, Tsv};
use super::solution_syntax::{CellFrame, SolutionSyntax};
use super::windows::in_decoded_windows;
use super::xml::Xml;
use crate::algebra::Var;
use crate::context::Context;
use crate::decoded_terms::DecodedTerms;
use crate::error::Result;
use crate::exec::parallel::morsels::{MorselWorker, map_in_order};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;
use crate::terms::TermDecoder;

/// Room for a piece, and for the row that takes it past its size.
const BUFFER_BYTES: usize = FLUSH_BYTES + (4 << 10);
const USUAL_CELL_BYTES: usize = 96;
/// The terms of this many rows are fetched together.
const PREFETCHED_ROWS: usize = 32;

/// Calls a function that is generic over [`SolutionSyntax`] with the one for a format.
macro_rules! with_syntax {
    ($format:expr, $function:ident($($argument:expr),*)) => {
        match $format {
            Format::Xml => $function::<Xml>($($argument),*),
            Format::Csv => $function::<Csv>($($argument),*),
            Format::Tsv => $function::<Tsv>($($argument),*),
            Format::Json | Format::Rdf(_) => $function::<Json>($($argument),*),
        }
    };
}

pub(crate) fn write_boolean(format: Format, value: bool, out: &mut dyn Write) -> Result<()> {
    fn text<S: SolutionSyntax>(value: bool) -> String {
        S::boolean(value)
    }
    Ok(out.write_all(with_syntax!(format, text(value)).as_bytes())?)
}

/// Writes all that `produce` makes. `variables` has the name of each of `vars`. A long result is encoded on every core.
pub(crate) fn write_solutions(
    context: &Context<'_>,
    format: Format,
    variables: &[Variable],
    vars: &[Var],
    produce: &dyn Fn(Sink<'_>) -> Result<()>,
    out: &mut dyn Write,
) -> Result<()> {
    with_syntax!(format, write_in(context, variables, vars, produce, out))
}

fn write_in<S: SolutionSyntax>(
    context: &Context<'_>,
    variables: &[Variable],
    vars: &[Var],
    produce: &dyn Fn(Sink<'_>) -> Result<()>,
    out: &mut dyn Write,
) -> Result<()> {
    let columns =
        Vec::from_iter(vars.iter().zip(variables).map(|(&var, name)| ResultColumn { var, frame: S::cell(name) }));
    // Until there is a piece's worth nothing is written, so that a query which fails early can be run again.
    let mut held = S::head(variables).into_bytes();
    // No encoder knows whether its row is the first, so each has a separator, and the first one is dropped here.
    let mut skipped = S::BETWEEN_ROWS.len();
    let mut write = |rows: Vec<u8>| {
        let rows = &rows[std::mem::take(&mut skipped)..];
        if held.len() + rows.len() < FLUSH_BYTES {
            held.extend_from_slice(rows);
        } else {
            out.write_all(&held)?;
            out.write_all(rows)?;
            held.clear();
        }
        Ok(())
    };
    let mut encode = |produce: &mut dyn FnMut(Sink<'_>) -> Result<()>, decoded: Option<&DecodedTerms>| {
        let new_worker =
            || RowEncoder::<S> { context, reader: context.reader(), decoded, columns: &columns, syntax: PhantomData };
        map_in_order(context, &new_worker, produce, &mut write).map(drop)
    };
    if context.snapshot.caches_all_terms() {
        encode(&mut |sink| produce(sink), None)?;
    } else {
        in_decoded_windows(context, vars, produce, &mut encode)?;
    }
    held.extend_from_slice(S::TAIL.as_bytes());
    Ok(out.write_all(&held)?)
}

struct ResultColumn {
    var: Var,
    frame: CellFrame,
}

/// A column's latest term, and where its cell is in the buffer.
#[derive(Clone, Default)]
struct WrittenCell {
    term: TermId,
    bytes: Range<usize>,
}

/// Turns rows into text, with [`SolutionSyntax::BETWEEN_ROWS`] before each.
struct RowEncoder<'a, S> {
    context: &'a Context<'a>,
    reader: TermDecoder<'a>,
    /// If given, it has the rows' terms that are in the dictionary.
    decoded: Option<&'a DecodedTerms>,
    columns: &'a [ResultColumn],
    syntax: PhantomData<S>,
}

impl<'a, S: SolutionSyntax> MorselWorker for RowEncoder<'a, S> {
    type Output = Vec<u8>;
    type Leftover = ();

    fn work(&mut self, _: usize, batch: Batch, out: &mut dyn FnMut(Vec<u8>) -> Flow) -> Flow {
        let Self { context, reader, decoded, columns, .. } = self;
        let buffer = &mut Vec::with_capacity(BUFFER_BYTES.min(batch.len() * columns.len() * USUAL_CELL_BYTES));
        let mut flush = |buffer: &mut Vec<u8>, latest: &mut [WrittenCell]| {
            context.check()?;
            // Those cells leave with the buffer.
            latest.fill(WrittenCell::default());
            out(std::mem::replace(buffer, Vec::with_capacity(BUFFER_BYTES)))
        };
        let mut latest = vec![WrittenCell::default(); columns.len()];
        if decoded.is_none() {
            reader.fetch(&batch, columns.iter().map(|column| column.var))?;
        }
        // By column, the text of each row's term. It is empty where the reader has to give it.
        let texts_of = |decoded: &'a DecodedTerms| {
            Vec::from_iter(columns.iter().map(|column| decoded.texts_of(batch.column(column.var))))
        };
        let texts = decoded.map(texts_of).unwrap_or_default();
        for row in 0..batch.len() {
            if row % PREFETCHED_ROWS == 0 && batch.len() > 1 && decoded.is_none() {
                let end = batch.len().min(row + PREFETCHED_ROWS);
                let coming = columns.iter().filter_map(|column| batch.column(column.var).get(row..end));
                reader.prefetch(coming.flat_map(|terms| terms.chunk_by(TermId::eq).map(|same| same[0])))?;
            }
            if buffer.len() >= FLUSH_BYTES {
                flush(buffer, &mut latest)?;
            }
            let start = buffer.len();
            buffer.extend_from_slice(S::BETWEEN_ROWS.as_bytes());
            buffer.extend_from_slice(S::BEFORE_ROW.as_bytes());
            let mut has_cells = false;
            for (index, (ResultColumn { var, frame }, latest)) in columns.iter().zip(&mut latest).enumerate() {
                let term = batch.get(*var, row);
                if S::KEEPS_UNBOUND || !term.is_none() {
                    if has_cells {
                        buffer.extend_from_slice(S::BETWEEN_CELLS.as_bytes());
                    }
                    has_cells = true;
                }
                // A join repeats terms down a column, and copying the cell above is quicker than decoding again.
                if term == latest.term {
                    buffer.extend_from_within(latest.bytes.clone());
                } else if !term.is_none() {
                    let start = buffer.len();
                    buffer.extend_from_slice(frame.open.as_bytes());
                    match texts.get(index).map(|texts| texts[row]).filter(|text| !text.is_empty()) {
                        Some(text) => S::term(TermView::of(text), buffer)?,
                        None => S::term(reader.view(term)?, buffer)?,
                    }
                    buffer.extend_from_slice(frame.close.as_bytes());
                    *latest = WrittenCell { term, bytes: start..buffer.len() };
                }
            }
            buffer.extend_from_slice(S::AFTER_ROW.as_bytes());
            // A row is written once for each solution that it stands for.
            if batch.weight(row) > 1 {
                let repeat = buffer[start..].to_vec();
                for _ in 1..batch.weight(row) {
                    if buffer.len() >= FLUSH_BYTES {
                        flush(buffer, &mut latest)?;
                    }
                    buffer.extend_from_slice(&repeat);
                }
            }
        }
        out(std::mem::take(buffer))
    }

    fn into_leftover(self) {}
}
