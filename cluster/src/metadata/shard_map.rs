//! Which nodes hold which shards. A node that has a copy of a shard is one of its *holders*.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tropism_storage::{MAX_SHARDS, Shards};

use crate::node_id::NodeId;

/// It lists only the nodes that hold something. Each has every commit to its shards, at least in its log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ShardMap(BTreeMap<NodeId, Shards>);

impl FromIterator<(NodeId, Shards)> for ShardMap {
    fn from_iter<I: IntoIterator<Item = (NodeId, Shards)>>(holders: I) -> Self {
        Self(holders.into_iter().filter(|(_, shards)| !shards.is_empty()).collect())
    }
}

impl ShardMap {
    /// The shards that a node holds.
    pub(crate) fn of(&self, node: NodeId) -> Shards {
        self.0.get(&node).copied().unwrap_or_default()
    }

    /// Each node with its shards, in the order of their ids.
    pub(crate) fn holders(&self) -> impl Iterator<Item = (NodeId, Shards)> + Clone {
        self.0.iter().map(|(node, shards)| (*node, *shards))
    }

    /// The map of just the nodes that pass a test.
    pub(crate) fn only(&self, keep: impl Fn(NodeId) -> bool) -> Self {
        self.holders().filter(|(node, _)| keep(*node)).collect()
    }

    /// The shards that no node holds.
    pub(crate) fn missing(&self) -> Shards {
        Shards::ALL - self.0.values().copied().collect()
    }

    /// The shards that fewer than `copies` nodes hold.
    pub(crate) fn with_fewer_copies(&self, copies: usize) -> Shards {
        let has_fewer = |number: &usize| self.0.values().filter(|shards| shards.has(*number)).count() < copies;
        (0..MAX_SHARDS).filter(has_fewer).map(|number| Shards::one(number, MAX_SHARDS)).collect()
    }

    /// Divides `wanted` among few holders. Of equally good ones, each `rotation` prefers another.
    pub(crate) fn cover(&self, mut wanted: Shards, rotation: usize) -> Vec<(NodeId, Shards)> {
        let mut parts = Vec::new();
        let holders = self.holders().cycle().skip(rotation % self.0.len().max(1)).take(self.0.len());
        // This is the greedy set cover: each round takes the holder that has most of what is still wanted.
        while !wanted.is_empty() {
            let offers = holders.clone().map(|(node, held)| (node, held & wanted));
            let best = offers.max_by(|(_, one), (_, other)| one.share().total_cmp(&other.share()));
            let Some((node, shards)) = best.filter(|(_, shards)| !shards.is_empty()) else { break };
            wanted = wanted - shards;
            parts.push((node, shards));
        }
        parts
    }

    /// The nearest map in which `nodes` hold the copies of `count` shards evenly.
    pub(crate) fn balanced(&self, nodes: &[NodeId], replicas: usize, count: usize) -> Self {
        let mut held: Vec<(NodeId, Shards)> = nodes.iter().map(|node| (*node, self.of(*node))).collect();
        let sort_by_load = |held: &mut Vec<(NodeId, Shards)>| {
            held.sort_by_key(|(node, shards)| (shards.numbers(count).count(), *node))
        };
        // First each shard gets the copies that it lacks, on the nodes that hold least.
        for number in 0..count {
            sort_by_load(&mut held);
            let lacking = replicas.saturating_sub(held.iter().filter(|(_, shards)| shards.has(number)).count());
            for (_, shards) in held.iter_mut().filter(|(_, shards)| !shards.has(number)).take(lacking) {
                *shards = *shards | Shards::one(number, count);
            }
        }
        // Then shards go, one at a time, from the fullest node to the emptiest, until those differ by one at most.
        loop {
            sort_by_load(&mut held);
            let [(emptiest, few), .., (fullest, many)] = &mut held[..] else { break };
            let spare = *many - *few;
            if many.numbers(count).count() <= few.numbers(count).count() + 1 {
                break;
            }
            // A copy that has yet to be made, or that the other node has already, costs nothing to hand over.
            let is_free = |number: &usize| !self.of(*fullest).has(*number) || self.of(*emptiest).has(*number);
            let Some(number) = spare.numbers(count).max_by_key(is_free) else { break };
            *few = *few | Shards::one(number, count);
            *many = *many - Shards::one(number, count);
        }
        held.into_iter().collect()
    }

    /// How many copies must be made to get to `target`.
    pub(crate) fn distance(&self, target: &Self, count: usize) -> usize {
        target.holders().map(|(node, shards)| (shards - self.of(node)).numbers(count).count()).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nodes_that_come_and_go_leave_an_even_map_and_move_about_their_share() {
        for replicas in 1..=3 {
            let mut random = fastrand::Rng::with_seed(1);
            let mut nodes = vec![0];
            let mut map = ShardMap::from_iter([(0, Shards::ALL)]);
            for step in 1..60 {
                let is_joining = nodes.len() < 2 || random.u8(..3) > 0;
                let gone = if is_joining {
                    nodes.push(step);
                    0
                } else {
                    map.of(nodes.swap_remove(random.usize(..nodes.len()))).numbers(64).count()
                };
                let next = map.balanced(&nodes, replicas, 64);
                let copies = replicas.min(nodes.len());
                let share = (64 * copies).div_ceil(nodes.len());
                assert!(
                    (0..64).all(|number| next.holders().filter(|(_, shards)| shards.has(number)).count() == copies)
                );
                assert!(nodes.iter().all(|node| (share - 1..=share).contains(&next.of(*node).numbers(64).count())));
                assert!(map.distance(&next, 64) <= if is_joining { share } else { gone + 3 }, "{replicas} {step}");
                assert_eq!(next.balanced(&nodes, replicas, 64), next);
                assert_eq!(
                    next.cover(Shards::ALL, step as usize).iter().map(|(_, part)| part.share()).sum::<f64>(),
                    1.0
                );
                map = next;
            }
        }
    }
}
