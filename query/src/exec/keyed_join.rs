//! The join with a subquery that is computed for the keys of each batch.
//!
//! The batch is the build side, so the subquery's solutions are never held. A key that comes in many batches is
//! computed for each, and estimates cannot always tell. So the ordinary hash join takes over once the keys have cost a
//! part of what that would.

use super::hash_join::JoinTable;
use super::operator::Operator;
use super::pipeline::Pipeline;
use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::plan::KeyedJoin;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;
use crate::rows::row_set::RowSet;

pub(crate) struct KeyedJoinExec<'a> {
    pub context: &'a Context<'a>,
    pub plan: &'a KeyedJoin<'a>,
    /// A grouping or a `DISTINCT` must start afresh for each batch.
    pub new_subquery: Box<dyn Fn() -> Pipeline<'a> + 'a>,
    pub hash_join: Pipeline<'a>,
    pub live: &'a VarSet,
}

impl Operator for KeyedJoinExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let KeyedJoin { keys, shared, most_rows, plans: [keyed, _] } = self.plan;
        if keyed.actual_rows() > *most_rows {
            return self.hash_join.push(batch, out);
        }
        let table = JoinTable::new(self.context, batch.clone(), keys.clone())?;
        let mut join = |solutions: Batch| table.join(&solutions, &solutions.positions(), shared, self.live, out);
        (self.new_subquery)().run(batch, &mut join)
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        Ok(self.hash_join.finish(out)?)
    }
}

/// Makes one row of each distinct key in a batch.
pub(crate) struct KeysExec<'a> {
    pub vars: &'a [Var],
}

impl Operator for KeysExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let mut keys = RowSet::new(self.vars.len());
        keys.number_rows(&batch, self.vars);
        out(keys.batch(0..keys.len(), self.vars))
    }
}
