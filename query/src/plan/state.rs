//! A pipeline under construction, and what is known of the rows at its end.

use tropism_storage::TermId;

use super::spread::{Pin, Reach};
use super::{Op, Plan, Step};
use crate::algebra::{Expression, LogicalNode, QuadPattern, Var, VarOrTerm, VarSet};

#[derive(Default)]
pub(super) struct State<'a> {
    pub plan: Plan<'a>,
    pub pin: Option<Pin>,
    pub reach: Reach,
    pub certain: VarSet,
    pub possible: VarSet,
    /// The variable that was bound last, and so changes most often from one row to the next.
    pub latest: Option<Var>,
    /// The variables that stand for constants: the outer ones inside `EXISTS`, and the graph inside `GRAPH ?g`.
    pub fixed: VarSet,
    /// The variables that have the same term in every row.
    pub known: Vec<(Var, TermId)>,
    pub rows: f64,
    /// Whether the input is still just the seed row, so that a step may treat what it gets as a whole sequence.
    pub at_start: bool,
    /// Whether nothing depends on how often a row occurs.
    pub as_set: bool,
    /// Whether the rows go to a grouping or a `DISTINCT` that wants them all, in any order.
    pub is_summed_up: bool,
    /// The variable of the enclosing `GRAPH ?g`.
    pub graph: Option<Var>,
    /// Filters that wait for their variables.
    pub pending: Vec<PendingFilter<'a>>,
    /// The logical operator that steps are being added for.
    pub operator: Option<&'a LogicalNode>,
}

/// A condition that waits for its variables to be bound.
#[derive(Clone)]
pub(super) struct PendingFilter<'a> {
    pub condition: &'a Expression,
    pub needs: VarSet,
    /// The logical operator that has the condition.
    pub operator: Option<&'a LogicalNode>,
}

impl<'a> State<'a> {
    pub(super) fn start(as_set: bool) -> Self {
        Self { rows: 1.0, at_start: true, as_set, ..Self::default() }
    }

    /// Whether the input is just a seed row that binds nothing.
    pub(super) fn is_untouched(&self) -> bool {
        self.at_start && self.possible.is_empty() && self.graph.is_none()
    }

    pub(super) fn push(&mut self, op: Op<'a>) {
        if let Op::Seed { var, .. } | Op::Expand { var, .. } | Op::Cells { var, .. } = op {
            self.latest = Some(var);
        }
        self.plan.steps.push(Step::new(op, self.rows, self.operator));
        self.at_start = false;
    }

    pub(super) fn bind(&mut self, vars: impl IntoIterator<Item = Var>) {
        for var in vars {
            self.certain.insert(var);
            self.possible.insert(var);
        }
    }

    pub(super) fn learn(&mut self, node: &LogicalNode) {
        self.certain |= &node.certain;
        self.possible |= &node.possible;
    }

    /// The state of a pipeline that takes this one's rows as its input.
    pub(super) fn branch(&self) -> Self {
        Self {
            certain: self.certain.clone(),
            possible: self.possible.clone(),
            latest: self.latest,
            fixed: self.fixed.clone(),
            known: self.known.clone(),
            rows: self.rows,
            as_set: self.as_set,
            graph: self.graph,
            operator: self.operator,
            pin: self.pin,
            reach: self.reach.clone(),
            ..Self::default()
        }
    }

    /// The pattern with the known variables as the constants that they are.
    pub(super) fn resolve(&self, quad: &QuadPattern) -> QuadPattern {
        let resolve = |item: VarOrTerm| {
            self.known
                .iter()
                .find(|(var, _)| item == VarOrTerm::Var(*var))
                .map_or(item, |(_, term)| VarOrTerm::Term(*term))
        };
        QuadPattern { ends: quad.ends.map(resolve), predicate: resolve(quad.predicate), graph: quad.graph.map(resolve) }
    }

    /// Whether feeding these rows to the node's steps gives their join with it.
    pub(super) fn can_feed(&self, node: &LogicalNode) -> bool {
        !node.hazards.intersects(&(&self.possible - &self.fixed)) && (self.at_start || !node.volatile)
    }

    /// Triple patterns bind the graph of `GRAPH ?g` as they go. Anything else needs it bound beforehand.
    pub(super) fn settle_graph(&mut self) {
        if let Some(graph) = self.graph.filter(|graph| !self.certain.contains(*graph)) {
            self.push(Op::NamedGraph(VarOrTerm::Var(graph)));
            self.bind([graph]);
        }
    }
}
