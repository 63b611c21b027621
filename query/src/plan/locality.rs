//! What is known of where a pipeline's rows are, in a cluster, and so which patterns a node can match alone.
//!
//! Take a solution whose [`Pin`] is on this node. The replica of a route has every row that the route reaches from such
//! a pin. So if the solution must match patterns that spell out a route, its match of the last one is in that replica.

use tropism_storage::{Shards, Side};

use crate::algebra::{QuadPattern, VarOrTerm};
use crate::derived::{End, Hop};

/// Bounds the search in a pattern with many cycles.
const MAX_REACHED: usize = 256;

/// The rows of a pipeline are those whose `item` is on `shards`.
#[derive(Clone, Copy)]
pub(super) struct Pin {
    pub item: VarOrTerm,
    pub shards: Shards,
    /// Whether the first join has been planned, which starts with the patterns on `item`.
    pub is_begun: bool,
    /// Whether the rows of other shards have been dropped, or cannot arise.
    pub is_applied: bool,
}

/// A term or a variable, and a route that leads to it from the pin in every solution.
#[derive(Clone, PartialEq)]
struct ReachedTerm {
    item: VarOrTerm,
    route: Vec<Hop>,
}

/// A breadth-first search from the pin, along the routes that have replicas.
#[derive(Clone, Default)]
pub(super) struct RouteSearch {
    /// The shorter routes come first.
    reached: Vec<ReachedTerm>,
}

impl RouteSearch {
    pub(super) fn from_pin(item: VarOrTerm) -> Self {
        Self { reached: vec![ReachedTerm { item, route: Vec::new() }] }
    }

    /// Follows patterns that every solution must match, as far as there are replicas. Returns the shortest route that
    /// covers each. What it reaches is kept for the patterns of later joins.
    pub(super) fn follow(
        &mut self,
        quads: &[QuadPattern],
        has_replica: impl Fn(&[Hop]) -> bool,
    ) -> Vec<Option<Vec<Hop>>> {
        let mut routes = vec![None; quads.len()];
        // The list is the search's queue, and grows while it is read.
        let mut next = 0;
        while let Some(ReachedTerm { item: near, mut route }) = self.reached.get(next).cloned() {
            next += 1;
            for (quad, covering) in quads.iter().zip(&mut routes) {
                for hop in hops(quad, near) {
                    route.push(hop);
                    // The pin's own rows are in the predicate's table, whatever their objects.
                    let is_local = if Hop::is_base(&route) { hop.constant.is_none() } else { has_replica(&route) };
                    if is_local {
                        covering.get_or_insert_with(|| route.clone());
                        let far = quad.ends[hop.end.side.other() as usize];
                        self.add(ReachedTerm { item: far, route: route.clone() });
                    }
                    route.pop();
                }
            }
        }
        routes
    }

    fn add(&mut self, term: ReachedTerm) {
        if self.reached.len() < MAX_REACHED && !self.reached.contains(&term) {
            self.reached.push(term);
        }
    }
}

/// The ways through a pattern from `near`, the narrowest first.
fn hops(quad: &QuadPattern, near: VarOrTerm) -> impl Iterator<Item = Hop> {
    let sides = Side::BOTH.into_iter().filter(move |side| quad.ends[*side as usize] == near);
    let ends = sides.filter_map(|side| Some(End { predicate: quad.predicate.term()?, side }));
    ends.flat_map(|end| {
        // A pattern with a constant can be read in a replica for that constant, or in one for all terms.
        let narrow = quad.ends[end.side.other() as usize].term().map(|term| Hop { end, constant: Some(term) });
        narrow.into_iter().chain([Hop { end, constant: None }])
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::testing::{constant, quad, variable};

    fn lengths(routes: &[Option<Vec<Hop>>]) -> Vec<Option<usize>> {
        routes.iter().map(|route| route.as_ref().map(Vec::len)).collect()
    }

    #[test]
    fn a_route_is_followed_only_as_far_as_it_has_replicas() {
        let chain = [0, 1, 2].map(|index| quad(variable(index), 1, variable(index + 1)));
        let within =
            |most: usize| lengths(&RouteSearch::from_pin(variable(0)).follow(&chain, |route| route.len() <= most));
        assert_eq!(within(0), [Some(1), None, None]);
        assert_eq!(within(2), [Some(1), Some(2), None]);
        // The replica of the third hop is of no use without that of the second.
        let gapped = RouteSearch::from_pin(variable(0)).follow(&chain, |route| route.len() == 3);
        assert_eq!(lengths(&gapped), [Some(1), None, None]);
    }

    #[test]
    fn a_later_join_goes_on_from_what_an_earlier_one_reached() {
        let second = [quad(variable(1), 2, variable(2))];
        let mut search = RouteSearch::from_pin(variable(0));
        assert_eq!(search.follow(&second, |_| true), [None]);
        search.follow(&[quad(variable(0), 1, variable(1))], |route| route.len() == 1);
        assert_eq!(lengths(&search.follow(&second, |route| route.len() == 2)), [Some(2)]);
    }

    #[test]
    fn the_replica_for_a_constant_is_preferred_and_a_cycle_ends() {
        let quads =
            [quad(variable(0), 1, variable(1)), quad(variable(1), 2, constant(7)), quad(variable(1), 1, variable(0))];
        let routes = RouteSearch::from_pin(variable(0)).follow(&quads, |_| true);
        assert_eq!(routes[1].as_ref().unwrap()[1].constant, constant(7).term());
        assert_eq!(lengths(&routes), [Some(1), Some(2), Some(1)]);
    }
}
