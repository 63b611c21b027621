//! The output of an operator that extends each input row in any number of ways.

use tropism_storage::TermId;

use super::batch::{BATCH_ROWS, Batch, Sink};
use super::flow::Flow;
use crate::algebra::{Var, VarOrTerm, VarSet};

/// Output rows that extend the rows of one input batch with terms for `N` positions of a pattern.
pub(crate) struct Extension<'a, const N: usize> {
    input: &'a Batch,
    /// The variable at each position, if it is one that later steps need.
    targets: [Option<Var>; N],
    live: &'a VarSet,
    /// For each output row, the input row that it extends.
    parents: Vec<u32>,
    columns: [Vec<TermId>; N],
    weights: Vec<u64>,
}

impl<'a, const N: usize> Extension<'a, N> {
    pub(crate) fn new(input: &'a Batch, items: [VarOrTerm; N], live: &'a VarSet) -> Self {
        let targets = items.map(|item| item.var().filter(|var| live.contains(*var)));
        Self { input, targets, live, parents: Vec::new(), columns: [const { Vec::new() }; N], weights: Vec::new() }
    }

    /// Adds a row, and passes the rows on if they fill a batch.
    #[inline]
    pub(crate) fn push(&mut self, parent: usize, terms: [TermId; N], weight: u64, out: Sink<'_>) -> Flow {
        self.parents.push(parent as u32);
        self.columns.iter_mut().zip(terms).for_each(|(column, term)| column.push(term));
        self.weights.push(weight);
        if self.parents.len() == BATCH_ROWS { self.flush(out) } else { Ok(()) }
    }

    /// Passes on the rows so far. An operator calls it once more after its last row.
    pub(crate) fn flush(&mut self, out: Sink<'_>) -> Flow {
        let mut batch = self.input.gather(&self.parents, self.live);
        for (column, target) in self.columns.iter_mut().zip(self.targets) {
            if let Some(var) = target {
                batch.set(var, column.clone());
            }
            column.clear();
        }
        // A batch whose weights are all 1 keeps no column for them.
        if self.weights.iter().any(|weight| *weight != 1) {
            batch.scale(self.weights.clone())?;
        }
        self.parents.clear();
        self.weights.clear();
        out(batch)
    }
}
