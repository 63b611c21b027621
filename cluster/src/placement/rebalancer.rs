//! The leader's side of a move: it decides on one, has the nodes copy their shards, and commits the new map.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use tokio::time::{sleep, timeout};
use tropism_storage::{RequestId, Result, Shards};

use crate::consensus::applied_versions::AppliedVersions;
use crate::consensus::handle::Consensus;
use crate::error::PeerError;
use crate::health::Condition;
use crate::metadata::command::{CommitBody, CommitCommand};
use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;
use crate::placement::policy::PlacementPolicy;
use crate::read::routing::live_holders;
use crate::store::versions::RetainedVersion;
use crate::timeouts::PING_INTERVAL;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;
use crate::transport::messages::MoveAssignment;
use crate::write::lease::LeaseClient;

/// A move gives up its lease, and starts again, if its nodes take longer than this to catch up with the latest writes.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(60);

/// Brings the shard map to what the policy wants. It works only on the leader.
pub(crate) struct Rebalancer {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    versions: Arc<AppliedVersions>,
    policy: Arc<PlacementPolicy>,
    leases: Arc<LeaseClient>,
}

impl Rebalancer {
    pub(crate) fn new(
        consensus: &Arc<Consensus>,
        links: &Arc<PeerLinks>,
        versions: &Arc<AppliedVersions>,
        policy: &Arc<PlacementPolicy>,
        leases: &Arc<LeaseClient>,
    ) -> Self {
        Self {
            local: Arc::clone(&links.local),
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            versions: Arc::clone(versions),
            policy: Arc::clone(policy),
            leases: Arc::clone(leases),
        }
    }

    /// Whether a node can build a new store now.
    fn can_receive(&self, node: NodeId) -> bool {
        let condition = self.links.condition(node);
        let voters = self.consensus.voters();
        // With one voter, a write is logged on one disk. A second copy means something only on a second voter.
        let is_counted = voters.len() > 1 || voters.contains(&node);
        // It must have the log from the purge floor on, to follow the commits to its new shards.
        let has_log = self.consensus.matched_index(node) > self.local.machine.metadata().purge_floor;
        // A node that has just joined is called before it can call.
        let can_call = self.links.last_ping(node).receiver.is_up;
        condition.follows_log() && condition != Condition::Stopping && is_counted && has_log && can_call
    }

    /// Balances the shards, rebuilds those of a node that is given up, and repairs damaged copies.
    pub(crate) async fn rebalance(&self) -> Result<()> {
        let Ok(base) = self.versions.latest() else { return Ok(()) };
        let mut target = self.policy.target(&base.map);
        // A move is one commit, so it waits until every node whose shards would change is ready.
        if !target.holders().all(|(node, shards)| shards == base.map.of(node) || self.can_receive(node)) {
            target = base.map.clone();
        }
        // A damaged store is repaired only if sound nodes have all its shards.
        let sound = base.map.only(|node| self.links.condition(node) <= Condition::Stopping);
        let repaired = target.only(|node| {
            let has_sources = (target.of(node) & sound.missing()).is_empty();
            self.links.condition(node).needs_repair() && has_sources && self.can_receive(node)
        });
        let repaired: Vec<NodeId> = repaired.holders().map(|(node, _)| node).collect();
        if target == base.map && repaired.is_empty() {
            return Ok(());
        }
        let staying = self.consensus.staying_members();
        let given_up = base.map.only(|node| target.of(node).is_empty() && staying.contains(&node));
        let copies = base.map.distance(&target, self.local.machine.shard_count());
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
            sleep(4 * PING_INTERVAL).await;
        }
        Ok(())
    }

    /// Makes one move. Every node whose shards change must be up, unless it is to hold none.
    ///
    /// The `repaired` nodes build their stores anew, even if their shards stay the same.
    async fn move_shards(&self, base: Arc<RetainedVersion>, target: ShardMap, repaired: &[NodeId]) -> Result<()> {
        let id = fastrand::u64(..);
        let mut assignments = Vec::new();
        let changed = target.only(|node| target.of(node) != base.map.of(node) || repaired.contains(&node));
        for (rotation, (node, shards)) in changed.holders().enumerate() {
            // A node takes what it has from itself, unless its store is in doubt.
            let is_trusted = self.links.condition(node) < Condition::Checking;
            let own = if is_trusted { shards & base.map.of(node) } else { Shards::NONE };
            let mut sources =
                live_holders(&self.links, &base.map, base.version, shards - own)?.cover(shards - own, rotation);
            if !own.is_empty() {
                sources.push((node, own));
            }
            assignments.push((self.links.get(node)?, MoveAssignment { id, base: base.version, sources }));
        }
        // The bulk of the copying needs no lease, so writes go on.
        try_join_all(assignments.iter().map(|(link, assignment)| {
            link.call(async |peer, context| peer.copy_shards(context, assignment.clone()).await)
        }))
        .await?;
        // Under the lease no more is written, and the nodes fetch what was written while they copied.
        let lease = self.leases.acquire().await?;
        if lease.base.map != base.map {
            return Err(PeerError::unavailable("the shard map changed meanwhile").into());
        }
        let tag = lease.tag;
        let version = lease.base.version;
        let staged = try_join_all(
            assignments
                .iter()
                .map(|(link, _)| link.call(async |peer, context| peer.stage_shards(context, id, tag, version).await)),
        );
        timeout(CATCH_UP_TIMEOUT, staged)
            .await
            .map_err(|_| PeerError::unavailable("a node took too long to catch up"))??;
        // One commit switches the map and all the staged stores.
        let nodes: Vec<NodeId> = assignments.iter().map(|(link, _)| link.node).collect();
        let commit = CommitCommand { body: CommitBody::Staged(nodes), map: Some(target), ..lease.blank_commit() };
        lease.commit(commit, RequestId::random()).await
    }
}
