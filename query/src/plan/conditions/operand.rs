//! A part of a condition, with its variables traced to where they are bound.

use std::cell::Cell;

use tropism_storage::{Shards, Side, TermId};

use crate::algebra::{Expr, LogicalNode, LogicalOp, Var, VarOrTerm, VarSet};
use crate::context::Context;
use crate::derived::End;
use crate::expr::constant::evaluate_constant;
use crate::value::Value;

/// The analysis of one filter looks at so many operands, and leaves the rest to the filter. Each `BIND` can double what
/// the later ones expand to, so the size of the query is no bound.
const MAX_STEPS: usize = 4096;
/// A constant counts as one more operand for so many bytes.
const BYTES_PER_STEP: usize = 64;
/// How many triple patterns a constant is followed through.
const MAX_HOPS: u32 = 2;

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
    steps_left: Cell<usize>,
}

/// An expression that is evaluated on the solutions of `input`.
#[derive(Clone, Copy)]
pub(super) struct Operand<'t> {
    pub expr: &'t Expr,
    input: &'t LogicalNode,
    pub tracer: &'t Tracer<'t>,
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
        Self { context, pattern, outer, constants, steps_left: Cell::new(MAX_STEPS) }
    }

    /// `None` once the analysis has had its steps.
    pub(super) fn spend(&self, steps: usize) -> Option<()> {
        let left = self.steps_left.get().checked_sub(steps);
        self.steps_left.set(left.unwrap_or(0));
        left.map(drop)
    }

    pub(super) fn id_of(&self, value: &Value<'_>) -> Option<TermId> {
        self.context.intern_value(value).ok()
    }

    fn trace(&self, var: Var, input: &'t LogicalNode) -> Option<VarOrigin<'t>> {
        self.spend(1)?;
        self.origin(var, input, self.outer.contains(var))
    }

    /// If `is_shared`, something beside `node` may bind the variable too. Where a `BIND` fails, the term would then be
    /// that other one's.
    fn origin(&self, var: Var, node: &'t LogicalNode, is_shared: bool) -> Option<VarOrigin<'t>> {
        if !node.possible.contains(var) {
            return None;
        }
        match &node.op {
            LogicalOp::Quad(_) => self.sole_term(var, std::slice::from_ref(node), MAX_HOPS).map(VarOrigin::Term),
            LogicalOp::Values(values) => {
                let [row] = &values.rows[..] else { return None };
                let term = row[values.vars.iter().position(|other| *other == var)?];
                (!term.is_none()).then_some(VarOrigin::Term(term))
            }
            LogicalOp::Join(inputs) => {
                let is_shared = is_shared || inputs.iter().filter(|input| input.possible.contains(var)).count() > 1;
                let mut others = inputs.iter().filter(|input| !matches!(input.op, LogicalOp::Quad(_)));
                let known = others.find_map(|input| self.origin(var, input, is_shared));
                known.or_else(|| self.sole_term(var, inputs, MAX_HOPS).map(VarOrigin::Term))
            }
            LogicalOp::Bind { inner, var: target, expression } if *target == var => {
                let is_plain = !expression.volatile && expression.exists.is_empty();
                let is_sole = !is_shared && !inner.possible.contains(var);
                (is_plain && is_sole).then_some(VarOrigin::Bind { expr: &expression.tree, input: inner })
            }
            LogicalOp::Optional { left, right, .. } => {
                self.origin(var, left, is_shared || right.possible.contains(var))
            }
            LogicalOp::Graph { inner, name, .. } => self.origin(var, inner, is_shared || *name == var),
            LogicalOp::Bind { inner, .. } | LogicalOp::Filter { inner, .. } | LogicalOp::Minus { left: inner, .. } => {
                self.origin(var, inner, is_shared)
            }
            _ => None,
        }
    }

    /// The one term that a triple pattern among a join's `inputs` allows for `var`, as `:paris :lat ?var` does.
    fn sole_term(&self, var: Var, inputs: &'t [LogicalNode], hops: u32) -> Option<TermId> {
        let hops = hops.checked_sub(1)?;
        let known = |other: Var| {
            let mut listed = inputs.iter().filter(|input| matches!(input.op, LogicalOp::Values(_)));
            match listed.find_map(|input| self.origin(other, input, true)) {
                Some(VarOrigin::Term(term)) => Some(term),
                _ => self.sole_term(other, inputs, hops),
            }
        };
        inputs.iter().find_map(|input| {
            let LogicalOp::Quad(quad) = &input.op else { return None };
            let from = Side::BOTH.into_iter().find(|side| quad.ends[side.other() as usize] == VarOrTerm::Var(var))?;
            self.spend(1)?;
            let key = match quad.ends[from as usize] {
                VarOrTerm::Term(term) => term,
                VarOrTerm::Var(other) => known(other)?,
            };
            self.sole_value(End { predicate: quad.predicate.term()?, side: from }, key)
        })
    }

    /// The term across from `key`, if the whole store has just one quad with that at `end`.
    fn sole_value(&self, end: End, key: TermId) -> Option<TermId> {
        let snapshot = self.context.snapshot;
        if snapshot.held() != Shards::ALL && !(end.side == Side::Subject && snapshot.held().owns(key)) {
            return None;
        }
        let mut values = Vec::new();
        // A read that fails here fails again in the plan, which reports it.
        let has_several = snapshot.table(end.predicate)?.by(end.side).any(key, |row| {
            values.push(row.value);
            Ok(values.len() > 1)
        });
        if has_several.ok()? { None } else { values.pop() }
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

    /// Whether it is a variable that every solution of its input has as the subject of a triple.
    pub(super) fn is_subject(self) -> bool {
        let Expr::Var(var) = *self.expr else { return false };
        let parts = self.input.required_parts();
        let has_it = |part: &&LogicalNode| matches!(part.op, LogicalOp::Quad(quad) if quad.ends[0].var() == Some(var));
        self.tracer.spend(parts.len()).is_some() && parts.iter().any(has_it)
    }

    /// Its value, if that is the same in every row and no error.
    pub(super) fn constant(self) -> Option<Value<'static>> {
        let context = self.tracer.context;
        let mut size = 0;
        self.tracer.spend(1)?;
        self.expr.visit(&mut |_| size += 1);
        self.tracer.spend(size - 1)?;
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
        let value = evaluate_constant(self.expr, &bindings, context).ok()??;
        let bytes = match &value {
            Value::Text(text, _) | Value::Iri(text) | Value::Typed { value: text, .. } => text.len(),
            _ => 0,
        };
        self.tracer.spend(bytes / BYTES_PER_STEP).map(|()| value)
    }

    fn outer_constant(self, var: Var) -> Option<TermId> {
        // Only the filter itself sees those, and not a `BIND` within its pattern.
        let binding = self.tracer.constants.iter().find(|binding| binding.var == var)?;
        std::ptr::eq(self.input, self.tracer.pattern).then_some(binding.term)
    }
}
