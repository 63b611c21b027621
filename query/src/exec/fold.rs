//! Early aggregation, as a combiner does it: merges equal rows into one with their total weight.
//!
//! That changes no solution, and only spares the later steps some work. So it may pass its rows on at any time, and
//! does so when it runs short of memory.

use super::operator::Operator;
use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::memory::Reservation;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink, too_many};
use crate::rows::flow::Flow;
use crate::rows::row_set::RowSet;

/// It holds no more than this part of the queries' memory, and no more than this many bytes.
const PARTS_OF_MEMORY: usize = 16;
const MAX_BYTES: usize = 64 << 20;

pub(crate) struct FoldExec<'a> {
    live: &'a VarSet,
    /// Whether later steps ignore how often a row occurs, so that no weights are kept.
    as_set: bool,
    /// The live variables that the rows have columns for.
    vars: Vec<Var>,
    rows: RowSet,
    /// By row, unless `as_set`.
    weights: Vec<u64>,
    memory: Reservation<'a>,
    most_bytes: usize,
}

impl<'a> FoldExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, as_set: bool, live: &'a VarSet) -> Self {
        let memory = context.memory.reservation();
        let most_bytes = MAX_BYTES.min(context.options.memory / PARTS_OF_MEMORY);
        Self { live, as_set, vars: Vec::new(), rows: RowSet::new(0), weights: Vec::new(), memory, most_bytes }
    }
}

impl Operator for FoldExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let vars = Vec::from_iter(self.live.iter().filter(|var| !batch.column(*var).is_empty()));
        // Batches from different branches of a union may have different columns, and the set has one width.
        if vars != self.vars {
            self.finish(out)?;
            self.rows = RowSet::new(vars.len());
            self.vars = vars;
        }
        let numbers = self.rows.number_rows(&batch, &self.vars);
        if !self.as_set {
            self.weights.resize(self.rows.len(), 0);
            for (row, number) in numbers.into_iter().enumerate() {
                let weight = &mut self.weights[number as usize];
                *weight = weight.checked_add(batch.weight(row)).ok_or_else(too_many)?;
            }
        }
        let bytes = self.rows.bytes() + self.weights.capacity() * size_of::<u64>();
        if bytes > self.most_bytes || self.memory.resize(bytes).is_err() { self.finish(out) } else { Ok(()) }
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        let rows = std::mem::replace(&mut self.rows, RowSet::new(self.vars.len()));
        let weights = std::mem::take(&mut self.weights);
        for start in (0..rows.len()).step_by(BATCH_ROWS) {
            let numbers = start..rows.len().min(start + BATCH_ROWS);
            let mut batch = rows.batch(numbers.clone(), &self.vars);
            // For a set there are no weights, and an empty list makes them all 1.
            batch.set_weights(weights.get(numbers).unwrap_or_default().to_vec());
            out(batch)?;
        }
        Ok(self.memory.resize(0)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rows::flow::into_result;
    use crate::testing::{
        ModelRow, TestStore, any_rows, batch_of, deduplicated, expanded, first_vars, for_all, in_order, output_of,
    };

    #[test]
    fn combining_changes_no_solution_even_without_the_memory_to_hold_any() {
        let mut store = TestStore::new();
        let live = first_vars(2);
        for memory in [1 << 20, 0] {
            store.options.memory = memory;
            let context = store.context();
            for_all((any_rows(2, 3, 30), 1..8_usize), |(rows, batch_rows)| {
                let output = |as_set| in_order(output_of(FoldExec::new(&context, as_set, &live), &rows, batch_rows, 2));
                assert_eq!(output(false), in_order(expanded(&rows)));
                assert_eq!(deduplicated(output(true)), deduplicated(in_order(expanded(&rows))));
            });
        }
    }

    #[test]
    fn equal_rows_become_one_with_their_total_weight() {
        let store = TestStore::new();
        let context = store.context();
        let live = first_vars(1);
        let mut fold = FoldExec::new(&context, false, &live);
        let mut weights = Vec::new();
        let out = &mut |batch: Batch| {
            weights.extend((0..batch.len()).map(|row| batch.weight(row)));
            Ok(())
        };
        let batch = batch_of(&[7, 8, 7].map(|term| ModelRow { terms: vec![Some(term)], weight: 2 }));
        into_result(fold.push(batch, out).and_then(|()| fold.finish(out))).unwrap();
        assert_eq!(weights, [4, 2]);
    }
}
