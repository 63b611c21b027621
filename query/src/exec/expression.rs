//! `FILTER` and `BIND`.

use tropism_storage::TermId;

use super::operator::Operator;
use crate::algebra::{Expression, Var, VarSet};
use crate::context::Context;
use crate::expr::evaluator::{Evaluator, ResultUse};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;

/// A volatile expression gets each solution in a row of its own.
fn rows_for(volatile: bool, batch: Batch, visit: Sink<'_>) -> Flow {
    if volatile { batch.expand_weights(visit) } else { visit(batch) }
}

pub(crate) struct FilterExec<'a> {
    evaluator: Evaluator<'a>,
    volatile: bool,
    live: &'a VarSet,
}

impl<'a> FilterExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, expression: &'a Expression, live: &'a VarSet) -> Self {
        Self {
            evaluator: Evaluator::new(context, &expression.tree, ResultUse::Condition),
            volatile: expression.volatile,
            live,
        }
    }
}

impl Operator for FilterExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        rows_for(self.volatile, batch, &mut |batch| {
            // An error drops the row, as false does.
            let outcomes = (0..).zip(self.evaluator.evaluate(&batch)?);
            let kept: Vec<u32> =
                outcomes.filter(|(_, outcome)| *outcome == TermId::boolean(true)).map(|(row, _)| row).collect();
            out(batch.select(&kept, self.live))
        })
    }
}

pub(crate) struct BindExec<'a> {
    var: Var,
    evaluator: Evaluator<'a>,
    volatile: bool,
    live: &'a VarSet,
}

impl<'a> BindExec<'a> {
    pub(crate) fn new(
        context: &'a Context<'a>,
        var: Var,
        expression: &'a Expression,
        is_summed: bool,
        live: &'a VarSet,
    ) -> Self {
        let result_use = if is_summed { ResultUse::Summand } else { ResultUse::Term };
        Self {
            var,
            evaluator: Evaluator::new(context, &expression.tree, result_use),
            volatile: expression.volatile,
            live,
        }
    }
}

impl Operator for BindExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        rows_for(self.volatile, batch, &mut |batch| {
            let terms = self.evaluator.evaluate(&batch)?;
            out(unify(batch, self.var, terms, self.live))
        })
    }
}

/// Binds one variable to the terms of another.
pub(crate) struct CopyExec<'a> {
    pub from: Var,
    pub to: Var,
    pub live: &'a VarSet,
}

impl Operator for CopyExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let terms = (0..batch.len()).map(|row| batch.get(self.from, row)).collect();
        out(unify(batch, self.to, terms, self.live))
    }
}

/// Binds `var` to one of `terms` in each row, and drops the rows that bind it to something else.
fn unify(mut batch: Batch, var: Var, mut terms: Vec<TermId>, live: &VarSet) -> Batch {
    let mut kept = batch.positions();
    if !batch.column(var).is_empty() {
        kept.retain(|row| {
            let term = &mut terms[*row as usize];
            let bound = batch.get(var, *row as usize);
            // An error binds nothing, and leaves what the row had.
            if term.is_none() {
                *term = bound;
            }
            bound.is_none() || bound == *term
        });
    }
    batch.set(var, terms);
    batch.select(&kept, live)
}
