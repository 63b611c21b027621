//! Results of `SELECT` and `ASK`. Terms go from the dictionary's blocks straight into the output buffer.

use std::io::Write;
use std::marker::PhantomData;
use std::ops::Range;

use oxrdf::Variable;
use tropism_storage::TermId;

use super::buffer::FLUSH_BYTES;
use super::format::Format;
use super::json::Json;
use super::separated::{Csv, Tsv};
use super::solution_syntax::SolutionSyntax;
use super::xml::Xml;
use crate::algebra::Var;
use crate::context::Context;
use crate::error::Result;
use crate::exec::parallel::morsels::{MorselWorker, map_in_order};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;
use crate::terms::TermDecoder;

const ROOM: usize = FLUSH_BYTES + (4 << 10);
const USUAL_CELL: usize = 96;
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

/// Writes all that `produce` makes. A long result is encoded on every core.
pub(crate) fn write_solutions(
    context: &Context<'_>,
    format: Format,
    columns: (&[Variable], &[Var]),
    produce: &dyn Fn(Sink<'_>) -> Result<()>,
    out: &mut dyn Write,
) -> Result<()> {
    fn write<S: SolutionSyntax>(
        context: &Context<'_>,
        (variables, vars): (&[Variable], &[Var]),
        produce: &dyn Fn(Sink<'_>) -> Result<()>,
        out: &mut dyn Write,
    ) -> Result<()> {
        let cells: Vec<_> = vars.iter().copied().zip(variables.iter().map(S::cell)).collect();
        let new_worker = || Encoder::<S> { context, reader: context.reader(), cells: &cells, syntax: PhantomData };
        // Until there is a piece's worth nothing is written, so that a query which fails early can be run again.
        let mut held = S::head(variables).into_bytes();
        let mut skipped = S::BETWEEN_ROWS.len();
        map_in_order(context, &new_worker, produce, &mut |rows: Vec<u8>| {
            let rows = &rows[std::mem::take(&mut skipped)..];
            if held.len() + rows.len() < FLUSH_BYTES {
                held.extend_from_slice(rows);
            } else {
                out.write_all(&held).and_then(|()| out.write_all(rows))?;
                held.clear();
            }
            Ok(())
        })?;
        held.extend_from_slice(S::TAIL.as_bytes());
        Ok(out.write_all(&held)?)
    }
    with_syntax!(format, write(context, columns, produce, out))
}

/// Turns rows into text, with [`SolutionSyntax::BETWEEN_ROWS`] before each.
struct Encoder<'a, S> {
    context: &'a Context<'a>,
    reader: TermDecoder<'a>,
    cells: &'a [(Var, [String; 2])],
    syntax: PhantomData<S>,
}

impl<S: SolutionSyntax> MorselWorker for Encoder<'_, S> {
    type Output = Vec<u8>;
    type Leftover = ();

    fn work(&mut self, _: usize, batch: Batch, out: &mut dyn FnMut(Vec<u8>) -> Flow) -> Flow {
        encode(self, &batch, out)
    }

    fn into_leftover(self) {}
}

fn encode<S: SolutionSyntax>(
    encoder: &mut Encoder<'_, S>,
    batch: &Batch,
    out: &mut dyn FnMut(Vec<u8>) -> Flow,
) -> Flow {
    let Encoder { context, reader, cells, .. } = encoder;
    let buffer = &mut Vec::with_capacity(ROOM.min(batch.len() * cells.len() * USUAL_CELL));
    let mut flush = |buffer: &mut Vec<u8>, last: &mut [(TermId, Range<usize>)]| {
        context.check()?;
        last.fill((TermId::NONE, 0..0));
        out(std::mem::replace(buffer, Vec::with_capacity(ROOM)))
    };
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
            flush(buffer, &mut last)?;
        }
        let start = buffer.len();
        buffer.extend_from_slice(S::BETWEEN_ROWS.as_bytes());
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
                *last_term = term;
                *last_cell = start..buffer.len();
            }
        }
        buffer.extend_from_slice(S::ROW[1].as_bytes());
        if batch.weight(row) > 1 {
            let repeat = buffer[start..].to_vec();
            for _ in 1..batch.weight(row) {
                if buffer.len() >= FLUSH_BYTES {
                    flush(buffer, &mut last)?;
                }
                buffer.extend_from_slice(&repeat);
            }
        }
    }
    out(std::mem::take(buffer))
}
