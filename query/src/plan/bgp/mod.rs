//! Connected triple patterns with constant predicates, bound one variable at a time.
//!
//! The patterns form a graph with a vertex per variable. The attribute indexes give each vertex a *domain*: the terms
//! that occur at all of its pattern ends. A variable is tested against its domain as soon as it is bound, so a row
//! that cannot satisfy the variable's other patterns goes no further, and some patterns need no other step at all.
//! `graph` and `domain` build that picture, `order` finds the cheapest order of variables, and this module writes the
//! steps. Where adaptation offers precomputed joins, a `chain` of them is another way through it, and the cheaper way is taken.

mod chain;
mod domain;
mod graph;
mod order;

use std::sync::Arc;

use chain::Chain;
use graph::{Graph, Role};
use order::{Binding, FOLD, Link, Partial, ROW};
use tropism_storage::{IdSet, Side};

use super::state::State;
use super::{Constraint, Op, Origin, Planner, Source};
use crate::Result;
use crate::algebra::{QuadPattern, Var};
use crate::derived::{PlanPart, Rewrite};

/// About what it costs to lay a pattern out. A chain that costs less is taken with no comparison.
const PLANNING: f64 = 20_000.0;
/// Adaptation is not told of larger patterns.
const MOST_REPORTED: usize = 32;

/// Sets that later steps will confine variables to.
type Hints<'h> = &'h [(Var, Arc<IdSet>)];

/// How to match patterns in their predicates' tables.
enum Layout {
    Empty(Origin),
    Ordered { graph: Graph, bindings: Vec<Binding>, outcome: Outcome },
}

/// What a way through some patterns costs, and the rows that it hands on after its folds.
#[derive(Clone, Copy, Default)]
struct Outcome {
    cost: f64,
    rows: f64,
}

impl Layout {
    fn outcome(&self) -> Outcome {
        if let Self::Ordered { outcome, .. } = self { *outcome } else { Outcome::default() }
    }
}

impl Graph {
    fn given(&self) -> Vec<bool> {
        self.vertices.iter().map(|vertex| vertex.role == Role::Bound).collect()
    }

    /// The patterns that lead to the vertices outside the core. They drop few rows or none, so counting, which adds
    /// none, goes first, and the widest expansion last.
    fn fringe(&self) -> Vec<(usize, Link, f64)> {
        let is_inner = |vertex: usize| matches!(self.vertices[vertex].role, Role::Bound | Role::Core);
        let growth =
            |vertex: usize, link| if self.vertices[vertex].role == Role::Lonely { 0.0 } else { self.fanout(link) };
        let mut fringe: Vec<(usize, Link, f64)> = (0..self.vertices.len())
            .filter(|vertex| !is_inner(*vertex))
            .flat_map(|vertex| self.links(vertex, is_inner).map(move |link| (vertex, link, growth(vertex, link))))
            .collect();
        fringe.sort_by(|a, b| a.2.total_cmp(&b.2));
        fringe
    }
}

impl<'a> Planner<'a> {
    pub(super) fn basic_pattern(
        &mut self,
        quads: &[QuadPattern],
        hints: Hints<'_>,
        state: &mut State<'a>,
    ) -> Result<()> {
        let Some(graph) = self.graph_of(quads, state)? else {
            return self.add_layout(Layout::Empty(Origin::Query), state);
        };
        let tables = self.context.options.derived.as_deref().filter(|_| (2..=MOST_REPORTED).contains(&quads.len()));
        let mut precomputed = Vec::new();
        if let Some(rewriter) = tables {
            let join = graph.join_graph();
            for rewrite in rewriter.rewrites(self.context.snapshot, PlanPart::Join(&join)) {
                if let Rewrite::Precomputed(stored) = rewrite {
                    precomputed.push(stored);
                }
            }
            self.report.patterns.push(join.pattern);
        }
        let folds = state.is_summed_up && state.plan.can_fold();
        let Some(chain) = graph.chain(state.rows, folds, precomputed)? else {
            let layout = self.lay_out(graph, hints, state, folds.then_some(1.0))?;
            return self.add_layout(layout, state);
        };
        let rest = self.lay_out_rest(quads, &graph, &chain, hints, state)?;
        // Two ways hand on as many rows, unless one folds more of them.
        let total = |Outcome { cost, rows }| cost + if folds { rows * FOLD } else { 0.0 };
        let cost = total(chain.followed_by(rest.as_ref().map(Layout::outcome)));
        let is_unbeatable = chain.is_reduced && rest.is_none() && hints.is_empty();
        if cost > PLANNING && !is_unbeatable && !tables.is_some_and(|tables| tables.is_forced()) {
            let layout = self.lay_out(graph, hints, state, folds.then_some(1.0))?;
            if total(layout.outcome()) < cost {
                return self.add_layout(layout, state);
            }
        }
        for (op, rows) in chain.steps {
            state.rows = rows;
            self.add_binding(op, state)?;
        }
        rest.into_iter().try_for_each(|rest| self.add_layout(rest, state))?;
        let before = state.rows;
        chain.last_steps.into_iter().try_for_each(|(op, growth)| {
            state.rows = before * growth;
            self.add_binding(op, state)
        })
    }

    /// If the plan folds, `unfolded` is the share of the state's rows that it has left so far.
    fn lay_out(&self, mut graph: Graph, hints: Hints<'_>, state: &State<'a>, unfolded: Option<f64>) -> Result<Layout> {
        if let Some(proof) = self.confine(&mut graph, hints, state.as_set)? {
            return Ok(Layout::Empty(proof));
        }
        let start = Partial { rows: state.rows, unfolded: unfolded.unwrap_or(1.0), ..Partial::default() };
        let Partial { bindings, rows, unfolded, mut cost } = graph.order(start, unfolded.is_some(), self.context)?;
        let mut rows = bindings.last().map_or(rows, |binding| binding.rows) * unfolded;
        for (_, link, growth) in graph.fringe() {
            cost += rows * (graph.probe_cost(link) + growth * ROW);
            rows *= growth.max(1.0);
        }
        Ok(Layout::Ordered { graph, bindings, outcome: Outcome { cost, rows } })
    }

    /// The patterns that a chain leaves, if it leaves any.
    fn lay_out_rest(
        &self,
        quads: &[QuadPattern],
        graph: &Graph,
        chain: &Chain<'a>,
        hints: Hints<'_>,
        state: &State<'a>,
    ) -> Result<Option<Layout>> {
        let rest: Vec<QuadPattern> =
            quads.iter().zip(&chain.done).filter(|(_, done)| !**done).map(|(quad, _)| *quad).collect();
        if rest.is_empty() {
            return Ok(None);
        }
        let mut after = state.branch();
        after.rows = chain.rows;
        after.pending = state.pending.clone();
        after.bind(graph.vertices.iter().zip(&chain.bound).filter(|(_, bound)| **bound).map(|(vertex, _)| vertex.var));
        self.graph_of(&rest, &after)?
            .map_or(Ok(Layout::Empty(Origin::Query)), |graph| self.lay_out(graph, hints, &after, chain.unfolded))
            .map(Some)
    }

    fn add_layout(&mut self, layout: Layout, state: &mut State<'a>) -> Result<()> {
        let (graph, bindings) = match layout {
            Layout::Ordered { graph, bindings, .. } => (graph, bindings),
            Layout::Empty(proof) => {
                state.rows = 0.0;
                self.add(Op::Empty(proof), state);
                return Ok(());
            }
        };
        let mut bound = graph.given();
        for (index, vertex) in graph.vertices.iter().enumerate().filter(|(index, _)| bound[*index]) {
            let sets = graph.filters(index, &[]);
            if !sets.is_empty() {
                self.add(Op::Member { var: vertex.var, sets }, state);
            }
        }
        for (index, edge) in graph.edges.iter().enumerate() {
            if !edge.absorbed && edge.vertices.iter().all(|vertex| vertex.is_none_or(|vertex| bound[vertex])) {
                // A key that stays the same for many rows keeps its block in the processor's cache.
                let is_object_steadier = edge.ends[1].var().is_some() && edge.ends[0].var() == state.latest;
                let from = if is_object_steadier { Side::Object } else { Side::Subject };
                let probe = graph.probe(Link { edge: index, from });
                let value = edge.ends[from.other() as usize];
                self.add(Op::Check { probe, value }, state);
            }
        }
        let (mut counts, leaves): (Vec<_>, Vec<_>) =
            graph.fringe().into_iter().partition(|(vertex, ..)| graph.vertices[*vertex].role == Role::Lonely);
        for at in 0..=bindings.len() {
            // A pattern is counted where the rows are fewest.
            if bindings[at..].iter().all(|later| later.rows > state.rows) {
                let from = |link: &Link| graph.edges[link.edge].vertices[link.from as usize];
                for (_, link, _) in counts.extract_if(.., |(_, link, _)| from(link).is_none_or(|from| bound[from])) {
                    self.add(Op::Count(graph.probe(link)), state);
                }
            }
            bindings.get(at).map_or(Ok(()), |binding| self.bind_vertex(&graph, *binding, &mut bound, state))?;
        }
        for (vertex, link, _) in leaves {
            let rows = state.rows * graph.fanout(link);
            self.bind_vertex(&graph, Binding { vertex, seed: false, rows }, &mut bound, state)?;
        }
        Ok(())
    }

    fn bind_vertex(
        &mut self,
        graph: &Graph,
        binding: Binding,
        bound: &mut [bool],
        state: &mut State<'a>,
    ) -> Result<()> {
        let vertex = &graph.vertices[binding.vertex];
        let mut links: Vec<Link> = graph.links(binding.vertex, |other| bound[other]).collect();
        links.sort_by(|a, b| graph.fanout(*a).total_cmp(&graph.fanout(*b)));
        if binding.seed {
            state.rows *= vertex.size;
            self.add(
                Op::Seed { var: vertex.var, sets: vertex.domain.iter().map(|set| set.constraint.clone()).collect() },
                state,
            );
            for link in links {
                state.rows = binding.rows;
                self.add(
                    Op::Check {
                        probe: graph.probe(link),
                        value: graph.edges[link.edge].ends[link.from.other() as usize],
                    },
                    state,
                );
            }
        } else {
            state.rows = binding.rows;
            let probes = links.iter().map(|link| graph.probe(*link)).collect();
            self.add(Op::Expand { var: vertex.var, probes, sets: graph.filters(binding.vertex, &links) }, state);
        }
        bound[binding.vertex] = true;
        state.bind([vertex.var]);
        self.apply_ready(state, false)
    }

    /// Adds a step of a chain, and the filters that were waiting for its variables.
    fn add_binding(&mut self, op: Op<'a>, state: &mut State<'a>) -> Result<()> {
        match &op {
            Op::Scan { read, .. } => state.bind(read.key.var().into_iter().chain([read.centre])),
            Op::Cells { var, .. } | Op::Expand { var, .. } => state.bind([*var]),
            _ => {}
        }
        self.add(op, state);
        self.apply_ready(state, false)
    }

    /// Adds a step, and reports the derived tables that it reads.
    fn add(&mut self, op: Op<'a>, state: &mut State<'a>) {
        let of_source = |source: &Source| source.derived.as_ref().map(|table| table.id);
        let of_origin = |origin: &Origin| if let Origin::Table(source) = origin { of_source(source) } else { None };
        let of_set = |set: &Constraint| of_origin(&set.origin);
        let used = &mut self.report.used;
        match &op {
            Op::Empty(proof) => used.extend(of_origin(proof)),
            Op::Seed { sets, .. } | Op::Member { sets, .. } => used.extend(sets.iter().filter_map(of_set)),
            Op::Expand { probes, sets, .. } => {
                used.extend(
                    probes.iter().filter_map(|probe| of_source(&probe.source)).chain(sets.iter().filter_map(of_set)),
                );
            }
            Op::Check { probe, .. } | Op::Count(probe) => used.extend(of_source(&probe.source)),
            Op::Scan { read, .. } => used.push(read.table.id),
            _ => {}
        }
        state.push(op);
    }
}
