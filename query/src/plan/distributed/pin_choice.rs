//! What to pin a part's rows to: the subject of the best first star, unless replicas around another vertex do better.

use super::patterns::{MAX_PATTERNS, all_quads};
use crate::algebra::{LogicalNode, QuadPattern, VarOrTerm};
use crate::derived::{Hop, PlanPart, Rewrite};
use crate::plan::locality::RouteSearch;
use crate::plan::planning::Planning;

pub(super) struct PinChoice {
    pub item: VarOrTerm,
    /// Whether the part's first join needs no exchange.
    pub covers_first_join: bool,
    /// Whether none of its triple patterns does.
    pub covers_all: bool,
}

/// How many stars a pin leaves to be asked for. The fields are compared in order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct ExchangeCount {
    in_first_join: usize,
    in_all: usize,
}

/// The vertex of `first_join` whose replicas leave the fewest exchanges, if that is fewer than `ordinary` leaves.
pub(super) fn choose_pin(
    planning: &Planning<'_>,
    part: &LogicalNode,
    first_join: &[QuadPattern],
    ordinary: VarOrTerm,
) -> PinChoice {
    let may_use_replicas = planning.is_adapting() && first_join.len() <= MAX_PATTERNS;
    let is_on_every_node = |route: &[Hop]| {
        may_use_replicas
            && planning
                .rewrites(PlanPart::ClusterRoute(route))
                .iter()
                .any(|rewrite| matches!(rewrite, Rewrite::Colocated))
    };
    let all = all_quads(part);
    // It is `None` for a vertex that is not fit to be the pin.
    let count_for = |item: VarOrTerm| {
        let mut search = RouteSearch::from_pin(item);
        let first_routes = search.follow(first_join, is_on_every_node);
        let is_ordinary = item == ordinary;
        if !is_ordinary && leaves_a_constant(first_join, &first_routes) {
            return None;
        }
        let all_routes = search.follow(&all, is_on_every_node);
        // Only a replica is a reason to overrule the estimate of traffic.
        if !is_ordinary && all_routes.iter().flatten().all(|route| Hop::is_base(route)) {
            return None;
        }
        let in_first_join = exchanges(first_join, &first_routes, item);
        Some(ExchangeCount { in_first_join, in_all: exchanges(&all, &all_routes, item) })
    };

    let mut best = ordinary;
    let mut fewest = count_for(ordinary).unwrap_or_default();
    let mut tried = vec![ordinary];
    for item in first_join.iter().flat_map(|quad| quad.ends) {
        if !may_use_replicas || fewest == ExchangeCount::default() {
            break;
        }
        if tried.contains(&item) {
            continue;
        }
        tried.push(item);
        if let Some(count) = count_for(item)
            && count < fewest
        {
            best = item;
            fewest = count;
        }
    }
    PinChoice { item: best, covers_first_join: fewest.in_first_join == 0, covers_all: fewest.in_all == 0 }
}

/// Whether a pattern with a constant has no route. Without it, the others could make far more rows than the query does.
fn leaves_a_constant(quads: &[QuadPattern], routes: &[Option<Vec<Hop>>]) -> bool {
    quads.iter().zip(routes).any(|(quad, route)| route.is_none() && quad.ends.iter().any(|end| end.term().is_some()))
}

/// How many stars, other than the pin's, have a pattern that no route covers.
fn exchanges(quads: &[QuadPattern], routes: &[Option<Vec<Hop>>], pin: VarOrTerm) -> usize {
    let mut subjects = Vec::new();
    for (quad, route) in quads.iter().zip(routes) {
        let subject = quad.ends[0];
        if route.is_none() && subject != pin && !subjects.contains(&subject) {
            subjects.push(subject);
        }
    }
    subjects.len()
}
