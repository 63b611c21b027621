//! What the planners of one query share.

use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;

use super::physical::Plan;
use crate::algebra::{LogicalNode, VarOrTerm, Variables};
use crate::context::Context;
use crate::derived::{PlanPart, QueryReport, Rewrite, Search, TimedSearch};

/// Adaptation is told of no more searches of one query.
const MAX_SEARCHES: usize = 32;

pub(super) struct Planning<'a> {
    pub context: &'a Context<'a>,
    /// The query's variables, and those that planning has added.
    pub variables: Variables,
    /// What adaptation will be told of the query.
    pub report: QueryReport,
    /// Set while a top-k weighs a walk.
    pub listing_cap: Option<ListingCap>,
    searches: Vec<PlannedSearch<'a>>,
}

/// A bound on the cost of listing an index's candidates.
pub(super) struct ListingCap {
    pub most: f64,
    /// Whether it has kept a list from being made.
    pub was_reached: bool,
}

struct PlannedSearch<'a> {
    search: Search,
    /// The subtree whose time an index would shorten.
    operator: &'a LogicalNode,
}

/// How long the report's lists were at one moment, so that what a discarded plan added can be taken back.
#[derive(Clone, Copy)]
pub(super) struct ReportMark {
    patterns: usize,
    used: usize,
    searches: usize,
}

impl<'a> Planning<'a> {
    pub(super) fn new(context: &'a Context<'a>, variables: Variables) -> Self {
        Self { context, variables, report: QueryReport::default(), listing_cap: None, searches: Vec::new() }
    }

    pub(super) fn is_adapting(&self) -> bool {
        self.context.options.derived.is_some()
    }

    /// See [`crate::Rewriter::is_forced`].
    pub(super) fn is_forced(&self) -> bool {
        self.context.options.derived.as_ref().is_some_and(|rewriter| rewriter.is_forced())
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

    /// Whether candidates may be listed at this cost.
    pub(super) fn may_list(&mut self, cost: f64) -> bool {
        let Some(cap) = &mut self.listing_cap else { return true };
        cap.was_reached |= cost > cap.most;
        cost <= cap.most
    }

    pub(super) fn report_search(&mut self, search: Search, operator: Option<&'a LogicalNode>) {
        let is_new = self.searches.iter().all(|earlier| earlier.search != search);
        if let Some(operator) = operator
            && is_new
            && self.searches.len() < MAX_SEARCHES
        {
            self.searches.push(PlannedSearch { search, operator });
        }
    }

    pub(super) fn mark(&self) -> ReportMark {
        ReportMark { patterns: self.report.patterns.len(), used: self.report.used.len(), searches: self.searches.len() }
    }

    /// For a plan that is kept, and that repeats joins which have been reported.
    pub(super) fn forget_patterns_since(&mut self, mark: ReportMark) {
        self.report.patterns.truncate(mark.patterns);
    }

    pub(super) fn forget_since(&mut self, mark: ReportMark) {
        self.forget_patterns_since(mark);
        self.report.used.truncate(mark.used);
        self.searches.truncate(mark.searches);
    }

    /// The report, with the times that `plan` has taken so far.
    pub(super) fn into_report(mut self, plan: &Plan<'_>) -> QueryReport {
        self.report.used.sort_unstable();
        self.report.used.dedup();
        for PlannedSearch { search, operator } in self.searches {
            let subtree = operator.walk().map(std::ptr::from_ref).collect();
            self.report.searches.push(TimedSearch { search, seconds: nanos_within(plan, &subtree) as f64 / 1e9 });
        }
        self.report
    }
}

/// The time of the steps that were planned for some logical operators.
fn nanos_within(plan: &Plan<'_>, operators: &HashSet<*const LogicalNode>) -> u64 {
    let mut nanos = 0;
    for step in &plan.steps {
        // A step's time includes that of its subplans.
        if step.planned_for.is_some_and(|node| operators.contains(&std::ptr::from_ref(node))) {
            nanos += step.nanos.load(Relaxed);
        } else {
            nanos += step.op.subplans().iter().map(|subplan| nanos_within(subplan, operators)).sum::<u64>();
        }
    }
    nanos
}
