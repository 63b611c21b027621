//! The graph of a basic pattern: a table for each edge and a domain for each vertex.

use std::sync::Arc;

use tropism_storage::{IdSet, Side, Table, TermId};

use crate::algebra::{Item, QuadPattern, Var};
use crate::context::Scope;
use crate::exec::subjects_in;
use crate::plan::planner::State;
use crate::plan::{Constraint, Planner, Source};
use crate::{Correlation, End, Reduction, Result};

/// A variable with more patterns has too many pairs of them to consider.
const MOST_CORRELATED: usize = 16;

pub(super) enum Built {
    Graph(Graph),
    /// With the derived table that proves it, if one does.
    Empty(Option<Source>),
}

#[derive(Default)]
pub(super) struct Graph {
    pub edges: Vec<Edge>,
    pub vertices: Vec<Vertex>,
}

pub(super) struct Edge {
    pub predicate: TermId,
    /// The predicate's table, or a reduced copy of it.
    pub table: Arc<Table>,
    pub derived: Option<(u64, Correlation)>,
    pub scope: Option<Scope>,
    pub ends: [Item; 2],
    /// `None` at a constant.
    pub vertices: [Option<usize>; 2],
    /// For each side, the rows of its constant, or the average for one of its terms.
    pub fanouts: [f64; 2],
    /// Whether a vertex's domain says all that the pattern does.
    pub absorbed: bool,
}

/// An edge, and one of its sides.
type Place = (usize, Side);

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
    pub places: Vec<Place>,
    /// Smallest first.
    pub domain: Vec<DomainSet>,
    /// About how many terms it can take.
    pub size: f64,
    pub filtered: bool,
}

pub(super) struct DomainSet {
    pub constraint: Constraint,
    /// The places at which each of its terms is known to occur.
    pub covers: Vec<Place>,
}

impl Edge {
    pub(super) fn source(&self, side: Side) -> Source {
        Source { predicate: self.predicate, side, other: None, derived: self.derived }
    }
}

impl Graph {
    fn vertex(&mut self, var: Var, place: Place, state: &State<'_>) -> usize {
        let index = self.vertices.iter().position(|vertex| vertex.var == var).unwrap_or_else(|| {
            let role = if state.certain.contains(var) { Role::Bound } else { Role::Core };
            let filtered = state.pending.iter().any(|(_, needs)| needs.contains(var));
            self.vertices.push(Vertex { var, role, places: Vec::new(), domain: Vec::new(), size: 0.0, filtered });
            self.vertices.len() - 1
        });
        self.vertices[index].places.push(place);
        index
    }

    fn across(&self, (edge, side): Place) -> Option<&Vertex> {
        self.edges[edge].vertices[side.other() as usize].map(|vertex| &self.vertices[vertex])
    }
}

impl Planner<'_> {
    pub(super) fn build_graph(
        &mut self,
        quads: &[QuadPattern],
        hints: &[(Var, Arc<IdSet>)],
        state: &State<'_>,
    ) -> Result<Built> {
        let mut graph = Graph::default();
        for (index, quad) in quads.iter().enumerate() {
            let Some(mut edge) = self.edge(quad)? else { return Ok(Built::Empty(None)) };
            edge.vertices =
                Side::BOTH.map(|side| Some(graph.vertex(quad.ends[side as usize].var()?, (index, side), state)));
            graph.edges.push(edge);
        }
        let mut candidates = self.reductions(&mut graph);
        for edge in &mut graph.edges {
            for side in Side::BOTH {
                edge.fanouts[side as usize] = match edge.ends[side as usize] {
                    Item::Term(term) => edge.table.by(side).count(term)? as f64,
                    Item::Var(_) => edge.table.rows() as f64 / edge.table.distinct(side).max(1) as f64,
                };
            }
            if edge.fanouts.contains(&0.0) {
                return Ok(Built::Empty(None));
            }
        }
        for (index, candidates) in candidates.iter_mut().enumerate() {
            let var = graph.vertices[index].var;
            let hinted = hints.iter().filter(|(hinted, _)| *hinted == var);
            candidates.extend(hinted.map(|(_, set)| DomainSet {
                constraint: Constraint { set: set.clone(), source: None },
                covers: Vec::new(),
            }));
            self.domain(&mut graph, index, std::mem::take(candidates))?;
            let vertex = &graph.vertices[index];
            if vertex.size == 0.0 {
                let proof = vertex.domain.first().filter(|first| first.constraint.set.is_empty());
                return Ok(Built::Empty(
                    proof.and_then(|first| first.constraint.source).filter(|source| source.derived.is_some()),
                ));
            }
        }
        self.assign_roles(&mut graph, state.as_set);
        Ok(Built::Graph(graph))
    }

    /// `None` if no quad can match.
    fn edge(&self, quad: &QuadPattern) -> Result<Option<Edge>> {
        let predicate = quad.predicate.term().unwrap_or_default();
        let Some(table) = self.context.snapshot.table(predicate) else { return Ok(None) };
        let scope = match quad.graph.and_then(Item::term) {
            Some(graph) if self.context.has_named_graph(graph)? => Scope::One(graph),
            Some(_) => return Ok(None),
            None => self.context.default_graph.clone(),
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
            ends: quad.ends,
            vertices: [None; 2],
            fanouts: [0.0; 2],
            absorbed: false,
        }))
    }

    /// Reports the pattern's correlations, gives each edge its smallest copy, and returns each vertex's derived sets.
    fn reductions(&mut self, graph: &mut Graph) -> Vec<Vec<DomainSet>> {
        let mut sets = Vec::new();
        for vertex in &graph.vertices {
            let mut places = vertex.places.clone();
            places.retain(|place| graph.across(*place).is_some());
            places.truncate(MOST_CORRELATED);
            let mut own = Vec::new();
            for (reduced, by) in places.iter().flat_map(|a| places.iter().map(move |b| (*a, *b))) {
                let end = |(edge, side): Place| End { predicate: graph.edges[edge].predicate, side };
                let correlation = Correlation { reduced: end(reduced), by: end(by) };
                if correlation.reduced == correlation.by {
                    continue;
                }
                self.report.correlations.push(correlation);
                let derived = self.context.options.derived.as_ref();
                let Some(Reduction { id, terms, copy }) =
                    derived.and_then(|tables| tables.reduction(self.context.snapshot, correlation))
                else {
                    continue;
                };
                let edge = &mut graph.edges[reduced.0];
                let source = Source { derived: Some((id, correlation)), ..edge.source(reduced.1) };
                own.push(DomainSet {
                    constraint: Constraint { set: terms, source: Some(source) },
                    covers: vec![reduced, by],
                });
                // The same probes on fewer rows are never dearer.
                if let Some(copy) = copy.filter(|copy| copy.rows() < edge.table.rows()) {
                    (edge.table, edge.derived) = (copy, source.derived);
                }
            }
            sets.push(own);
        }
        sets
    }

    /// Adds the attribute indexes to `sets`, and keeps the smallest ones that together cover the vertex's places.
    fn domain(&self, graph: &mut Graph, index: usize, mut sets: Vec<DomainSet>) -> Result<()> {
        let vertex = &graph.vertices[index];
        let mut size = f64::INFINITY;
        for &(number, side) in &vertex.places {
            let edge = &graph.edges[number];
            let other = edge.ends[side.other() as usize].term();
            let source = Some(Source { other, ..edge.source(side) });
            size = size.min(other.map_or(edge.table.distinct(side) as f64, |_| edge.fanouts[side.other() as usize]));
            // A graph with few quads names its subjects, which beats reading every graph's.
            if let (Some(scope), Side::Subject, Role::Core) = (&edge.scope, side, vertex.role)
                && let Some(subjects) = subjects_in(self.context, scope, Some(edge.predicate), size as u64)?
            {
                let set = Arc::new(subjects.into_iter().map(|(_, subject)| subject).collect());
                sets.push(DomainSet { constraint: Constraint { set, source }, covers: vec![(number, side)] });
            } else if edge.table.is_fully_indexed(side) {
                let set =
                    other.map_or_else(|| edge.table.terms(side), |term| edge.table.by(side.other()).values_of(term))?;
                sets.push(DomainSet { constraint: Constraint { set, source }, covers: vec![(number, side)] });
            }
        }
        sets.sort_by_key(|set| set.constraint.set.len());
        let mut covered: Vec<Place> = Vec::new();
        sets.retain(|set| {
            let is_useful = set.covers.is_empty() || set.covers.iter().any(|place| !covered.contains(place));
            covered.extend(&set.covers);
            is_useful
        });
        if !sets.is_empty() {
            size = size
                .min(IdSet::estimate_intersection(&sets.iter().map(|set| &*set.constraint.set).collect::<Vec<_>>()));
        }
        (graph.vertices[index].domain, graph.vertices[index].size) = (sets, size);
        Ok(())
    }

    fn assign_roles(&self, graph: &mut Graph, as_set: bool) {
        // Objects first, so that of a pattern that stands alone the subject, which always has a domain, stays core.
        for (wanted, side) in
            [Role::Lonely, Role::Leaf].into_iter().flat_map(|role| [(role, Side::Object), (role, Side::Subject)])
        {
            for index in 0..graph.vertices.len() {
                let vertex = &graph.vertices[index];
                let &[place] = &vertex.places[..] else { continue };
                let is_plain =
                    vertex.role == Role::Core && place.1 == side && !vertex.filtered && vertex.domain.len() <= 1;
                let is_hinted = vertex.domain.iter().any(|set| set.covers.is_empty());
                let is_reachable = graph.across(place).map_or(wanted == Role::Lonely, |other| match other.role {
                    Role::Core => !other.domain.is_empty(),
                    role => role == Role::Bound,
                });
                if is_plain
                    && !is_hinted
                    && is_reachable
                    && (wanted == Role::Leaf || self.is_lonely(Item::Var(vertex.var)))
                {
                    graph.vertices[index].role = wanted;
                }
            }
        }
        for vertex in graph.vertices.iter().filter(|vertex| matches!(vertex.role, Role::Bound | Role::Core)) {
            for &(number, side) in vertex.domain.iter().flat_map(|set| &set.covers) {
                let edge = &graph.edges[number];
                let counts_once = as_set || edge.table.is_unique(side);
                let is_constraint =
                    graph.across((number, side)).is_none_or(|other| other.role == Role::Lonely && counts_once);
                graph.edges[number].absorbed |= is_constraint && edge.scope.is_none();
            }
        }
    }
}
