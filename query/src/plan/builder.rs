//! A pipeline under construction, and what is known of the rows at its end.

use super::conditions::{Clause, ConstantBinding};
use super::filter_pushdown::PendingFilters;
use super::locality::{Pin, RouteSearch};
use super::physical::{Op, Plan, Step};
use crate::algebra::{Expression, LogicalNode, QuadPattern, Var, VarOrTerm, VarSet};

/// The share of rows that a filter is taken to keep.
pub(super) const FILTER_SELECTIVITY: f64 = 0.3;

/// An input of a join that an index will narrow to about so many rows.
#[derive(Clone, Copy)]
pub(super) struct IndexedInput<'a> {
    pub node: &'a LogicalNode,
    pub rows: f64,
}

#[derive(Default)]
pub(super) struct PlanBuilder<'a> {
    pub plan: Plan<'a>,
    /// The logical operator that steps are being added for.
    pub operator: Option<&'a LogicalNode>,
    /// About how many rows there are.
    pub rows: f64,
    /// The variables that every row binds.
    pub certain: VarSet,
    /// The variables that some row may bind.
    pub possible: VarSet,
    /// The variable that was bound last, and so changes most often from one row to the next.
    pub latest: Option<Var>,
    /// The variables that stand for constants: the outer ones inside `EXISTS`, and the graph inside `GRAPH ?g`.
    pub fixed: VarSet,
    pub constants: Vec<ConstantBinding>,
    /// The variable of the enclosing `GRAPH ?g`.
    pub graph: Option<Var>,
    pub pending: PendingFilters<'a>,
    /// What the filters that these rows will meet imply.
    pub implied: Vec<Clause<'a>>,
    /// The variables that an index has narrowed to about what their filters will keep.
    pub narrowed: VarSet,
    pub indexed: Vec<IndexedInput<'a>>,
    /// How many rows are wanted, if a `LIMIT` ends the pipeline then.
    pub limit: Option<u64>,
    /// Whether the input is still just the seed row, so that a step may treat what it gets as a whole sequence.
    pub at_start: bool,
    /// Whether nothing depends on how often a row occurs.
    pub as_set: bool,
    /// Whether the rows go to a grouping or a `DISTINCT` that wants them all, in any order.
    pub feeds_aggregation: bool,
    /// In a cluster, the shards that the rows belong to.
    pub pin: Option<Pin>,
    /// In a cluster, the terms that replicas lead to from the pin.
    pub routes: RouteSearch,
    /// In a cluster, whether a small query's part has been kept on the coordinator, and so all parts within it.
    pub stays_here: bool,
}

impl<'a> PlanBuilder<'a> {
    /// A pipeline whose input is the seed row.
    pub(super) fn start(as_set: bool) -> Self {
        Self { rows: 1.0, at_start: true, as_set, ..Self::default() }
    }

    /// A pipeline that takes this one's rows as its input. The pending filters stay with this one.
    pub(super) fn branch(&self) -> Self {
        Self {
            operator: self.operator,
            rows: self.rows,
            certain: self.certain.clone(),
            possible: self.possible.clone(),
            latest: self.latest,
            fixed: self.fixed.clone(),
            constants: self.constants.clone(),
            indexed: self.indexed.clone(),
            graph: self.graph,
            as_set: self.as_set,
            pin: self.pin,
            routes: self.routes.clone(),
            ..Self::default()
        }
    }

    /// A copy of a pipeline that has no steps yet, for another way to plan it.
    pub(super) fn restart(&self) -> Self {
        Self { at_start: self.at_start, feeds_aggregation: self.feeds_aggregation, ..self.branch() }
    }

    /// Whether the input is just a seed row that binds nothing.
    pub(super) fn is_untouched(&self) -> bool {
        self.at_start && self.possible.is_empty() && self.graph.is_none()
    }

    /// Whether feeding these rows to the node's steps gives their join with it.
    pub(super) fn can_feed(&self, node: &LogicalNode) -> bool {
        let changes_meaning = node.hazards.intersects(&(&self.possible - &self.fixed));
        // A volatile node must be evaluated once, and not once for each row.
        !changes_meaning && (self.at_start || !node.volatile)
    }

    /// Whether this is a constant, or a variable that rows may bind.
    pub(super) fn may_be_bound(&self, item: VarOrTerm) -> bool {
        item.var().is_none_or(|var| self.possible.contains(var))
    }

    /// The pattern with a constant in the place of each variable that has just one term.
    pub(super) fn resolve(&self, quad: &QuadPattern) -> QuadPattern {
        let resolve = |item: VarOrTerm| {
            let binding = self.constants.iter().find(|binding| item == VarOrTerm::Var(binding.var));
            binding.map_or(item, |binding| VarOrTerm::Term(binding.term))
        };
        QuadPattern { ends: quad.ends.map(resolve), predicate: resolve(quad.predicate), graph: quad.graph.map(resolve) }
    }

    /// Adds a step, which is expected to make [`Self::rows`] rows.
    pub(super) fn push(&mut self, op: Op<'a>) {
        self.push_for(self.operator, op);
    }

    /// Adds a step for another operator than the current one.
    pub(super) fn push_for(&mut self, operator: Option<&'a LogicalNode>, op: Op<'a>) {
        if let Op::Seed { var, .. } | Op::Expand { var, .. } | Op::Cells { var, .. } = op {
            self.latest = Some(var);
        }
        self.plan.steps.push(Step::new(op, self.rows, operator));
        self.at_start = false;
    }

    /// Adds the step that tests one of `operator`'s conditions.
    pub(super) fn push_filter(&mut self, operator: Option<&'a LogicalNode>, condition: &'a Expression) {
        if !condition.mentioned.intersects(&self.narrowed) {
            self.rows *= FILTER_SELECTIVITY;
        }
        self.push_for(operator, Op::Filter(condition));
    }

    /// Records that every row binds `vars` from here on.
    pub(super) fn bind(&mut self, vars: impl IntoIterator<Item = Var>) {
        for var in vars {
            self.certain.insert(var);
            self.possible.insert(var);
        }
    }

    /// Records that the rows have been joined with the solutions of `node`.
    pub(super) fn bind_as(&mut self, node: &LogicalNode) {
        self.certain |= &node.certain;
        self.possible |= &node.possible;
    }

    /// Triple patterns bind the graph of `GRAPH ?g` as they go. Anything else needs it bound beforehand.
    pub(super) fn ensure_graph_is_bound(&mut self) {
        if let Some(graph) = self.graph
            && !self.certain.contains(graph)
        {
            self.push(Op::NamedGraph(VarOrTerm::Var(graph)));
            self.bind([graph]);
        }
    }

    /// Drops the rows of other shards as soon as the pin is bound.
    pub(super) fn apply_pin(&mut self) {
        if let Some(pin) = &mut self.pin
            && let VarOrTerm::Var(var) = pin.item
            && !pin.is_applied
            && self.certain.contains(var)
        {
            pin.is_applied = true;
            let shards = pin.shards;
            self.push(Op::Owned { var, shards });
        }
    }

    /// Applies the pin and the pending filters that have become ready, other than those that need a subplan.
    pub(super) fn apply_cheap_filters(&mut self) {
        self.apply_pin();
        for filter in self.pending.take_ready_and_cheap(&self.certain) {
            self.push_filter(filter.operator, filter.condition);
        }
    }
}
