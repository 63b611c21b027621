//! Connected triple patterns with constant predicates, bound one variable at a time.
//!
//! The patterns form a graph with a vertex per variable. The attribute indexes give each vertex a *domain*: the terms
//! that occur at all of its pattern ends. A variable is tested against its domain as soon as it is bound, so a row
//! that cannot satisfy the variable's other patterns goes no further, and some patterns need no other step at all.
//! `graph` builds that picture, `order` finds the cheapest order of variables, and this module writes the steps.

mod graph;
mod order;

use std::sync::Arc;

use graph::{Built, Graph, Role};
use order::{Binding, Link};
use tropism_storage::{IdSet, Side};

use super::planner::State;
use super::{Constraint, Op, Planner, Source};
use crate::Result;
use crate::algebra::{QuadPattern, Var};

impl<'a> Planner<'a> {
    /// `hints` are sets that later steps will confine variables to.
    pub(super) fn basic_pattern(
        &mut self,
        quads: &[QuadPattern],
        hints: &[(Var, Arc<IdSet>)],
        state: &mut State<'a>,
    ) -> Result<()> {
        let graph = match self.build_graph(quads, hints, state)? {
            Built::Graph(graph) => graph,
            Built::Empty(proof) => {
                state.rows = 0.0;
                self.add(Op::Empty(proof), state);
                return Ok(());
            }
        };
        let mut bound: Vec<bool> = graph.vertices.iter().map(|vertex| vertex.role == Role::Bound).collect();
        for (index, vertex) in graph.vertices.iter().enumerate().filter(|(index, _)| bound[*index]) {
            let sets = graph.filters(index, &[]);
            if !sets.is_empty() {
                self.add(Op::Member { var: vertex.var, sets }, state);
            }
        }
        for (index, edge) in graph.edges.iter().enumerate() {
            if !edge.absorbed && edge.vertices.iter().all(|vertex| vertex.is_none_or(|vertex| bound[vertex])) {
                self.add(
                    Op::Check { probe: graph.probe(Link { edge: index, from: Side::Subject }), value: edge.ends[1] },
                    state,
                );
            }
        }
        for binding in graph.order(state.rows, &bound, self.context)? {
            self.bind_vertex(&graph, binding, &mut bound, state)?;
        }

        // The rest drop few rows or none, so counting, which adds none, goes first, and the widest expansion last.
        let mut rest: Vec<(usize, Link)> = (0..bound.len())
            .filter(|vertex| !bound[*vertex])
            .flat_map(|vertex| graph.links(vertex, |other| bound[other]).map(move |link| (vertex, link)))
            .collect();
        let growth = |(vertex, link): &(usize, Link)| match graph.vertices[*vertex].role {
            Role::Lonely => 0.0,
            _ => graph.fanout(*link),
        };
        rest.sort_by(|a, b| growth(a).total_cmp(&growth(b)));
        for (vertex, link) in rest {
            if graph.vertices[vertex].role == Role::Lonely {
                self.add(Op::Count(graph.probe(link)), state);
            } else {
                let rows = state.rows * graph.fanout(link);
                self.bind_vertex(&graph, Binding { vertex, seed: false, rows }, &mut bound, state)?;
            }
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

    /// Adds a step, and reports the derived tables that it reads.
    fn add(&mut self, op: Op<'a>, state: &mut State<'a>) {
        let of_sets = |sets: &[Constraint]| sets.iter().filter_map(|set| set.source).collect::<Vec<Source>>();
        let sources = match &op {
            Op::Empty(source) => Vec::from_iter(*source),
            Op::Seed { sets, .. } | Op::Member { sets, .. } => of_sets(sets),
            Op::Expand { probes, sets, .. } => probes.iter().map(|probe| probe.source).chain(of_sets(sets)).collect(),
            Op::Check { probe, .. } | Op::Count(probe) => vec![probe.source],
            _ => Vec::new(),
        };
        self.report.used.extend(sources.iter().filter_map(|source| Some(source.derived?.0)));
        state.push(op);
    }
}
