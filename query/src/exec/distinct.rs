//! `DISTINCT`, by a hash set of the rows seen. It passes each new row on at once.

use super::operator::Operator;
use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::memory::Reservation;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;
use crate::rows::row_set::RowSet;

pub(crate) struct DistinctExec<'a> {
    vars: &'a [Var],
    seen: RowSet,
    memory: Reservation<'a>,
    live: &'a VarSet,
}

impl<'a> DistinctExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, vars: &'a [Var], live: &'a VarSet) -> Self {
        Self { vars, seen: RowSet::new(vars.len()), memory: context.memory.reservation(), live }
    }
}

impl Operator for DistinctExec<'_> {
    fn push(&mut self, mut batch: Batch, out: Sink<'_>) -> Flow {
        let mut kept = batch.positions();
        let mut terms = Vec::new();
        kept.retain(|row| {
            batch.read_row(self.vars, *row as usize, &mut terms);
            self.seen.insert(&terms).is_new
        });
        self.memory.resize(self.seen.bytes())?;
        // A distinct row is one solution, however many it stood for.
        batch.set_weights(Vec::new());
        out(batch.select(&kept, self.live))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{TestStore, any_rows, deduplicated, expanded, first_vars, for_all, output_of};

    #[test]
    fn each_solution_is_passed_on_once_where_it_first_occurs() {
        let store = TestStore::new();
        let context = store.context();
        let live = first_vars(2);
        for_all((any_rows(2, 3, 30), 1..8_usize), |(rows, batch_rows)| {
            let distinct = DistinctExec::new(&context, &[Var(0), Var(1)], &live);
            assert_eq!(output_of(distinct, &rows, batch_rows, 2), deduplicated(expanded(&rows)));
        });
    }
}
