//! The graph of a basic pattern: a table for each edge, and a vertex for each variable.

use std::sync::Arc;

use tropism_storage::{Side, Table, TermId};

use crate::algebra::{QuadPattern, Var, VarOrTerm};
use crate::derived::{End, GraphScope, Incidence, JoinGraph, JoinPattern, PatternTerm, TableRef, TriplePattern, Usage};
use crate::error::Result;
use crate::plan::state::State;
use crate::plan::{Constraint, Planner, Source};
use crate::scope::Scope;

#[derive(Default)]
pub(super) struct Graph {
    pub edges: Vec<Edge>,
    pub vertices: Vec<Vertex>,
}

pub(super) struct Edge {
    pub predicate: TermId,
    /// The predicate's table, or a reduced copy of it.
    pub table: Arc<Table>,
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
    /// Whether a vertex's domain says all that the pattern does.
    pub absorbed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// The input binds it.
    Bound,
    /// Its turn is for the search to decide.
    Core,
    /// It has one pattern and no condition, so binding it drops no row.
    Leaf,
    /// As a leaf, and nothing reads it.
    Lonely,
}

pub(super) struct Vertex {
    pub var: Var,
    pub role: Role,
    pub places: Vec<Incidence>,
    /// Smallest first.
    pub domain: Vec<DomainSet>,
    /// About how many terms it can take.
    pub size: f64,
    pub filtered: bool,
    /// Whether the query mentions it only in these patterns.
    pub private: bool,
}

pub(super) struct DomainSet {
    pub constraint: Constraint,
    /// The places at which each of its terms is known to occur.
    pub covers: Vec<Incidence>,
    /// Whether it leaves out terms that do occur at all of those places.
    pub is_more: bool,
}

impl Edge {
    pub(super) fn source(&self, side: Side) -> Source {
        Source { predicate: self.predicate, side, other: None, derived: self.derived.clone() }
    }

    /// The rows of a side's constant, or the average for one of its terms.
    pub(super) fn fanout(&self, side: Side) -> Result<f64> {
        Ok(match self.ends[side as usize] {
            VarOrTerm::Term(term) => self.table.by(side).count(term)? as f64,
            VarOrTerm::Var(_) => self.table.rows() as f64 / self.table.distinct(side).max(1) as f64,
        })
    }
}

impl Graph {
    fn vertex(&mut self, var: Var, place: Incidence, state: &State<'_>) -> usize {
        let index = self.vertices.iter().position(|vertex| vertex.var == var).unwrap_or_else(|| {
            let role = if state.certain.contains(var) { Role::Bound } else { Role::Core };
            let filtered = state.pending.iter().any(|filter| filter.needs.contains(var));
            self.vertices.push(Vertex {
                var,
                role,
                places: Vec::new(),
                domain: Vec::new(),
                size: 0.0,
                filtered,
                private: false,
            });
            self.vertices.len() - 1
        });
        self.vertices[index].places.push(place);
        index
    }

    pub(super) fn constants(&self) -> usize {
        self.edges.iter().flat_map(|edge| edge.vertices).filter(Option::is_none).count()
    }

    /// The graph as adaptation sees it. Its variables are the vertices, in order.
    pub(super) fn join_graph(&self) -> JoinGraph {
        let triple = |edge: &Edge| {
            let node = |side: usize| {
                let constant = || PatternTerm::Constant(edge.ends[side].term().unwrap_or_default());
                edge.vertices[side].map_or_else(constant, |vertex| PatternTerm::Variable(vertex as u32))
            };
            TriplePattern { predicate: edge.predicate, ends: [0, 1].map(node) }
        };
        let usage = |vertex: &Vertex| match vertex.role {
            Role::Bound => Usage::Given,
            _ if vertex.private => Usage::Private,
            _ => Usage::Read,
        };
        let graphs = self.edges.iter().map(|edge| edge.graphs).reduce(|a, b| a.filter(|_| a == b)).flatten();
        let triples = self.edges.iter().map(triple).collect();
        let variables = self.vertices.iter().map(usage).collect();
        JoinGraph {
            pattern: JoinPattern { triples, variables, graphs },
            scopes: self.edges.iter().map(|edge| edge.graphs).collect(),
            incidences: self.vertices.iter().map(|vertex| vertex.places.clone()).collect(),
        }
    }

    pub(super) fn end(&self, Incidence { edge, side }: Incidence) -> End {
        End { predicate: self.edges[edge].predicate, side }
    }

    /// The term or variable at the other end of an incidence.
    pub(super) fn far_item(&self, Incidence { edge, side }: Incidence) -> VarOrTerm {
        self.edges[edge].ends[side.other() as usize]
    }

    pub(super) fn across(&self, Incidence { edge, side }: Incidence) -> Option<&Vertex> {
        self.edges[edge].vertices[side.other() as usize].map(|vertex| &self.vertices[vertex])
    }
}

impl Planner<'_> {
    /// The graph with no domains yet, or `None` if some pattern's predicate has no quad in scope.
    pub(super) fn graph_of(&self, quads: &[QuadPattern], state: &State<'_>) -> Result<Option<Graph>> {
        let mut graph = Graph::default();
        for (index, quad) in quads.iter().enumerate() {
            let Some(mut edge) = self.edge(quad)? else { return Ok(None) };
            edge.vertices = Side::BOTH.map(|side| {
                Some(graph.vertex(quad.ends[side as usize].var()?, Incidence { edge: index, side }, state))
            });
            graph.edges.push(edge);
        }
        for vertex in graph.vertices.iter_mut().filter(|vertex| vertex.role == Role::Core && !vertex.filtered) {
            vertex.private = self.variables.is_used_only(vertex.var, vertex.places.len());
        }
        Ok(Some(graph))
    }

    /// `None` if no quad can match.
    fn edge(&self, quad: &QuadPattern) -> Result<Option<Edge>> {
        let predicate = quad.predicate.term().unwrap_or_default();
        let Some(table) = self.context.snapshot.table(predicate) else { return Ok(None) };
        let scope = match quad.graph.and_then(VarOrTerm::term) {
            Some(graph) if self.context.has_named_graph(graph)? => Scope::One(graph),
            Some(_) => return Ok(None),
            None => self.context.default_graph.clone(),
        };
        let graphs = match scope {
            Scope::One(graph) => Some(GraphScope::One(graph)),
            Scope::All => Some(GraphScope::All),
            Scope::Listed(_) | Scope::AllNamed => None,
        };
        let scope = match table.by(Side::Subject).sole_graph() {
            Some(graph) if scope.contains(graph) => None,
            Some(_) => return Ok(None),
            None => Some(scope),
        };
        let table = Arc::clone(table);
        Ok(Some(Edge {
            predicate,
            table,
            derived: None,
            scope,
            graphs,
            ends: quad.ends,
            vertices: [None; 2],
            fanouts: [0.0; 2],
            absorbed: false,
        }))
    }
}
