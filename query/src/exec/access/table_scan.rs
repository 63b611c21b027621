//! A whole table, a block at a time, for a pattern with neither end bound.
//!
//! If later steps read just one end, the table is read in that end's order, and each of its terms makes one row, with
//! the term's count as its weight. A filter or a grouping then meets each term once.

use tropism_storage::{Side, Table, TermId};

use crate::algebra::{Var, VarSet};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;

/// Extends the one row of `prefix` with a table whose rows are all in one graph. `ends` has the variables that are read,
/// of which there is at least one.
pub(super) fn scan_table(table: &Table, ends: [Option<Var>; 2], prefix: &Batch, live: &VarSet, out: Sink<'_>) -> Flow {
    let side = if ends[0].is_some() { Side::Subject } else { Side::Object };
    let Some(key) = ends[side as usize] else { return Ok(()) };
    let run = table.by(side);
    for index in 0..run.blocks() {
        let block = run.block(index)?;
        let counts = (0..block.keys().len()).map(|at| block.rows_at(at).len());
        let mut batch;
        if let Some(value) = ends[side.other() as usize] {
            let mut keys: Vec<TermId> = Vec::with_capacity(block.values().len());
            block.keys().iter().zip(counts).for_each(|(key, count)| keys.resize(keys.len() + count, *key));
            batch = prefix.gather(&vec![0; keys.len()], live);
            batch.set(key, keys);
            batch.set(value, block.values().to_vec());
        } else {
            batch = prefix.gather(&vec![0; block.keys().len()], live);
            batch.set(key, block.keys().to_vec());
            if block.keys().len() < block.values().len() {
                batch.scale(counts.map(|count| count as u64).collect())?;
            }
        }
        out(batch)?;
    }
    Ok(())
}
