//! The domain of each vertex: the sets that its terms must be in.

use std::sync::Arc;

use tropism_storage::{IdSet, Side};

use super::graph::{DomainSet, Graph, Role};
use crate::algebra::{Var, VarOrTerm};
use crate::derived::{Incidence, PlanPart, Restriction, Rewrite, TermBound};
use crate::error::Result;
use crate::plan::{Constraint, Origin, Planner, Source};
use crate::scope::subjects_in;

/// The terms that statistics allow are tested only if they are at most this share of the terms that the other sets leave.
const BOUND_SELECTIVITY: f64 = 0.5;

impl DomainSet {
    fn of_table(set: Arc<IdSet>, source: Source, covers: Vec<Incidence>) -> Self {
        Self { constraint: Constraint { set, origin: Origin::Table(source) }, covers, is_more: false }
    }

    fn extra(set: Arc<IdSet>, origin: Origin) -> Self {
        Self { constraint: Constraint { set, origin }, covers: Vec::new(), is_more: true }
    }
}

impl Graph {
    /// Adds a derived table's set to the candidates for its vertex's domain, and gives its edge the smallest copy.
    fn restrict(&mut self, restriction: Restriction, candidates: &mut [Vec<DomainSet>]) {
        let Restriction { table, reduced, terms, covers, is_stricter, copy } = restriction;
        let edge = &mut self.edges[reduced.edge];
        let Some(vertex) = edge.vertices[reduced.side as usize] else { return };
        let source = Source { derived: Some(table), ..edge.source(reduced.side) };
        // The same probes on fewer rows are never dearer.
        if let Some(copy) = copy.filter(|copy| copy.rows() < edge.table.rows()) {
            edge.table = copy;
            edge.derived = source.derived.clone();
        }
        candidates[vertex].push(DomainSet { is_more: is_stricter, ..DomainSet::of_table(terms, source, covers) });
    }

    /// Narrows a vertex to the terms that statistics allow.
    fn bound(&mut self, TermBound { statistics, variable, population, terms }: TermBound) {
        let vertex = &mut self.vertices[variable];
        if population as f64 <= vertex.size * BOUND_SELECTIVITY {
            vertex.domain.push(DomainSet::extra(terms(), Origin::Statistics(statistics)));
            vertex.domain.sort_by_key(|set| set.constraint.set.len());
        }
        vertex.size = vertex.size.min(population as f64);
    }
}

impl Planner<'_> {
    /// Gives the vertices their domains and roles. If that shows that there is no solution, it returns what showed it.
    pub(super) fn confine(
        &self,
        graph: &mut Graph,
        hints: &[(Var, Arc<IdSet>)],
        as_set: bool,
    ) -> Result<Option<Origin>> {
        let mut candidates: Vec<Vec<DomainSet>> = graph.vertices.iter().map(|_| Vec::new()).collect();
        let mut bounds = Vec::new();
        let mut unsatisfiable = None;
        // A pattern that stands alone has no other to be restricted by.
        if let Some(rewriter) = self.context.options.derived.as_ref().filter(|_| graph.edges.len() > 1) {
            for rewrite in rewriter.rewrites(self.context.snapshot, PlanPart::Domains(&graph.join_graph())) {
                match rewrite {
                    Rewrite::Restrict(restriction) => graph.restrict(restriction, &mut candidates),
                    Rewrite::Bound(bound) => bounds.push(bound),
                    Rewrite::Unsatisfiable { statistics } => unsatisfiable = Some(Origin::Statistics(statistics)),
                    _ => {}
                }
            }
        }
        for edge in &mut graph.edges {
            edge.fanouts = [edge.fanout(Side::Subject)?, edge.fanout(Side::Object)?];
            if edge.fanouts.contains(&0.0) {
                return Ok(Some(Origin::Table(edge.source(Side::Subject))));
            }
        }
        for (index, candidates) in candidates.iter_mut().enumerate() {
            let hinted = hints.iter().filter(|(hinted, _)| *hinted == graph.vertices[index].var);
            candidates.extend(hinted.map(|(_, set)| DomainSet::extra(Arc::clone(set), Origin::Query)));
            self.domain(graph, index, std::mem::take(candidates))?;
            let vertex = &graph.vertices[index];
            if vertex.size == 0.0 {
                let proof = vertex.domain.first().filter(|first| first.constraint.set.is_empty());
                return Ok(Some(proof.map_or(Origin::Query, |first| first.constraint.origin.clone())));
            }
        }
        if unsatisfiable.is_some() {
            return Ok(unsatisfiable);
        }
        bounds.into_iter().for_each(|bound| graph.bound(bound));
        self.assign_roles(graph, as_set);
        Ok(None)
    }

    /// Adds the attribute indexes to `sets`, and keeps the smallest ones that together cover the vertex's places.
    fn domain(&self, graph: &mut Graph, index: usize, mut sets: Vec<DomainSet>) -> Result<()> {
        let vertex = &graph.vertices[index];
        let mut size = f64::INFINITY;
        for &Incidence { edge: number, side } in &vertex.places {
            let edge = &graph.edges[number];
            let other = edge.ends[side.other() as usize].term();
            let of_edge = |set| {
                DomainSet::of_table(set, Source { other, ..edge.source(side) }, vec![Incidence { edge: number, side }])
            };
            size = size.min(other.map_or(edge.table.distinct(side) as f64, |_| edge.fanouts[side.other() as usize]));
            // A graph with few quads names its subjects, which beats reading every graph's.
            if let (Some(scope), Side::Subject, Role::Core) = (&edge.scope, side, vertex.role)
                && let Some(subjects) = subjects_in(self.context.snapshot, scope, Some(edge.predicate), size as u64)?
            {
                sets.push(of_edge(Arc::new(subjects.into_iter().map(|(_, subject)| subject).collect())));
            } else if edge.table.is_fully_indexed(side) {
                let set =
                    other.map_or_else(|| edge.table.terms(side), |term| edge.table.by(side.other()).values_of(term));
                sets.push(of_edge(set?));
            }
        }
        sets.sort_by_key(|set| set.constraint.set.len());
        let mut covered: Vec<Incidence> = Vec::new();
        sets.retain(|set| {
            let is_useful = set.is_more || set.covers.iter().any(|place| !covered.contains(place));
            covered.extend(&set.covers);
            is_useful
        });
        if !sets.is_empty() {
            size = size
                .min(IdSet::estimate_intersection(&sets.iter().map(|set| &*set.constraint.set).collect::<Vec<_>>()));
        }
        graph.vertices[index].domain = sets;
        graph.vertices[index].size = size;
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
                    vertex.role == Role::Core && place.side == side && !vertex.filtered && vertex.domain.len() <= 1;
                let is_hinted = vertex.domain.iter().any(|set| set.is_more);
                let is_reachable = graph.across(place).map_or(wanted == Role::Lonely, |other| match other.role {
                    Role::Core => !other.domain.is_empty(),
                    role => role == Role::Bound,
                });
                if is_plain
                    && !is_hinted
                    && is_reachable
                    && (wanted == Role::Leaf || self.is_used_once(VarOrTerm::Var(vertex.var)))
                {
                    graph.vertices[index].role = wanted;
                }
            }
        }
        for vertex in graph.vertices.iter().filter(|vertex| matches!(vertex.role, Role::Bound | Role::Core)) {
            for &Incidence { edge: number, side } in vertex.domain.iter().flat_map(|set| &set.covers) {
                let edge = &graph.edges[number];
                let counts_once = as_set || edge.table.is_unique(side);
                let is_constraint = graph
                    .across(Incidence { edge: number, side })
                    .is_none_or(|other| other.role == Role::Lonely && counts_once);
                graph.edges[number].absorbed |= is_constraint && edge.scope.is_none();
            }
        }
    }
}
