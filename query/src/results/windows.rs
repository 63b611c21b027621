//! Writes a result whose terms do not all fit in the block cache.
//!
//! The rows are collected into *windows*, as large as the free memory allows. The terms of a window are read in one
//! pass over the dictionary, which decodes no block twice however the rows are ordered.

use std::ops::Range;

use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::decoded_terms::DecodedTerms;
use crate::error::Result;
use crate::memory::{Portions, WorkingMemory};
use crate::rows::batch::{BATCH_ROWS, Sink};
use crate::rows::chunked::ChunkedRows;
use crate::rows::flow::into_result;

/// So few rows are written at once and with no pass, so that a result begins as soon as it has a row.
const DIRECT_ROWS: usize = 256;
/// A larger window would hold a result back for long, and save little more.
const MAX_WINDOW_ROWS: usize = 1 << 20;

/// Writes the rows that it is given a source of, with their terms if those have been read.
type Encode<'e> = &'e mut dyn FnMut(&mut dyn FnMut(Sink<'_>) -> Result<()>, Option<&DecodedTerms>) -> Result<()>;

/// Hands all that `produce` makes to `encode`, with the terms of the columns `vars`.
pub(super) fn in_decoded_windows(
    context: &Context<'_>,
    vars: &[Var],
    produce: &dyn Fn(Sink<'_>) -> Result<()>,
    encode: Encode<'_>,
) -> Result<()> {
    let columns: VarSet = vars.iter().copied().collect();
    let mut portions = Portions::starting_at(BATCH_ROWS);
    let mut window = ChunkedRows::default();
    let mut memory = context.memory.reservation();
    let mut rows = 0;
    produce(&mut |batch| {
        rows += batch.len();
        if rows <= DIRECT_ROWS {
            let mut batch = Some(batch);
            return Ok(encode(&mut |sink| into_result(batch.take().map_or(Ok(()), &mut *sink)), None)?);
        }
        window.push(batch, &columns);
        memory.hold(window.bytes());
        if window.len() >= portions.rows().min(MAX_WINDOW_ROWS) || window.bytes() > memory.share() {
            write_window(context, &std::mem::take(&mut window), &columns, &mut portions, encode)?;
        }
        Ok(())
    })?;
    write_window(context, &window, &columns, &mut portions, encode)
}

fn write_window(
    context: &Context<'_>,
    window: &ChunkedRows,
    columns: &VarSet,
    portions: &mut Portions,
    encode: Encode<'_>,
) -> Result<()> {
    let read_terms = |rows: Range<usize>, memory: &WorkingMemory<'_>| {
        let mut ids = Vec::new();
        for var in columns.iter() {
            let mut previous = None;
            let terms = rows.clone().map(|row| window.get(var, row));
            ids.extend(terms.filter(|term| term.is_in_dictionary() && previous.replace(*term) != Some(*term)));
        }
        // These are dropped before the terms, which take more, are read.
        DecodedTerms::read(context, ids, memory)
    };
    portions.for_each(&context.memory, window.len(), read_terms, |rows, terms| {
        let mut batches = |sink: Sink<'_>| {
            into_result(rows.clone().step_by(BATCH_ROWS).try_for_each(|start| {
                let positions = start as u32..rows.end.min(start + BATCH_ROWS) as u32;
                sink(window.gather(&Vec::from_iter(positions), columns))
            }))
        };
        encode(&mut batches, Some(&terms))
    })
}
