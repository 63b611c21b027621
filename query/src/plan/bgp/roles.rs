//! Which vertices stay out of the search for an order, and which edges need no step at all.

use tropism_storage::Side;

use super::graph::{QueryGraph, VertexRole};
use crate::algebra::Variables;

/// Needs the domains. With `as_set`, nothing depends on how often a row occurs.
pub(super) fn assign_roles(graph: &mut QueryGraph, variables: &Variables, as_set: bool) {
    for role in [VertexRole::Counted, VertexRole::Leaf] {
        // Objects first, so that of a pattern that stands alone the subject, which always has a domain, stays searched.
        for side in [Side::Object, Side::Subject] {
            for index in 0..graph.vertices.len() {
                let is_allowed = role == VertexRole::Leaf || variables.is_used_once(graph.vertices[index].var);
                if is_allowed && can_leave_core(graph, index, side, role) {
                    graph.vertices[index].role = role;
                }
            }
        }
    }
    absorb_edges(graph, as_set);
}

/// Whether a vertex is on `side` of its only edge, drops no row, and can be reached from a searched vertex in `role`.
fn can_leave_core(graph: &QueryGraph, index: usize, side: Side, role: VertexRole) -> bool {
    let vertex = &graph.vertices[index];
    let &[incidence] = &vertex.incidences[..] else { return false };
    let is_selective = vertex.is_filtered || vertex.domain.len() > 1 || vertex.domain.iter().any(|set| set.is_stricter);
    let is_reachable = match graph.far_vertex(incidence) {
        // A constant's matches can be counted at any time, but to list them is a choice for the search.
        None => role == VertexRole::Counted,
        // Without this edge, the vertex at its other end must still have a domain to start from.
        Some(far) if far.role == VertexRole::Searched => !far.domain.is_empty(),
        Some(far) => far.role == VertexRole::Given,
    };
    vertex.role == VertexRole::Searched && incidence.side == side && !is_selective && is_reachable
}

/// An edge only tests its vertex if its other end is a constant, or is counted and adds no repeats that matter. Where
/// the vertex's domain makes that test, the edge is absorbed.
fn absorb_edges(graph: &mut QueryGraph, as_set: bool) {
    for vertex in graph.vertices.iter().filter(|vertex| !vertex.is_on_fringe()) {
        for &incidence in vertex.domain.iter().flat_map(|set| &set.covers) {
            let edge = &graph.edges[incidence.edge];
            let counts_once = as_set || edge.table.is_unique(incidence.side);
            let is_test = graph.far_vertex(incidence).is_none_or(|far| far.role == VertexRole::Counted && counts_once);
            // An index covers all graphs, so it cannot stand in for an edge that reads only some.
            graph.edges[incidence.edge].is_absorbed |= is_test && edge.scope.is_none();
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::plan::testing::{people, steps};

    #[test]
    fn an_unread_leaf_is_counted_unless_its_repeats_do_not_matter() {
        let store = people();
        assert_eq!(steps(&store, "SELECT ?a { ?a :city :c0 ; :knows [] }"), ["Seed ?a", "Count"]);
        assert_eq!(steps(&store, "SELECT DISTINCT ?a { ?a :city :c0 ; :knows [] }"), ["Seed ?a", "Distinct ?a"]);
        // Each subject has one age.
        assert_eq!(steps(&store, "SELECT ?a { ?a :city :c0 ; :age [] }"), ["Seed ?a"]);
    }

    #[test]
    fn the_widest_leaf_is_expanded_last() {
        assert_eq!(steps(&people(), "SELECT * { ?a :knows ?b ; :age ?n }"), ["Seed ?a", "Expand ?n", "Expand ?b"]);
    }
}
