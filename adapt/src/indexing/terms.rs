//! Builds and patches an index that has some rows for each distinct term at one end of a predicate.

use std::sync::Arc;

use tropism_query::End;
use tropism_storage::{Row, RowChange, Run, Snapshot, TermId};

use super::sorted::sorted_set;
use crate::kind::{Advance, BuildError, Effort, Inputs, PATCH_EFFORT, Patched, sample_rows};

/// A term's rows can be found only from its text.
pub(crate) const SWEPT: BuildError = BuildError::Unsuitable("one of its terms has left the dictionary");

/// Appends the keys that an encoded term is filed under.
pub(crate) type TermCoder<'a> = &'a mut dyn FnMut(&str, &mut Vec<u64>);

/// Some of the end's terms, encoded.
pub(crate) fn sample_terms(end: End, snapshot: &Snapshot, inputs: &Inputs) -> Result<Vec<String>, BuildError> {
    let Some(table) = inputs.table(end.predicate) else { return Ok(Vec::new()) };
    let mut terms = Vec::from_iter(sample_rows(table.by(end.side))?.into_iter().map(|row| row.key));
    terms.dedup();
    let mut reader = snapshot.term_reader();
    reader.fetch(terms.iter().copied())?;
    terms.into_iter().map(|term| Ok(reader.get(term)?.to_owned())).collect()
}

/// A run with a row of key and term for each key of each of the end's terms.
pub(crate) fn build_run(
    end: End,
    snapshot: &Snapshot,
    inputs: &Inputs,
    effort: &mut Effort,
    coder: TermCoder<'_>,
) -> Result<Arc<Run>, BuildError> {
    let base = inputs.table(end.predicate).ok_or(BuildError::Unsuitable("its predicate has no quads"))?.by(end.side);
    let mut sorter = snapshot.run_sorter(effort.memory);
    let mut keys = Vec::new();
    for index in 0..base.blocks() {
        let block = base.block(index)?;
        // A reader keeps its recent blocks alive, so each block's terms get a new one. It asks other nodes for theirs.
        let mut reader = snapshot.term_reader();
        reader.fetch(block.keys().iter().copied())?;
        // A term whose rows span two blocks is filed twice, and the sorter drops the repeats.
        for &term in block.keys() {
            coder(reader.get(term)?, &mut keys);
            effort.spend(1 + keys.len())?;
            sorter.extend(keys.drain(..).map(|key| Row::pair(TermId::from_bits(key), term)))?;
        }
    }
    sorter.finish(|rows| effort.spend(rows))
}

/// The run with the rows of the terms that have come to the end, and without those of the terms that have left it.
pub(crate) fn patch_run(
    run: &Arc<Run>,
    end: End,
    advance: &Advance<'_>,
    effort: &mut Effort,
    coder: TermCoder<'_>,
) -> Result<Patched<Arc<Run>>, BuildError> {
    let delta = advance.delta(effort)?;
    let terms = sorted_set(delta.at(end).map(|change| change.row.key));
    effort.spend(2 * terms.len())?;
    let mut reader = advance.to.term_reader();
    reader.fetch(terms.iter().copied())?;
    let mut changes = Vec::new();
    let mut keys = Vec::new();
    for term in terms {
        let present = delta.new.has(end, term)?;
        if present != delta.old.has(end, term)? {
            coder(reader.find(term)?.ok_or(SWEPT)?, &mut keys);
            effort.spend(PATCH_EFFORT * keys.len())?;
            changes
                .extend(keys.drain(..).map(|key| RowChange { row: Row::pair(TermId::from_bits(key), term), present }));
        }
    }
    patched(run, changes)
}

/// The run after `changes`, which may repeat and be in any order.
pub(crate) fn patched(run: &Arc<Run>, mut changes: Vec<RowChange>) -> Result<Patched<Arc<Run>>, BuildError> {
    changes.sort_unstable();
    changes.dedup();
    let table = run.apply(&mut changes)?;
    Ok(Patched { table, changed_rows: changes.len() as u64 })
}
