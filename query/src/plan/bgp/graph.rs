//! The query graph of a basic pattern: an edge for each triple pattern, and a vertex for each variable.

use std::sync::Arc;

use tropism_storage::{Side, Table, TermId};

use super::cost;
use crate::algebra::{QuadPattern, Var, VarOrTerm};
use crate::context::Context;
use crate::derived::{End, GraphScope, Incidence, JoinGraph, JoinPattern, PatternTerm, TableRef, TriplePattern, Usage};
use crate::error::Result;
use crate::plan::builder::{FILTER_SELECTIVITY, PlanBuilder};
use crate::plan::physical::{Constraint, Probe, TableAccess};
use crate::plan::planning::Planning;
use crate::scope::Scope;

#[derive(Default)]
pub(super) struct QueryGraph {
    pub edges: Vec<Edge>,
    pub vertices: Vec<Vertex>,
}

pub(super) struct Edge {
    pub predicate: TermId,
    /// The predicate's table, or a reduced copy of it.
    pub table: Arc<Table>,
    /// The derived table that `table` is, if it is a copy.
    pub derived: Option<TableRef>,
    /// The graphs to read, unless that is all that the table has.
    pub scope: Option<Scope>,
    /// The graphs to read, if a derived table could be over just those.
    pub graphs: Option<GraphScope>,
    pub ends: [VarOrTerm; 2],
    /// `None` at a constant.
    pub vertices: [Option<usize>; 2],
    /// [`Self::fanout`] of each side, once the domains are known.
    pub fanouts: [f64; 2],
    /// Whether a vertex's domain says all that the pattern does, so that it needs no step.
    pub is_absorbed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum VertexRole {
    /// The input binds it.
    Given,
    /// Its turn is for the search to decide.
    Searched,
    /// It has one pattern and no condition, so binding it drops no row.
    Leaf,
    /// A leaf that nothing reads, so its terms are counted and it is never bound.
    Counted,
}

pub(super) struct Vertex {
    pub var: Var,
    pub role: VertexRole,
    pub incidences: Vec<Incidence>,
    /// The sets that its terms must be in, the smallest first.
    pub domain: Vec<DomainSet>,
    /// About how many terms it can take.
    pub size: f64,
    /// Whether a pending filter waits for it.
    pub is_filtered: bool,
    /// The share of the rows that the filter is taken to keep, if there is one.
    pub kept: f64,
    /// Whether the query mentions it only in these patterns.
    pub is_private: bool,
}

pub(super) struct DomainSet {
    pub constraint: Constraint,
    /// The incidences at which each of its terms is known to have a match.
    pub covers: Vec<Incidence>,
    /// Whether it also leaves out terms that do have a match at all of those.
    pub is_stricter: bool,
}

/// An edge as a way from the term on one side to those on the other.
#[derive(Clone, Copy)]
pub(super) struct Traversal {
    pub edge: usize,
    pub from: Side,
}

/// The one edge of a vertex that is a leaf or is counted.
pub(super) struct FringeEdge {
    pub vertex: usize,
    pub traversal: Traversal,
    /// The rows that it makes of each row. Counting makes none.
    pub growth: f64,
}

impl Edge {
    /// An edge with no vertices yet, or `None` if no quad can match.
    fn of(quad: &QuadPattern, context: &Context<'_>) -> Result<Option<Self>> {
        let predicate = quad.predicate.term().unwrap_or_default();
        let Some(table) = context.snapshot.table(predicate) else { return Ok(None) };
        let scope = match quad.graph.and_then(VarOrTerm::term) {
            Some(graph) if context.has_named_graph(graph)? => Scope::One(graph),
            Some(_) => return Ok(None),
            None => context.default_graph.clone(),
        };
        let graphs = scope.as_graph_scope();
        // A table whose rows are all in one graph is in scope as a whole, or not at all.
        let scope = match table.by(Side::Subject).sole_graph() {
            Some(graph) if scope.contains(graph) => None,
            Some(_) => return Ok(None),
            None => Some(scope),
        };
        Ok(Some(Self {
            predicate,
            table: Arc::clone(table),
            derived: None,
            scope,
            graphs,
            ends: quad.ends,
            vertices: [None; 2],
            fanouts: [0.0; 2],
            is_absorbed: false,
        }))
    }

    pub(super) fn access(&self, side: Side) -> TableAccess {
        TableAccess { predicate: self.predicate, side, other: None, derived: self.derived.clone() }
    }

    /// The rows of a side's constant, or the average for one of its terms.
    pub(super) fn fanout(&self, side: Side) -> Result<f64> {
        Ok(match self.ends[side as usize] {
            VarOrTerm::Term(term) => self.table.by(side).count(term)? as f64,
            VarOrTerm::Var(_) => self.table.rows() as f64 / self.table.distinct(side).max(1) as f64,
        })
    }
}

impl Vertex {
    pub(super) fn is_on_fringe(&self) -> bool {
        matches!(self.role, VertexRole::Leaf | VertexRole::Counted)
    }
}

impl QueryGraph {
    /// The graph with no domains yet, or `None` if some pattern's predicate has no quad in scope.
    pub(super) fn of(quads: &[QuadPattern], planning: &Planning<'_>, input: &PlanBuilder<'_>) -> Result<Option<Self>> {
        let mut graph = Self::default();
        for (index, quad) in quads.iter().enumerate() {
            let Some(mut edge) = Edge::of(quad, planning.context)? else { return Ok(None) };
            for side in Side::BOTH {
                if let VarOrTerm::Var(var) = quad.ends[side as usize] {
                    let vertex = graph.find_or_add_vertex(var, input);
                    graph.vertices[vertex].incidences.push(Incidence { edge: index, side });
                    edge.vertices[side as usize] = Some(vertex);
                }
            }
            graph.edges.push(edge);
        }
        for vertex in &mut graph.vertices {
            if vertex.role == VertexRole::Searched && !vertex.is_filtered {
                vertex.is_private = planning.variables.is_used_only(vertex.var, vertex.incidences.len());
            }
        }
        Ok(Some(graph))
    }

    fn find_or_add_vertex(&mut self, var: Var, input: &PlanBuilder<'_>) -> usize {
        if let Some(index) = self.vertices.iter().position(|vertex| vertex.var == var) {
            return index;
        }
        let is_filtered = input.pending.waits_for(var);
        // A condition on several variables drops no row when just one of them is bound.
        let is_thinned = input.pending.waits_only_for(var, &input.certain) && !input.narrowed.contains(var);
        self.vertices.push(Vertex {
            var,
            role: if input.certain.contains(var) { VertexRole::Given } else { VertexRole::Searched },
            incidences: Vec::new(),
            domain: Vec::new(),
            size: 0.0,
            is_filtered,
            kept: if is_thinned { FILTER_SELECTIVITY } else { 1.0 },
            is_private: false,
        });
        self.vertices.len() - 1
    }

    /// The graph as adaptation sees it. Its variables are the vertices, in order.
    pub(super) fn join_graph(&self) -> JoinGraph {
        let triple = |edge: &Edge| {
            let term = |side: usize| match edge.vertices[side] {
                Some(vertex) => PatternTerm::Variable(vertex as u32),
                None => PatternTerm::Constant(edge.ends[side].term().unwrap_or_default()),
            };
            TriplePattern { predicate: edge.predicate, ends: [0, 1].map(term) }
        };
        let usage = |vertex: &Vertex| match vertex.role {
            VertexRole::Given => Usage::Given,
            _ if vertex.is_private => Usage::Private,
            _ => Usage::Read,
        };
        let scopes: Vec<_> = self.edges.iter().map(|edge| edge.graphs).collect();
        // The join as a whole has graphs only if all its edges read the same ones.
        let first = scopes.first().copied().flatten();
        let graphs = if scopes.iter().all(|scope| *scope == first) { first } else { None };
        let triples = self.edges.iter().map(triple).collect();
        let variables = self.vertices.iter().map(usage).collect();
        let incidences = self.vertices.iter().map(|vertex| vertex.incidences.clone()).collect();
        JoinGraph { pattern: JoinPattern { triples, variables, graphs }, scopes, incidences }
    }

    /// By vertex, whether the input binds it.
    pub(super) fn given(&self) -> Vec<bool> {
        self.vertices.iter().map(|vertex| vertex.role == VertexRole::Given).collect()
    }

    /// How many ends of edges are constants.
    pub(super) fn constants(&self) -> usize {
        self.edges.iter().flat_map(|edge| edge.vertices).filter(Option::is_none).count()
    }

    pub(super) fn end(&self, Incidence { edge, side }: Incidence) -> End {
        End { predicate: self.edges[edge].predicate, side }
    }

    /// The term or variable at the other end of an incidence's edge.
    pub(super) fn far_item(&self, Incidence { edge, side }: Incidence) -> VarOrTerm {
        self.edges[edge].ends[side.other() as usize]
    }

    /// The index of the vertex there, unless it is a constant.
    pub(super) fn far_index(&self, Incidence { edge, side }: Incidence) -> Option<usize> {
        self.edges[edge].vertices[side.other() as usize]
    }

    pub(super) fn far_vertex(&self, incidence: Incidence) -> Option<&Vertex> {
        self.far_index(incidence).map(|vertex| &self.vertices[vertex])
    }

    /// At most how many terms a vertex can take, by its tables alone.
    pub(super) fn most_terms(&self, vertex: usize) -> u64 {
        let incidences = self.vertices[vertex].incidences.iter();
        incidences.map(|Incidence { edge, side }| self.edges[*edge].table.distinct(*side)).min().unwrap_or_default()
    }

    /// The edges still to be applied that lead to `vertex` from a constant or a bound vertex.
    pub(super) fn traversals_to(
        &self,
        vertex: usize,
        is_bound: impl Fn(usize) -> bool,
    ) -> impl Iterator<Item = Traversal> {
        let incidences = self.vertices[vertex].incidences.iter();
        let traversals = incidences.map(|&Incidence { edge, side }| Traversal { edge, from: side.other() });
        traversals.filter(move |traversal| {
            !self.edges[traversal.edge].is_absorbed && self.start_of(*traversal).is_none_or(&is_bound)
        })
    }

    /// The index of the vertex that a traversal leaves, unless it leaves a constant.
    pub(super) fn start_of(&self, Traversal { edge, from }: Traversal) -> Option<usize> {
        self.edges[edge].vertices[from as usize]
    }

    /// The term or variable that a traversal arrives at.
    pub(super) fn target_of(&self, Traversal { edge, from }: Traversal) -> VarOrTerm {
        self.edges[edge].ends[from.other() as usize]
    }

    pub(super) fn fanout(&self, Traversal { edge, from }: Traversal) -> f64 {
        self.edges[edge].fanouts[from as usize]
    }

    pub(super) fn probe(&self, Traversal { edge, from }: Traversal) -> Probe {
        let edge = &self.edges[edge];
        let key = edge.ends[from as usize];
        Probe { table: edge.table.clone(), key, scope: edge.scope.clone(), access: edge.access(from) }
    }

    pub(super) fn probe_cost(&self, Traversal { edge, from }: Traversal) -> f64 {
        cost::lookup(self.edges[edge].table.by(from).blocks() as f64)
    }

    /// The sets to test a vertex against, when its terms come from `traversals`.
    pub(super) fn constraints(&self, vertex: usize, traversals: &[Traversal]) -> Vec<Constraint> {
        // A term that an edge has led to has a match in that edge, so a set that says no more is left out.
        let is_followed = |incidence: &Incidence| traversals.iter().any(|traversal| traversal.edge == incidence.edge);
        let sets = self.vertices[vertex].domain.iter();
        let useful = sets.filter(|set| set.is_stricter || !set.covers.iter().all(is_followed));
        useful.map(|set| set.constraint.clone()).collect()
    }

    /// The edges that lead out of the searched vertices. They drop few rows or none, so counting, which adds none, goes
    /// first, and the widest expansion last.
    pub(super) fn fringe(&self) -> Vec<FringeEdge> {
        let mut fringe = Vec::new();
        for (index, vertex) in self.vertices.iter().enumerate().filter(|(_, vertex)| vertex.is_on_fringe()) {
            for traversal in self.traversals_to(index, |other| !self.vertices[other].is_on_fringe()) {
                let growth = if vertex.role == VertexRole::Counted { 0.0 } else { self.fanout(traversal) };
                fringe.push(FringeEdge { vertex: index, traversal, growth });
            }
        }
        fringe.sort_by(|a, b| a.growth.total_cmp(&b.growth));
        fringe
    }
}
