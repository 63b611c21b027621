//! `FILTER` and `BIND`.

use tropism_storage::TermId;

use super::{Batch, Flow, Operator, Sink};
use crate::algebra::{Expression, Var, VarSet};
use crate::context::Context;
use crate::expr::Evaluator;

/// A volatile expression gets each solution in a row of its own.
fn rows_for(volatile: bool, batch: Batch, visit: Sink<'_>) -> Flow {
    if volatile { batch.unfold(visit) } else { visit(batch) }
}

pub(super) struct Filter<'a> {
    evaluator: Evaluator<'a>,
    volatile: bool,
    live: &'a VarSet,
}

impl<'a> Filter<'a> {
    pub(super) fn new(context: &'a Context<'a>, expression: &'a Expression, live: &'a VarSet) -> Self {
        Self { evaluator: Evaluator::new(context, expression, true), volatile: expression.volatile, live }
    }
}

impl Operator for Filter<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        rows_for(self.volatile, batch, &mut |batch| {
            let outcomes = (0..).zip(self.evaluator.evaluate(&batch)?);
            let kept: Vec<u32> =
                outcomes.filter(|(_, outcome)| *outcome == TermId::boolean(true)).map(|(row, _)| row).collect();
            out(batch.select(&kept, self.live))
        })
    }
}

pub(super) struct Bind<'a> {
    var: Var,
    evaluator: Evaluator<'a>,
    volatile: bool,
    live: &'a VarSet,
}

impl<'a> Bind<'a> {
    pub(super) fn new(context: &'a Context<'a>, var: Var, expression: &'a Expression, live: &'a VarSet) -> Self {
        Self { var, evaluator: Evaluator::new(context, expression, false), volatile: expression.volatile, live }
    }
}

impl Operator for Bind<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        rows_for(self.volatile, batch, &mut |batch| {
            let terms = self.evaluator.evaluate(&batch)?;
            out(unify(batch, self.var, terms, self.live))
        })
    }
}

pub(super) struct Copy<'a> {
    pub from: Var,
    pub to: Var,
    pub live: &'a VarSet,
}

impl Operator for Copy<'_> {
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
            if term.is_none() {
                *term = bound;
            }
            bound.is_none() || bound == *term
        });
    }
    batch.set(var, terms);
    batch.select(&kept, live)
}
