//! The pattern index: the routes that all nodes have replicas of.
//!
//! It only steers a coordinator to a core. A node that turns out to lack a replica exchanges rows in its place, so the
//! index may be late or wrong, and knows each route by a mere hash.

use std::hash::BuildHasher;
use std::sync::Arc;

use arc_swap::ArcSwap;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tropism_query::Hop;

pub(crate) type RouteKey = u64;

pub(crate) fn route_key(route: &[Hop]) -> RouteKey {
    foldhash::quality::FixedState::default().hash_one(route)
}

#[derive(Default)]
pub(crate) struct PatternIndex {
    /// What each node last said that it has.
    announced: Mutex<HashMap<u64, HashSet<RouteKey>>>,
    everywhere: ArcSwap<HashSet<RouteKey>>,
}

impl PatternIndex {
    pub(crate) fn has(&self, route: &[Hop]) -> bool {
        self.everywhere.load().contains(&route_key(route))
    }

    /// Takes in one node's routes. `needing` are the live nodes that hold some shards and lack others.
    pub(super) fn note(&self, node: u64, routes: &[RouteKey], needing: &[u64]) {
        let mut announced = self.announced.lock();
        announced.insert(node, routes.iter().copied().collect());
        announced.retain(|node, _| needing.contains(node));
        let mut common =
            announced.values().next().filter(|_| announced.len() == needing.len()).cloned().unwrap_or_default();
        common.retain(|route| announced.values().all(|routes| routes.contains(route)));
        self.everywhere.store(Arc::new(common));
    }
}
