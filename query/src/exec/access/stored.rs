//! Reads the solutions of a subquery from a view.

use crate::algebra::VarSet;
use crate::exec::operator::Operator;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;

pub(crate) struct StoredExec<'a> {
    pub rows: &'a Batch,
    pub live: &'a VarSet,
}

impl Operator for StoredExec<'_> {
    /// Its input is just the seed row.
    fn push(&mut self, _: Batch, out: Sink<'_>) -> Flow {
        self.rows.positions().chunks(BATCH_ROWS).try_for_each(|positions| out(self.rows.gather(positions, self.live)))
    }
}
