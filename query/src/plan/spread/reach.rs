//! Which patterns a node can match in its replicas.
//!
//! Take a solution whose pin is on this node. The replica of a route has every row that the route reaches from such a
//! pin. So if the solution must match patterns that spell out a route, its match of the last one is in that replica.

use tropism_storage::Side;

use crate::algebra::{QuadPattern, VarOrTerm};
use crate::{End, Hop};

/// Bounds the search in a pattern with many cycles.
const MOST_REACHED: usize = 256;

/// Terms and variables, each with a route that leads to it from the pin in every solution.
#[derive(Clone, Default)]
pub(in crate::plan) struct Reach(Vec<(VarOrTerm, Vec<Hop>)>);

impl Reach {
    pub(super) fn of(pin: VarOrTerm) -> Self {
        Self(vec![(pin, Vec::new())])
    }

    /// Follows patterns that every solution must match, as far as there are replicas. Returns the shortest route that
    /// covers each.
    pub(super) fn follow(
        &mut self,
        quads: &[QuadPattern],
        has_replica: impl Fn(&[Hop]) -> bool,
    ) -> Vec<Option<Vec<Hop>>> {
        let mut routes = vec![None; quads.len()];
        let mut next = 0;
        while let Some((near, mut route)) = self.0.get(next).cloned() {
            next += 1;
            for (quad, covering) in quads.iter().zip(&mut routes) {
                for (hop, far) in hops(quad, near) {
                    route.push(hop);
                    if if Hop::is_base(&route) { hop.constant.is_none() } else { has_replica(&route) } {
                        covering.get_or_insert_with(|| route.clone());
                        let reached = (far, route.clone());
                        if self.0.len() < MOST_REACHED && !self.0.contains(&reached) {
                            self.0.push(reached);
                        }
                    }
                    route.pop();
                }
            }
        }
        routes
    }
}

/// The ways through a pattern from `near`, the narrowest first, and where each leads.
fn hops(quad: &QuadPattern, near: VarOrTerm) -> impl Iterator<Item = (Hop, VarOrTerm)> {
    let sides = Side::BOTH.into_iter().filter(move |side| quad.ends[*side as usize] == near);
    sides.filter_map(|side| Some(End { predicate: quad.predicate.term()?, side })).flat_map(|end| {
        let far = quad.ends[end.side.other() as usize];
        far.term().map(Some).into_iter().chain([None]).map(move |constant| (Hop { end, constant }, far))
    })
}
