//! What every operator implements.

use tropism_storage::TermId;

use crate::algebra::Var;
use crate::context::Context;
use crate::error::Result;
use crate::plan::Plan;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;

/// One step of a running plan. It is pushed batches, and pushes its own to `out`.
///
/// An operator that multiplies rows passes each full batch on before it makes the next. It returns at once whatever
/// error `out` returns, since that is how a failure or a satisfied `LIMIT` stops the steps before it.
pub(crate) trait Operator {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow;

    /// Called after the last batch, for an operator that holds rows back.
    fn finish(&mut self, _out: Sink<'_>) -> Flow {
        Ok(())
    }
}

/// A variable that stands for a constant throughout one run of a plan, as in a correlated subquery.
#[derive(Clone, Copy)]
pub(crate) struct Parameter {
    pub var: Var,
    pub term: TermId,
}

/// The one row that a plan starts from. It binds just the parameters.
pub(crate) fn initial_row(parameters: &[Parameter]) -> Batch {
    let mut row = Batch::with_len(1);
    for parameter in parameters {
        row.set(parameter.var, vec![parameter.term]);
    }
    row
}

/// Passes every solution of a plan to a sink. An operator is handed this to run a plan of its own, since the code that
/// runs plans is built on the operators.
pub(crate) type RunPlan = for<'a> fn(&'a Plan<'a>, &'a Context<'a>, &[Parameter], Sink<'_>) -> Result<()>;
