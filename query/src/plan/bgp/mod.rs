//! The join-order optimizer for basic graph patterns: connected triple patterns with constant predicates.
//!
//! The patterns form a query `graph` with a vertex per variable, and are joined one variable at a time, as in a
//! worst-case optimal join. The attribute indexes give each vertex a `domain`: the terms that occur at all of its
//! pattern ends. A variable is tested against its domain as soon as it is bound, so a row that cannot satisfy the
//! variable's other patterns goes no further, and some patterns need no other step at all. `roles` sets aside the
//! vertices that can wait until last, `order` finds the order of the others that has the least `cost`, and `steps`
//! writes the plan.
//!
//! Where adaptation offers precomputed joins, a `chain` of them is another way through the graph, and the cheaper way
//! is taken.

mod chain;
mod cost;
mod domain;
mod graph;
mod order;
mod roles;
mod steps;

use super::builder::PlanBuilder;
use super::fold::can_fold;
use super::join_order::BasicPattern;
use super::physical::Evidence;
use super::planning::Planning;
use crate::algebra::QuadPattern;
use crate::derived::{PlanPart, PrecomputedJoin, Rewrite};
use crate::error::Result;
use chain::{ScanChain, find_chain};
use cost::{CostEstimate, FOLD};
use domain::assign_domains;
use graph::QueryGraph;
use order::{VertexOrder, cheapest_order};
use roles::assign_roles;
use steps::StepWriter;

/// About what it costs to find an order. A chain that costs less is taken with no comparison.
const PLANNING: f64 = 20_000.0;
/// Adaptation is not told of larger patterns.
const MAX_REPORTED: usize = 32;

/// How to match patterns in their predicates' tables.
enum TableJoin {
    Empty(Evidence),
    Ordered { graph: QueryGraph, order: VertexOrder },
}

impl TableJoin {
    fn estimate(&self) -> CostEstimate {
        match self {
            Self::Empty(_) => CostEstimate::default(),
            Self::Ordered { order, .. } => order.estimate,
        }
    }
}

/// Plans one basic graph pattern.
pub(super) struct JoinOptimizer<'o, 'a> {
    planning: &'o mut Planning<'a>,
    pattern: &'o BasicPattern,
}

impl<'o, 'a> JoinOptimizer<'o, 'a> {
    pub(super) fn new(planning: &'o mut Planning<'a>, pattern: &'o BasicPattern) -> Self {
        Self { planning, pattern }
    }

    /// Adds the steps that join the rows so far with the pattern's solutions.
    pub(super) fn add_steps(mut self, builder: &mut PlanBuilder<'a>) -> Result<()> {
        let Some(graph) = QueryGraph::of(&self.pattern.quads, self.planning, builder)? else {
            self.write(TableJoin::Empty(Evidence::Query), builder);
            return Ok(());
        };
        let precomputed = self.precomputed_joins(&graph);
        let folds = builder.feeds_aggregation && can_fold(&builder.plan);
        // No fold has merged any of the input's rows.
        let unfolded = folds.then_some(1.0);
        let Some(chain) = find_chain(&graph, builder.rows, unfolded, precomputed)? else {
            let join = self.table_join(graph, builder, unfolded)?;
            self.write(join, builder);
            return Ok(());
        };

        let rest = self.table_join_after(&chain, &graph, builder)?;
        // Two ways hand on as many rows, unless one folds more of them.
        let total = |CostEstimate { cost, rows }| cost + if folds { rows * FOLD } else { 0.0 };
        let chain_cost = total(chain.followed_by(rest.as_ref().map(TableJoin::estimate)));
        let is_unbeatable = chain.is_reduced && rest.is_none() && self.pattern.hints.is_empty();
        if chain_cost > PLANNING && !is_unbeatable && !self.planning.is_forced() {
            let join = self.table_join(graph, builder, unfolded)?;
            if total(join.estimate()) < chain_cost {
                self.write(join, builder);
                return Ok(());
            }
        }

        self.writer(builder).chain(chain.steps);
        if let Some(rest) = rest {
            self.write(rest, builder);
        }
        self.writer(builder).end_of_chain(chain.last_steps);
        let hints = &self.pattern.hints;
        self.writer(builder).required_sets(hints);
        Ok(())
    }

    /// Asks adaptation what it has stored of the join, and puts the join in the query's report.
    fn precomputed_joins(&mut self, graph: &QueryGraph) -> Vec<PrecomputedJoin> {
        let mut precomputed = Vec::new();
        if self.planning.is_adapting() && (2..=MAX_REPORTED).contains(&graph.edges.len()) {
            let join = graph.join_graph();
            for rewrite in self.planning.rewrites(PlanPart::Join(&join)) {
                if let Rewrite::Precomputed(stored) = rewrite {
                    precomputed.push(stored);
                }
            }
            self.planning.report.patterns.push(join.pattern);
        }
        precomputed
    }

    /// If the plan folds, `unfolded` is the share of the input's rows that folds have left so far.
    fn table_join(&self, mut graph: QueryGraph, input: &PlanBuilder<'a>, unfolded: Option<f64>) -> Result<TableJoin> {
        if let Some(evidence) = assign_domains(&mut graph, &self.pattern.hints, self.planning)? {
            return Ok(TableJoin::Empty(evidence));
        }
        assign_roles(&mut graph, &self.planning.variables, input.as_set);
        let order = cheapest_order(&graph, input.rows, unfolded, self.planning)?;
        Ok(TableJoin::Ordered { graph, order })
    }

    /// For the patterns that a chain leaves, if it leaves any.
    fn table_join_after(
        &self,
        chain: &ScanChain<'a>,
        graph: &QueryGraph,
        input: &PlanBuilder<'a>,
    ) -> Result<Option<TableJoin>> {
        let quads = self.pattern.quads.iter().zip(&chain.done);
        let rest: Vec<QuadPattern> = quads.filter(|(_, is_done)| !**is_done).map(|(quad, _)| *quad).collect();
        if rest.is_empty() {
            return Ok(None);
        }
        // The chain may yet lose the comparison, so its rows are described on a copy of the builder.
        let mut after = PlanBuilder { rows: chain.rows, pending: input.pending.clone(), ..input.branch() };
        let vertices = graph.vertices.iter().zip(&chain.bound);
        after.bind(vertices.filter(|(_, is_bound)| **is_bound).map(|(vertex, _)| vertex.var));
        Ok(Some(match QueryGraph::of(&rest, self.planning, &after)? {
            Some(graph) => self.table_join(graph, &after, chain.unfolded)?,
            None => TableJoin::Empty(Evidence::Query),
        }))
    }

    fn writer<'w>(&'w mut self, builder: &'w mut PlanBuilder<'a>) -> StepWriter<'w, 'a> {
        StepWriter { builder, used: &mut self.planning.report.used }
    }

    fn write(&mut self, join: TableJoin, builder: &mut PlanBuilder<'a>) {
        match join {
            TableJoin::Empty(evidence) => self.writer(builder).empty(evidence),
            TableJoin::Ordered { graph, order } => self.writer(builder).table_join(&graph, &order.bindings),
        }
    }
}
