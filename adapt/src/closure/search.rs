//! Breadth-first search along a step, in the tables of one version.

use std::sync::Arc;

use foldhash::HashSet;
use tropism_query::{End, GraphScope, RepeatedStep};
use tropism_storage::{Run, Side, TermId};

use crate::indexing::sorted_set;
use crate::kind::{BuildError, Effort, Inputs};

/// A term that has been reached is in a hash set and in a list, each of which may be half empty.
const BYTES_PER_TERM: usize = 36;

/// Reads one predicate from one side, if that has any quad.
///
/// It goes through the block cache each time. A cursor would keep every block alive, beyond the cache's budget.
struct EdgeReader(Option<Arc<Run>>);

impl EdgeReader {
    fn new(end: End, inputs: &Inputs) -> Self {
        Self(inputs.table(end.predicate).map(|table| Arc::clone(table.by(end.side))))
    }

    /// Appends the terms that an edge in `graphs` leads to from `term`.
    fn follow(
        &self,
        term: TermId,
        graphs: GraphScope,
        found: &mut Vec<TermId>,
        effort: &mut Effort,
    ) -> Result<(), BuildError> {
        let Some(run) = &self.0 else { return Ok(()) };
        for index in run.blocks_of(term) {
            let block = run.block(index)?;
            let rows = block.rows_of(term);
            effort.spend(1 + rows.len())?;
            found.extend(rows.filter(|row| graphs.contains(block.graphs().at(*row))).map(|row| block.values()[row]));
        }
        effort.check_memory(size_of_val(&found[..]))
    }

    /// The least term after `previous` that has an edge, in any graph.
    fn key_after(&self, previous: TermId) -> Result<Option<TermId>, BuildError> {
        let Some(run) = &self.0 else { return Ok(None) };
        let later = TermId::from_bits(previous.bits() + 1)..=TermId::from_bits(u64::MAX);
        for index in run.blocks_between(&later) {
            let block = run.block(index)?;
            if let Some(position) = block.keys_between(&later).next() {
                return Ok(Some(block.keys()[position]));
            }
        }
        Ok(None)
    }
}

/// Takes a step from one of its sides.
pub(super) struct StepSearch {
    alternatives: Vec<Vec<EdgeReader>>,
    graphs: GraphScope,
}

impl StepSearch {
    pub(super) fn new(step: &RepeatedStep, from: Side, inputs: &Inputs) -> Self {
        let step = step.taken_from(from);
        let readers = |sequence: Vec<End>| sequence.into_iter().map(|end| EdgeReader::new(end, inputs)).collect();
        Self { alternatives: step.alternatives.into_iter().map(readers).collect(), graphs: step.graphs }
    }

    /// The least term after `previous` that a step may start from.
    pub(super) fn start_after(&self, previous: TermId) -> Result<Option<TermId>, BuildError> {
        let mut least = None;
        for first in self.alternatives.iter().filter_map(|sequence| sequence.first()) {
            least = least.into_iter().chain(first.key_after(previous)?).min();
        }
        Ok(least)
    }

    /// Appends the terms that one step leads to from `term`, perhaps with repeats.
    fn take(&self, term: TermId, found: &mut Vec<TermId>, effort: &mut Effort) -> Result<(), BuildError> {
        for sequence in &self.alternatives {
            if let [only] = &sequence[..] {
                only.follow(term, self.graphs, found, effort)?;
                continue;
            }
            let mut frontier = vec![term];
            for reader in sequence {
                let mut next = Vec::new();
                for term in frontier {
                    reader.follow(term, self.graphs, &mut next, effort)?;
                }
                frontier = sorted_set(next);
            }
            found.extend(frontier);
        }
        Ok(())
    }

    /// The terms that one step leads to from `term`, in order.
    pub(super) fn successors(&self, term: TermId, effort: &mut Effort) -> Result<Vec<TermId>, BuildError> {
        let mut found = Vec::new();
        self.take(term, &mut found, effort)?;
        Ok(sorted_set(found))
    }

    /// The terms that one step or more lead to from `start`, in order. If one of them is `goal`, others may be missing.
    pub(super) fn reach(
        &self,
        start: TermId,
        goal: Option<TermId>,
        effort: &mut Effort,
    ) -> Result<Vec<TermId>, BuildError> {
        let mut seen = HashSet::default();
        // The list is also the search's queue.
        let mut reached = Vec::new();
        let mut searched = 0;
        let mut found = Vec::new();
        let mut next = Some(start);
        while let Some(term) = next
            && !goal.is_some_and(|goal| seen.contains(&goal))
        {
            self.take(term, &mut found, effort)?;
            reached.extend(found.drain(..).filter(|term| seen.insert(*term)));
            effort.check_memory(reached.len() * BYTES_PER_TERM)?;
            next = reached.get(searched).copied();
            searched += 1;
        }
        Ok(sorted_set(reached))
    }
}
