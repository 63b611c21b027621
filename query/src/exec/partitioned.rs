//! Lets every core work on one large hash table, which is cut into partitions by the hash of its keys.
//!
//! Rows are collected into a *window*. Then each partition takes its own rows of the window, in their order and with no
//! lock. No key is in two partitions, so nothing is left to merge, and an aggregate meets its values in the order in
//! which one thread would.

use rayon::prelude::*;

use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::rows::batch::{BATCH_ROWS, Batch};
use crate::rows::partitioner::Partitioner;

/// A smaller table is in the processor's cache, where a lookup costs less than dealing the row out does.
const FEWEST_KEYS: usize = 1 << 15;
/// See [`crate::Options::worker_probe`].
const FEWEST_KEYS_IF_PROBED: usize = 8;
/// More partitions than cores even out their loads.
const PARTITIONS_PER_CORE: usize = 2;
const MAX_PARTITIONS: usize = 64;
/// A window has a row for this many bytes of the queries' memory.
const MEMORY_PER_ROW: usize = 1024;
const MAX_WINDOW_ROWS: usize = 1 << 16;

/// Into how many partitions a table of so many keys should be cut, if any.
pub(super) fn partitions_for(context: &Context<'_>, keys: usize) -> Option<usize> {
    let fewest = if context.options.worker_probe.is_some() { FEWEST_KEYS_IF_PROBED } else { FEWEST_KEYS };
    let cores = (keys >= fewest).then(rayon::current_num_threads)?;
    (cores > 1).then(|| MAX_PARTITIONS.min(cores * PARTITIONS_PER_CORE))
}

pub(super) fn window_rows(context: &Context<'_>) -> usize {
    (context.options.memory / MEMORY_PER_ROW).clamp(BATCH_ROWS, MAX_WINDOW_ROWS)
}

/// Its seed is none that partitions on disk use.
pub(super) fn partitioner(keys: &[Var], partitions: usize) -> Partitioner<'_> {
    Partitioner { keys, partitions, seed: 1 << 32, keeps_neighbours: false }
}

/// Gives each of `tables` its rows of a `window`, with their columns for `vars`. `work` picks some of the rows that it
/// is given, and the result has those of each batch, in order.
pub(super) fn pick_rows<T: Send>(
    tables: &mut [T],
    window: &[Batch],
    keys: &[Var],
    vars: &VarSet,
    work: impl Fn(&mut T, &Batch) -> Result<Vec<u32>> + Sync,
) -> Result<Vec<Vec<u32>>> {
    if let [table] = tables {
        return window.iter().map(|batch| work(table, batch)).collect();
    }
    let partitioner = partitioner(keys, tables.len());
    let selections: Vec<_> = window.par_iter().map(|batch| partitioner.select(batch)).collect();
    let own_picks = |(partition, table): (usize, &mut T)| {
        let pick = |(batch, selections): (&Batch, &Vec<Vec<u32>>)| {
            let rows = &selections[partition];
            let mut picked = if rows.is_empty() { Vec::new() } else { work(table, &batch.gather(rows, vars))? };
            picked.iter_mut().for_each(|row| *row = rows[*row as usize]);
            Ok(picked)
        };
        window.iter().zip(&selections).map(pick).collect::<Result<Vec<_>>>()
    };
    let picks = tables.par_iter_mut().enumerate().map(own_picks).collect::<Result<Vec<_>>>()?;
    // A bit for each row puts the partitions' picks in order.
    let in_order = |(index, batch): (usize, &Batch)| {
        let mut bits = vec![0_u64; batch.len().div_ceil(64)];
        picks.iter().flat_map(|own| &own[index]).for_each(|row| bits[*row as usize / 64] |= 1 << (row % 64));
        let mut rows = Vec::with_capacity(picks.iter().map(|own| own[index].len()).sum());
        for (first, mut word) in (0..).step_by(64).zip(bits) {
            while word != 0 {
                rows.push(first + word.trailing_zeros());
                word &= word - 1;
            }
        }
        rows
    };
    Ok(window.iter().enumerate().map(in_order).collect())
}
