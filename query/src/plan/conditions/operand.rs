//! A part of a condition, with its variables traced to where they are bound.

use std::cell::Cell;

use tropism_storage::{Side, TermId};

use crate::algebra::{Expr, LogicalNode, LogicalOp, QuadPattern, Var, VarOrTerm, VarSet};
use crate::context::Context;
use crate::expr::constant::evaluate_constant;
use crate::value::Value;

/// Each `BIND` can double what its successors expand to, so only so many variables are traced for one filter.
const MAX_TRACED: u32 = 1024;

/// A variable that has the same term in every row.
#[derive(Clone, Copy)]
pub(in crate::plan) struct ConstantBinding {
    pub var: Var,
    pub term: TermId,
}

/// What the analysis of one filter shares.
pub(super) struct Tracer<'t> {
    context: &'t Context<'t>,
    /// What the filter is applied to.
    pub pattern: &'t LogicalNode,
    /// The variables that the rows may bind before they reach the filter's pattern.
    outer: &'t VarSet,
    /// Those of them that the filter sees, and whose terms are known.
    constants: &'t [ConstantBinding],
    traced: Cell<u32>,
}

/// An expression that is evaluated on the solutions of `input`.
#[derive(Clone, Copy)]
pub(super) struct Operand<'t> {
    pub expr: &'t Expr,
    input: &'t LogicalNode,
    tracer: &'t Tracer<'t>,
}

/// Why a variable has the term that it has, in every solution that binds it.
enum VarOrigin<'t> {
    Term(TermId),
    Bind { expr: &'t Expr, input: &'t LogicalNode },
}

impl<'t> Tracer<'t> {
    pub(super) fn new(
        context: &'t Context<'t>,
        pattern: &'t LogicalNode,
        outer: &'t VarSet,
        constants: &'t [ConstantBinding],
    ) -> Self {
        Self { context, pattern, outer, constants, traced: Cell::new(0) }
    }

    fn trace(&self, var: Var, input: &'t LogicalNode) -> Option<VarOrigin<'t>> {
        self.traced.set(self.traced.get().saturating_add(1));
        if self.traced.get() > MAX_TRACED {
            return None;
        }
        self.origin(var, input, self.outer.contains(var))
    }

    /// If `is_shared`, something beside `node` may bind the variable too. Where a `BIND` fails, the term would then be
    /// that other one's.
    fn origin(&self, var: Var, node: &'t LogicalNode, is_shared: bool) -> Option<VarOrigin<'t>> {
        if !node.possible.contains(var) {
            return None;
        }
        match &node.op {
            LogicalOp::Quad(quad) => self.sole_object(quad, var).map(VarOrigin::Term),
            LogicalOp::Values(values) => {
                let [row] = &values.rows[..] else { return None };
                let term = row[values.vars.iter().position(|other| *other == var)?];
                (!term.is_none()).then_some(VarOrigin::Term(term))
            }
            LogicalOp::Join(inputs) => {
                let is_shared = is_shared || inputs.iter().filter(|input| input.possible.contains(var)).count() > 1;
                inputs.iter().find_map(|input| self.origin(var, input, is_shared))
            }
            LogicalOp::Bind { inner, var: target, expression } if *target == var => {
                let is_plain = !expression.volatile && expression.exists.is_empty();
                let is_sole = !is_shared && !inner.possible.contains(var);
                (is_plain && is_sole).then_some(VarOrigin::Bind { expr: &expression.tree, input: inner })
            }
            LogicalOp::Optional { left, right, .. } => {
                self.origin(var, left, is_shared || right.possible.contains(var))
            }
            LogicalOp::Bind { inner, .. } | LogicalOp::Filter { inner, .. } | LogicalOp::Minus { left: inner, .. } => {
                self.origin(var, inner, is_shared)
            }
            _ => None,
        }
    }

    /// The term of `var` in `<subject> <predicate> ?var`, if the store has just one such quad.
    fn sole_object(&self, quad: &QuadPattern, var: Var) -> Option<TermId> {
        let snapshot = self.context.snapshot;
        let subject = quad.ends[0].term()?;
        if quad.ends[1] != VarOrTerm::Var(var) || !snapshot.held().owns(subject) {
            return None;
        }
        let mut objects = Vec::new();
        // A read that fails here fails again in the plan, which reports it.
        let has_several = snapshot.table(quad.predicate.term()?)?.by(Side::Subject).any(subject, |row| {
            objects.push(row.value);
            Ok(objects.len() > 1)
        });
        if has_several.ok()? { None } else { objects.pop() }
    }
}

impl<'t> Operand<'t> {
    /// A variable that a `BIND` defines gives way to that expression.
    pub(super) fn new(mut expr: &'t Expr, mut input: &'t LogicalNode, tracer: &'t Tracer<'t>) -> Self {
        while let Expr::Var(var) = expr
            && let Some(VarOrigin::Bind { expr: bound, input: below }) = tracer.trace(*var, input)
        {
            expr = bound;
            input = below;
        }
        Self { expr, input, tracer }
    }

    /// One of its own operands.
    pub(super) fn part(self, expr: &'t Expr) -> Self {
        Self::new(expr, self.input, self.tracer)
    }

    /// The variable that it is, if its input can bind that.
    pub(super) fn variable(self) -> Option<Var> {
        match self.expr {
            Expr::Var(var) if self.input.possible.contains(*var) => Some(*var),
            _ => None,
        }
    }

    /// Its value, if that is the same in every row and no error.
    pub(super) fn constant(self) -> Option<Value<'static>> {
        let context = self.tracer.context;
        let mut bindings = Vec::new();
        for var in self.expr.vars().iter() {
            let term = match self.tracer.trace(var, self.input) {
                Some(VarOrigin::Term(term)) => term,
                Some(VarOrigin::Bind { expr, input }) => {
                    context.intern_value(&Self { expr, input, ..self }.constant()?).ok()?
                }
                None => self.outer_constant(var)?,
            };
            bindings.push((var, term));
        }
        evaluate_constant(self.expr, &bindings, context).ok()?
    }

    fn outer_constant(self, var: Var) -> Option<TermId> {
        // Only the filter itself sees those, and not a `BIND` within its pattern.
        let binding = self.tracer.constants.iter().find(|binding| binding.var == var)?;
        std::ptr::eq(self.input, self.tracer.pattern).then_some(binding.term)
    }
}
