//! What the planners of one query share.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use foldhash::HashSet;

use super::builder::PlanBuilder;
use super::join_orders::JoinOrders;
use super::physical::{Op, Plan, StoredPart};
use crate::algebra::{LogicalNode, VarOrTerm, Variables};
use crate::context::Context;
use crate::derived::{PlanPart, QueryReport, Rewrite, Search, TimedSearch};

/// Adaptation is told of no more searches of one query.
const MAX_SEARCHES: usize = 32;
/// A scan that costs more, in about nanoseconds, is no part of a small query.
const MAX_SMALL_SCAN: f64 = 1e6;
/// So many subqueries of one query are planned a second time. Nested ones would otherwise double the work each.
const MAX_REPLANS: usize = 16;

pub(super) struct Planning<'a> {
    pub context: &'a Context<'a>,
    /// The query's variables, and those that planning has added.
    pub variables: Variables,
    /// What adaptation will be told of the query.
    pub report: QueryReport,
    /// Set while a top-k weighs a walk.
    pub listing_cap: Option<ListingCap>,
    /// The subtrees whose solutions views have.
    pub stored: Vec<StoredPart<'a>>,
    /// The join orders of the query's template.
    pub join_orders: Option<&'a JoinOrders>,
    /// The ids of the derived tables that the planner has weighed.
    pub offered: RefCell<Vec<u64>>,
    /// Set if the query is given up unless it is small.
    pub must_be_small: bool,
    /// Whether such a query has been found to need a long scan.
    pub is_large: bool,
    replans: usize,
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
    /// What the planner's scans for it have taken.
    scanned: Duration,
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
        Self {
            context,
            variables,
            report: QueryReport::default(),
            listing_cap: None,
            stored: Vec::new(),
            join_orders: None,
            offered: RefCell::default(),
            must_be_small: false,
            is_large: false,
            replans: 0,
            searches: Vec::new(),
        }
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
        let Some(rewriter) = &self.context.options.derived else { return Vec::new() };
        let rewrites = rewriter.rewrites(self.context.snapshot, part);
        self.offered.borrow_mut().extend(rewrites.iter().filter_map(Rewrite::table_id));
        rewrites
    }

    /// Starts a pipeline with the solutions of `node`, and returns whether a view has them.
    pub(super) fn try_stored(&mut self, node: &'a LogicalNode, builder: &mut PlanBuilder<'a>) -> bool {
        let part = self.stored.iter().find(|part| std::ptr::eq(part.node, node));
        // Bindings from outside could change the solutions.
        let Some(part) = part.filter(|_| builder.is_untouched()) else { return false };
        self.report.used.push(part.table.id);
        builder.rows = part.rows.len() as f64;
        builder.push_for(Some(node), Op::Stored(Box::new(part.clone())));
        builder.bind_as(node);
        true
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
            self.searches.push(PlannedSearch { search, operator, scanned: Duration::ZERO });
        }
    }

    /// Whether the base tables or the dictionary may be scanned for candidates at this cost.
    pub(super) fn may_scan(&mut self, cost: f64) -> bool {
        self.is_large |= self.must_be_small && cost > MAX_SMALL_SCAN;
        !self.is_large
    }

    /// The most that candidates may cost to list. Unlike an index, a scan knows their number only once it has begun.
    pub(super) fn most_listing_cost(&self) -> f64 {
        self.listing_cap.as_ref().map_or(f64::INFINITY, |cap| cap.most)
    }

    /// Credits the searches of a filter with the time of a scan that an index would spare.
    pub(super) fn report_scan(&mut self, operator: Option<&LogicalNode>, time: Duration) {
        let is_own = |search: &&mut PlannedSearch<'_>| operator.is_some_and(|own| std::ptr::eq(own, search.operator));
        self.searches.iter_mut().filter(is_own).for_each(|search| search.scanned += time);
    }

    /// Counts one more subquery that is planned a second time, unless there have been enough.
    pub(super) fn may_replan(&mut self) -> bool {
        self.replans += 1;
        self.replans <= MAX_REPLANS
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
        for PlannedSearch { search, operator, scanned } in self.searches {
            let seconds = seconds_within(plan, operator) + scanned.as_secs_f64();
            self.report.searches.push(TimedSearch { search, seconds });
        }
        self.report
    }
}

/// The time of the steps that were planned for a subtree.
pub(crate) fn seconds_within(plan: &Plan<'_>, subtree: &LogicalNode) -> f64 {
    nanos_within(plan, &subtree.walk().map(std::ptr::from_ref).collect()) as f64 / 1e9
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
