//! Reads this node's replicas in place of other nodes' shards.

use tropism_storage::TermId;

use crate::algebra::{QuadPattern, VarOrTerm};
use crate::derived::{Hop, PlanPart, Rewrite};
use crate::plan::locality::RouteSearch;
use crate::plan::planning::Planning;

/// A derived table that has the rows of a route's last hop.
struct RouteTable {
    id: u64,
    /// What stands for it in place of a predicate.
    alias: TermId,
}

fn table_for(planning: &Planning<'_>, route: &[Hop]) -> Option<RouteTable> {
    planning.rewrites(PlanPart::LocalRoute(route)).into_iter().find_map(|rewrite| match rewrite {
        // A table that was built after the query began is not in its snapshot.
        Rewrite::Alias { id, alias } if planning.context.snapshot.aliases.has(alias) => Some(RouteTable { id, alias }),
        _ => None,
    })
}

/// Takes from `quads` those that this node can match alone, with aliases for their predicates. If none of them needs a
/// replica, it takes nothing.
pub(super) fn take_covered(
    planning: &mut Planning<'_>,
    quads: &mut Vec<QuadPattern>,
    search: &mut RouteSearch,
) -> Vec<QuadPattern> {
    if !planning.is_adapting() {
        return Vec::new();
    }
    let routes = search.follow(quads, |route| table_for(planning, route).is_some());
    if routes.iter().flatten().all(|route| Hop::is_base(route)) {
        return Vec::new();
    }
    let mut covered = Vec::new();
    let mut uncovered = Vec::new();
    let mut used = Vec::new();
    for (quad, route) in quads.iter().zip(&routes) {
        let Some(route) = route else {
            uncovered.push(*quad);
            continue;
        };
        let predicate = match table_for(planning, route) {
            Some(table) => VarOrTerm::Term(table.alias),
            None if Hop::is_base(route) => quad.predicate,
            // It was evicted just now.
            None => return Vec::new(),
        };
        covered.push(QuadPattern { predicate, ..*quad });
        // A replica is of use only with those of the hops before it, so they all count as used.
        used.extend((1..=route.len()).filter_map(|hops| table_for(planning, &route[..hops])).map(|table| table.id));
    }
    planning.report.used.extend(used);
    *quads = uncovered;
    covered
}
