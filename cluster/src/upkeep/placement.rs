//! Decides which nodes are to hold which shards, and has the leader move them there.

use std::sync::Arc;
use std::time::Duration;

use tropism_storage::Result;

use crate::health::Condition;
use crate::link::{PING_EVERY, SILENCE};
use crate::map::ShardMap;
use crate::{Cluster, NodeId};

impl Cluster {
    fn unsound_for(&self, node: NodeId) -> Duration {
        self.links.get(node).map_or(Duration::ZERO, |link| link.unsound_for())
    }

    /// Whether another member answers at a node's address, as when a node that has lost its disk has joined anew.
    pub(crate) fn is_displaced(&self, node: NodeId) -> bool {
        let is_there = |node| self.links.get(node).is_ok_and(|link| link.is_connected());
        if is_there(node) {
            return false;
        }
        let nodes = self.nodes();
        nodes.iter().any(|(other, url)| Some(url) == nodes.get(&node) && is_there(*other))
    }

    /// Whether a node has been down or sick for `rebuild-after`, or is not to be waited for at all.
    pub(super) fn is_overdue(&self, node: NodeId) -> bool {
        self.settings.rebuild_after.is_some_and(|limit| self.unsound_for(node) >= limit) || self.is_displaced(node)
    }

    /// Whether a node is to hold no shards for now.
    fn is_given_up(&self, node: NodeId, map: &ShardMap) -> bool {
        let condition = self.links.condition(node);
        if map.of(node).is_empty() {
            return !condition.follows_log() || self.is_displaced(node);
        }
        let is_behind = !condition.follows_log() || condition == Condition::Lagging;
        self.is_overdue(node) || (is_behind && self.unsound_for(node) > SILENCE && self.is_backlog_too_long())
    }

    /// The map that the cluster is working toward.
    pub(crate) fn target(&self, map: &ShardMap) -> ShardMap {
        let replicas = self.replica.ledger().replicas;
        let staying = self.staying();
        let usable: Vec<NodeId> = staying.iter().copied().filter(|node| !self.is_given_up(*node, map)).collect();
        // An old copy on a sick node is better than no second copy.
        let nodes = if usable.len() >= replicas.clamp(1, 2) { usable } else { staying };
        if nodes.is_empty() { map.clone() } else { map.balanced(&nodes, replicas, self.shards()) }
    }

    /// On the leader: whether a node can build a new store now.
    fn can_receive(&self, node: NodeId) -> bool {
        let condition = self.links.condition(node);
        let voters = self.voters();
        // With one voter, a write is logged on one disk. A second copy means something only on a second voter.
        let is_counted = voters.len() > 1 || voters.contains(&node);
        let has_log = self.logged_by(node) > self.replica.ledger().floor;
        // A node that has just joined is called before it can call.
        let can_call = self.links.last_pong(node).you.is_up;
        condition.follows_log() && condition != Condition::Stopping && is_counted && has_log && can_call
    }

    /// On the leader: balances the shards, rebuilds those of a node that is given up, and repairs damaged copies.
    pub(super) async fn place_shards(self: &Arc<Self>) -> Result<()> {
        let Ok(base) = self.latest() else { return Ok(()) };
        let mut target = self.target(&base.map);
        if !target.holders().all(|(node, shards)| shards == base.map.of(node) || self.can_receive(node)) {
            target = base.map.clone();
        }
        let sound = base.map.only(|node| self.links.condition(node) <= Condition::Stopping);
        let repaired = target.only(|node| {
            let has_sources = (target.of(node) & sound.missing()).is_empty();
            self.links.condition(node).needs_repair() && has_sources && self.can_receive(node)
        });
        let repaired: Vec<NodeId> = repaired.holders().map(|(node, _)| node).collect();
        if target == base.map && repaired.is_empty() {
            return Ok(());
        }
        let staying = self.staying();
        let given_up = base.map.only(|node| target.of(node).is_empty() && staying.contains(&node));
        let copies = base.map.distance(&target, self.shards());
        self.move_shards(base, target, &repaired).await?;
        for (node, _) in given_up.holders() {
            metrics::counter!("tropism_rebuilds_total").increment(1);
            tracing::warn!("the shards of node {node} have been rebuilt on the other nodes");
        }
        for node in &repaired {
            metrics::counter!("tropism_repairs_total").increment(1);
            tracing::warn!("the store of node {node} has been repaired from the other copies");
        }
        tracing::info!("the shards are in place, after {copies} were moved");
        if !repaired.is_empty() {
            // Until their next pings, those nodes still seem damaged.
            tokio::time::sleep(4 * PING_EVERY).await;
        }
        Ok(())
    }
}
