//! A set of terms from an index or a scan, as an input of a join.

use super::builder::PlanBuilder;
use super::physical::{Constraint, Evidence, Op};
use super::planning::Planning;
use crate::algebra::{LogicalNode, Var};

/// A set that has the variable's term in every solution of a join.
pub(super) struct TermSet<'a> {
    pub var: Var,
    pub constraint: Constraint,
    pub purpose: SetPurpose<'a>,
}

pub(super) enum SetPurpose<'a> {
    /// It stands in for this path, so it must be applied.
    Path(&'a LogicalNode),
    /// It only spares rows to the filters on `tested`.
    Candidates { tested: Vec<Var> },
}

impl<'a> TermSet<'a> {
    /// The rows that it makes of each row that leaves its variable unbound.
    pub(super) fn fanout(&self) -> f64 {
        self.constraint.set.len() as f64
    }

    /// Whether an index has found it for a filter on all of `vars`.
    pub(super) fn is_from_index_for(&self, vars: &[Var]) -> bool {
        let SetPurpose::Candidates { tested } = &self.purpose else { return false };
        matches!(self.constraint.evidence, Evidence::Indexes(_)) && vars.iter().all(|var| tested.contains(var))
    }

    /// Tells the estimates that the set has taken most of what its filters would.
    pub(super) fn narrow(&self, builder: &mut PlanBuilder<'a>) {
        if let SetPurpose::Candidates { tested } = &self.purpose {
            builder.narrowed.extend(tested.iter().copied());
        }
    }

    /// Adds the step that binds the variable to its terms, or that tests a variable which every row binds.
    pub(super) fn add_step(self, planning: &mut Planning<'a>, builder: &mut PlanBuilder<'a>) {
        self.narrow(builder);
        planning.report.used.extend(self.constraint.evidence.derived_ids());
        let var = self.var;
        if builder.certain.contains(var) {
            builder.push(Op::Member { var, sets: vec![self.constraint] });
        } else {
            builder.rows *= self.fanout();
            builder.push(Op::Seed { var, sets: vec![self.constraint] });
            builder.bind([var]);
        }
    }
}
