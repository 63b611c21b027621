//! The contents of a group: how they are estimated, built and patched.

use std::sync::Arc;

use tropism_query::End;
use tropism_storage::{Row, RowChange, Run, Snapshot, TermId};

use super::columns::{ComputedRows, RowKey, StarMatcher};
use super::definition::Group;
use crate::kind::{BuildError, Delta, Effort, Estimate, Inputs, PATCH_EFFORT, Patched, sample_rows};
use crate::tree::{Branch, affected_terms};

/// The packed size of a row, and of one value of a cell.
const ROW_BYTES: f64 = 3.0;
const VALUE_BYTES: f64 = 6.0;
/// Bounds the memory of a build.
const ROWS_AT_ONCE: usize = 1 << 17;
/// The effort of sorting, packing, storing and reading back one row of a run.
const WRITE_EFFORT: f64 = 10.0;

/// All its runs are sorted by key and then by centre, so a scan reads them side by side.
pub(crate) struct GroupTable {
    /// Rows of key, centre and weight. The weight is the product of the columns that are counts.
    pub rows: Arc<Run>,
    /// For each column of values in order, rows of key, centre and value.
    pub cells: Vec<Arc<Run>>,
    /// How many distinct keys it had when it was built.
    pub keys: u64,
}

/// A base run that has every possible row of the group, in the group's order, among others.
fn driving_run<'a>(group: &Group, inputs: &'a Inputs) -> Option<&'a Arc<Run>> {
    let End { predicate, side } = group.first_end()?;
    Some(inputs.table(predicate)?.by(if group.key.is_some() { side.other() } else { side }))
}

/// The row of the group that a row of the driving run stands for, unless it is in another graph.
#[inline]
fn row_key(group: &Group, row: Row) -> Option<RowKey> {
    let centre = if group.key.is_some() { row.value } else { row.key };
    group.graphs.contains(row.graph).then_some(RowKey { key: row.key, centre })
}

/// The keys that a centre has or would have, in order.
fn keys_of(group: &Group, centre: TermId, inputs: &Inputs, effort: &mut Effort) -> Result<Vec<TermId>, BuildError> {
    let Some(end) = group.key else { return Ok(vec![centre]) };
    let mut keys = Vec::new();
    inputs.rows(end, centre, effort, |row| keys.extend(group.graphs.contains(row.graph).then_some(row.value)))?;
    keys.sort_unstable();
    keys.dedup();
    Ok(keys)
}

/// Adds the changes that turn one row's sorted payloads `old` into `new`.
fn add_difference(RowKey { key, centre }: RowKey, old: &[TermId], new: &[TermId], changes: &mut Vec<RowChange>) {
    let change = |payload: &TermId, present| RowChange { row: Row { key, value: centre, graph: *payload }, present };
    changes.extend(old.iter().filter(|id| new.binary_search(id).is_err()).map(|id| change(id, false)));
    changes.extend(new.iter().filter(|id| old.binary_search(id).is_err()).map(|id| change(id, true)));
}

impl GroupTable {
    /// The run of weights, and then those of the cells.
    pub(super) fn runs(&self) -> Vec<Arc<Run>> {
        std::iter::once(&self.rows).chain(&self.cells).cloned().collect()
    }

    pub(super) fn estimate(group: &Group, inputs: &Inputs, effort: &mut Effort) -> Result<Estimate, BuildError> {
        let Some(run) = driving_run(group, inputs) else { return Ok(Estimate::EMPTY) };
        let mut star = StarMatcher::new(group, inputs, true)?;
        let sample = sample_rows(run)?;
        let before = effort.left;
        let mut rows = 0.0;
        let mut values = 0.0;
        for RowKey { key, centre } in sample.iter().filter_map(|row| row_key(group, *row)) {
            // Without a key, a centre is in the driving run once for each value of its first column.
            let share = if group.key.is_some() { 1.0 } else { 1.0 / run.count(key)? as f64 };
            if star.compute(centre, effort)? {
                rows += share;
                values += share * star.values() as f64;
            }
        }
        // A build scans the driving run, and matches and writes at the sample's rate.
        let scale = run.rows() as f64 / sample.len() as f64;
        let effort = run.rows() as f64 / 4.0 + scale * ((before - effort.left) as f64 + WRITE_EFFORT * (rows + values));
        let bytes = scale * (rows * ROW_BYTES + values * VALUE_BYTES);
        Ok(Estimate { benefit: 1.0, bytes: bytes as u64, effort: effort as u64 })
    }

    pub(super) fn build(
        group: &Group,
        snapshot: &Snapshot,
        inputs: &Inputs,
        effort: &mut Effort,
    ) -> Result<Self, BuildError> {
        let mut star = StarMatcher::new(group, inputs, true)?;
        let mut writers: Vec<_> = star.payloads.iter().map(|_| snapshot.run_writer()).collect();
        let mut batch = Vec::new();
        let mut previous = None;
        let mut last_key = TermId::NONE;
        let mut keys = 0;
        let run = driving_run(group, inputs);
        for (run, index) in run.into_iter().flat_map(|run| (0..run.blocks()).map(move |index| (run, index))) {
            let block = run.block(index)?;
            effort.spend(block.values().len() / 4)?;
            let possible = block.rows().filter_map(|row| row_key(group, row)).filter(|row| star.may_match(row.centre));
            possible.for_each(|row| {
                // A row comes again for each further graph, or without a key for each further value.
                if previous.replace(row) != Some(row) {
                    batch.push(row);
                }
            });
            let is_last_block = index + 1 == run.blocks();
            if batch.len() < ROWS_AT_ONCE && !is_last_block {
                continue;
            }
            let computed = ComputedRows::of(&batch, &mut star, effort)?;
            for (position, RowKey { key, centre }) in batch.drain(..).enumerate() {
                for (writer, payloads) in writers.iter_mut().zip(computed.payloads(position)) {
                    keys += u64::from(std::mem::replace(&mut last_key, key) != key);
                    payloads.iter().try_for_each(|payload| writer.push(Row { key, value: centre, graph: *payload }))?;
                    effort.spend(payloads.len())?;
                }
            }
        }
        let mut runs = writers.into_iter().map(|writer| writer.finish()).collect::<Result<Vec<_>, _>>()?;
        Ok(Self { rows: runs.remove(0), cells: runs, keys })
    }

    /// Computes each affected centre again, and changes the rows that come out differently.
    pub(super) fn patch(
        &self,
        group: &Group,
        delta: &Delta<'_>,
        effort: &mut Effort,
    ) -> Result<Patched<Self>, BuildError> {
        let key_branch = group.key.map(Branch::leaf);
        let branches = group.columns.iter().map(|column| &column.branch).chain(&key_branch);
        let mut runs = self.runs();
        let mut changes: Vec<Vec<RowChange>> = vec![Vec::new(); runs.len()];
        let mut star = StarMatcher::new(group, &delta.new, false)?;
        let mut old = Vec::new();
        for centre in affected_terms(branches, delta, effort)? {
            // The keys under which the centre has a row now, and those under which it can have had one and has not.
            let mut kept = keys_of(group, centre, &delta.new, effort)?;
            if !kept.is_empty() && !star.compute(centre, effort)? {
                kept.clear();
            }
            let mut lost = keys_of(group, centre, delta.old, effort)?;
            lost.retain(|key| kept.binary_search(key).is_err());
            for (keys, is_kept) in [(lost, false), (kept, true)] {
                for key in keys {
                    for ((run, changes), payloads) in runs.iter().zip(&mut changes).zip(&star.payloads) {
                        old.clear();
                        run.each_of_pair(key, centre, |row| old.push(row.graph))?;
                        old.sort_unstable();
                        let before = changes.len();
                        add_difference(RowKey { key, centre }, &old, if is_kept { payloads } else { &[] }, changes);
                        effort.spend(4 + old.len() + PATCH_EFFORT * (changes.len() - before))?;
                    }
                }
            }
        }
        let changed_rows = changes.iter().map(Vec::len).sum::<usize>() as u64;
        for (run, mut changes) in runs.iter_mut().zip(changes) {
            changes.sort_unstable();
            *run = run.apply(&mut changes)?;
        }
        Ok(Patched { table: Self { rows: runs.remove(0), cells: runs, keys: self.keys }, changed_rows })
    }
}
