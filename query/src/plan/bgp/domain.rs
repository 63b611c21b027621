//! Semi-join reduction by bitmaps: the domain of each vertex is the sets that its terms must be in.

use std::sync::Arc;

use tropism_storage::{IdSet, Side, Snapshot};

use super::graph::{DomainSet, QueryGraph, Vertex, VertexRole};
use crate::derived::{Incidence, PlanPart, Restriction, Rewrite, TermBound};
use crate::error::Result;
use crate::plan::join_order::DomainHint;
use crate::plan::physical::{Constraint, Evidence, TableAccess};
use crate::plan::planning::Planning;
use crate::scope::subjects_in;

/// The terms that statistics allow are tested only if they are at most this share of the terms that the other sets
/// leave.
const BOUND_SELECTIVITY: f64 = 0.5;

/// The fanouts of a vertex are counted if a set allows it no more terms than this.
const MAX_COUNTED: u64 = 16;

/// A set of the terms that have a match at `covers`.
fn table_set(set: Arc<IdSet>, access: TableAccess, covers: Vec<Incidence>) -> DomainSet {
    DomainSet { constraint: Constraint { set, evidence: Evidence::Table(access) }, covers, is_stricter: false }
}

/// A set that stands in for no pattern.
fn extra_set(set: Arc<IdSet>, evidence: Evidence) -> DomainSet {
    DomainSet { constraint: Constraint { set, evidence }, covers: Vec::new(), is_stricter: true }
}

/// Gives the vertices their domains, and the edges their fanouts. If that shows that there is no solution, it returns
/// what showed it.
pub(super) fn assign_domains(
    graph: &mut QueryGraph,
    hints: &[DomainHint],
    planning: &Planning<'_>,
) -> Result<Option<Evidence>> {
    // By vertex, the sets that its domain is chosen from.
    let mut candidates: Vec<Vec<DomainSet>> = graph.vertices.iter().map(|_| Vec::new()).collect();
    let mut bounds = Vec::new();
    let mut unsatisfiable = None;
    // Only a variable that occurs twice has anything to be restricted by.
    if planning.is_adapting() && graph.vertices.iter().any(|vertex| vertex.incidences.len() > 1) {
        for rewrite in planning.rewrites(PlanPart::Domains(&graph.join_graph())) {
            match rewrite {
                Rewrite::Restrict(restriction) => restrict(graph, restriction, &mut candidates),
                Rewrite::Bound(bound) => bounds.push(bound),
                Rewrite::Unsatisfiable { statistics } => unsatisfiable = Some(Evidence::Statistics(statistics)),
                _ => {}
            }
        }
    }
    // The fanouts are those of the reduced copies, so they are found after the restrictions.
    for edge in &mut graph.edges {
        edge.fanouts = [edge.fanout(Side::Subject)?, edge.fanout(Side::Object)?];
        if edge.fanouts.contains(&0.0) {
            return Ok(Some(Evidence::Table(edge.access(Side::Subject))));
        }
    }
    for (index, mut sets) in candidates.into_iter().enumerate() {
        let hinted = hints.iter().filter(|hint| hint.var == graph.vertices[index].var);
        sets.extend(hinted.map(|hint| extra_set(Arc::clone(&hint.constraint.set), hint.constraint.evidence.clone())));
        let most_terms = add_index_sets(graph, index, planning.context.snapshot, &mut sets)?;
        let vertex = &mut graph.vertices[index];
        choose_domain(vertex, sets, most_terms);
        if vertex.size == 0.0 {
            // If no one set is empty, their intersection is, and then an index among them gets the credit.
            let is_index = |set: &&DomainSet| matches!(set.constraint.evidence, Evidence::Indexes(_));
            let empty = vertex.domain.first().filter(|smallest| smallest.constraint.set.is_empty());
            let empty = empty.or_else(|| vertex.domain.iter().find(is_index));
            return Ok(Some(empty.map_or(Evidence::Query, |set| set.constraint.evidence.clone())));
        }
    }
    count_fanouts(graph)?;
    // Statistics come last, so that they are credited only with what the sets do not show.
    if unsatisfiable.is_none() {
        for bound in bounds {
            apply_bound(&mut graph.vertices[bound.variable], bound);
        }
    }
    Ok(unsatisfiable)
}

/// Real data is skewed, so the few terms that a vertex is confined to may have far more or fewer rows than the average.
/// Their own rows are counted instead.
fn count_fanouts(graph: &mut QueryGraph) -> Result<()> {
    for vertex in &graph.vertices {
        let smallest = vertex.domain.first().map(|smallest| &smallest.constraint.set);
        let Some(terms) = smallest.filter(|terms| terms.len() <= MAX_COUNTED) else { continue };
        for &Incidence { edge, side } in &vertex.incidences {
            let edge = &mut graph.edges[edge];
            if edge.vertices.contains(&None) || edge.table.is_unique(side) {
                continue;
            }
            let counts = terms.iter().map(|term| edge.table.by(side).count(term)).collect::<Result<Vec<_>, _>>()?;
            // A term with no rows is not in the domain.
            let matched = counts.iter().filter(|count| **count > 0).count();
            if matched > 0 {
                edge.fanouts[side as usize] = counts.iter().sum::<u64>() as f64 / matched as f64;
            }
        }
    }
    Ok(())
}

/// Adds a derived table's set to the candidates for its vertex's domain, and gives its edge the smallest copy.
fn restrict(graph: &mut QueryGraph, restriction: Restriction, candidates: &mut [Vec<DomainSet>]) {
    let Restriction { table, reduced, terms, covers, is_stricter, copy } = restriction;
    let edge = &mut graph.edges[reduced.edge];
    let Some(vertex) = edge.vertices[reduced.side as usize] else { return };
    let access = TableAccess { derived: Some(table), ..edge.access(reduced.side) };
    // The same probes on fewer rows are never dearer.
    if let Some(copy) = copy
        && copy.rows() < edge.table.rows()
    {
        edge.table = copy;
        edge.derived = access.derived.clone();
    }
    candidates[vertex].push(DomainSet { is_stricter, ..table_set(terms, access, covers) });
}

/// Adds what the attribute indexes have for each incidence of a vertex. Returns the most terms that its edges allow.
fn add_index_sets(graph: &QueryGraph, index: usize, snapshot: &Snapshot, sets: &mut Vec<DomainSet>) -> Result<f64> {
    let vertex = &graph.vertices[index];
    let mut most_terms = f64::INFINITY;
    for &incidence in &vertex.incidences {
        let side = incidence.side;
        let edge = &graph.edges[incidence.edge];
        let other = graph.far_item(incidence).term();
        let of_edge = |set| table_set(set, TableAccess { other, ..edge.access(side) }, vec![incidence]);
        most_terms = most_terms.min(match other {
            Some(_) => edge.fanouts[side.other() as usize],
            None => edge.table.distinct(side) as f64,
        });
        // A graph with few quads names its subjects, which beats reading every graph's.
        if let (Some(scope), Side::Subject, VertexRole::Searched) = (&edge.scope, side, vertex.role)
            && let Some(subjects) = subjects_in(snapshot, scope, Some(edge.predicate), most_terms as u64)?
        {
            sets.push(of_edge(Arc::new(subjects.into_iter().map(|(_, subject)| subject).collect())));
        } else if edge.table.is_fully_indexed(side) {
            sets.push(of_edge(match other {
                Some(term) => edge.table.by(side.other()).values_of(term)?,
                None => edge.table.terms(side)?,
            }));
        }
    }
    Ok(most_terms)
}

/// Keeps the smallest sets that together cover the vertex's incidences, and estimates their intersection.
fn choose_domain(vertex: &mut Vertex, mut sets: Vec<DomainSet>, most_terms: f64) {
    sets.sort_by_key(|set| set.constraint.set.len());
    let mut covered: Vec<Incidence> = Vec::new();
    sets.retain(|set| {
        let is_useful = set.is_stricter || set.covers.iter().any(|incidence| !covered.contains(incidence));
        covered.extend(&set.covers);
        is_useful
    });
    vertex.size = most_terms;
    if !sets.is_empty() {
        let bitmaps: Vec<&IdSet> = sets.iter().map(|set| &*set.constraint.set).collect();
        vertex.size = most_terms.min(IdSet::estimate_intersection(&bitmaps));
    }
    vertex.domain = sets;
}

/// Narrows a vertex to the terms that statistics allow.
fn apply_bound(vertex: &mut Vertex, TermBound { statistics, population, terms, .. }: TermBound) {
    if population as f64 <= vertex.size * BOUND_SELECTIVITY {
        vertex.domain.push(extra_set(terms(), Evidence::Statistics(statistics)));
        vertex.domain.sort_by_key(|set| set.constraint.set.len());
    }
    vertex.size = vertex.size.min(population as f64);
}

#[cfg(test)]
mod tests {
    use crate::plan::testing::{people, steps};

    #[test]
    fn an_empty_domain_shows_that_there_is_no_solution() {
        let store = people();
        for pattern in ["?a :wrote ?b . ?b :age ?n", "?a :city :c1 ; :wrote ?b", "?a :city :nowhere", "?a :missing ?b"]
        {
            assert_eq!(steps(&store, &format!("SELECT * {{ {pattern} }}")), ["Empty"], "{pattern}");
        }
    }
}
