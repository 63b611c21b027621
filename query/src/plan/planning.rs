//! What the planners of one query share.

use crate::algebra::{VarOrTerm, Variables};
use crate::context::Context;
use crate::derived::{PlanPart, QueryReport, Rewrite};

pub(super) struct Planning<'a> {
    pub context: &'a Context<'a>,
    /// The query's variables, and those that planning has added.
    pub variables: Variables,
    /// What adaptation will be told of the query.
    pub report: QueryReport,
}

impl<'a> Planning<'a> {
    pub(super) fn new(context: &'a Context<'a>, variables: Variables) -> Self {
        Self { context, variables, report: QueryReport::default() }
    }

    pub(super) fn is_adapting(&self) -> bool {
        self.context.options.derived.is_some()
    }

    /// The other ways to compute `part`. This is all that the planner knows of derived tables.
    pub(super) fn rewrites(&self, part: PlanPart<'_>) -> Vec<Rewrite> {
        match &self.context.options.derived {
            Some(rewriter) => rewriter.rewrites(self.context.snapshot, part),
            None => Vec::new(),
        }
    }

    /// Whether this is a variable that the query mentions just once, so that only the number of its terms can matter.
    pub(super) fn is_unread(&self, item: VarOrTerm) -> bool {
        item.var().is_some_and(|var| self.variables.is_used_once(var))
    }
}
