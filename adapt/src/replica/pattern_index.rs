//! The pattern index: the routes that all nodes have replicas of.
//!
//! It only steers a coordinator to a core. A node that turns out to lack a replica exchanges rows in its place, so the
//! index may be late or wrong, and knows each route by a mere hash.

use foldhash::{HashMap, HashSet};

use crate::kind::Anchor;

#[derive(Default)]
pub(super) struct PatternIndex {
    /// What each node last said that it has.
    announced: HashMap<u64, HashSet<Anchor>>,
}

impl PatternIndex {
    /// Takes in one node's routes, and returns those that all of the nodes in `exchanging` have.
    pub(super) fn announce(&mut self, node: u64, routes: &[Anchor], exchanging: &[u64]) -> HashSet<Anchor> {
        self.announced.insert(node, routes.iter().copied().collect());
        self.announced.retain(|node, _| exchanging.contains(node));
        // A node that has not been heard from has nothing.
        if self.announced.len() != exchanging.len() {
            return HashSet::default();
        }
        let mut common = self.announced.values().next().cloned().unwrap_or_default();
        common.retain(|route| self.announced.values().all(|routes| routes.contains(route)));
        common
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_is_everywhere_once_each_live_node_has_announced_it() {
        let shared = Anchor::of(1);
        let own = Anchor::of(2);
        let mut index = PatternIndex::default();
        assert_eq!(index.announce(1, &[shared, own], &[1, 2]), HashSet::default());
        assert_eq!(index.announce(2, &[shared], &[1, 2]), HashSet::from_iter([shared]));
        assert_eq!(index.announce(1, &[shared, own], &[1]), HashSet::from_iter([shared, own]));
    }
}
