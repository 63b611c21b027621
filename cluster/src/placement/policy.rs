//! Decides which nodes are to hold which shards.

use std::sync::Arc;

use crate::consensus::handle::Consensus;
use crate::consensus::log_budget::LogBudget;
use crate::health::Condition;
use crate::membership::failure_detector::FailureDetector;
use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;
use crate::timeouts::FAILURE_TIMEOUT;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;

/// Spreads the shards evenly over the members that can hold them.
pub(crate) struct PlacementPolicy {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    failures: Arc<FailureDetector>,
    log_budget: Arc<LogBudget>,
}

impl PlacementPolicy {
    pub(crate) fn new(
        consensus: &Arc<Consensus>,
        links: &Arc<PeerLinks>,
        failures: &Arc<FailureDetector>,
        log_budget: &Arc<LogBudget>,
    ) -> Self {
        Self {
            local: Arc::clone(&links.local),
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            failures: Arc::clone(failures),
            log_budget: Arc::clone(log_budget),
        }
    }

    /// Whether a node is to hold no shards for now.
    fn is_given_up(&self, node: NodeId, map: &ShardMap) -> bool {
        let condition = self.links.condition(node);
        // A node that holds nothing is not waited for at all.
        if map.of(node).is_empty() {
            return !condition.follows_log() || self.failures.is_displaced(node);
        }
        // A holder is given up early if what is kept for it takes too much room.
        let is_behind = !condition.follows_log() || condition == Condition::Lagging;
        self.failures.is_overdue(node)
            || (is_behind && self.failures.unsound_for(node) > FAILURE_TIMEOUT && self.log_budget.is_backlog_too_long())
    }

    /// The map that the cluster is working toward.
    pub(crate) fn target(&self, map: &ShardMap) -> ShardMap {
        let metadata = self.local.machine.metadata();
        let replicas = metadata.replicas;
        let required_copies = metadata.required_copies();
        // The calls below take this lock again.
        drop(metadata);
        let staying = self.consensus.staying_members();
        let usable: Vec<NodeId> = staying.iter().copied().filter(|node| !self.is_given_up(*node, map)).collect();
        // An old copy on a sick node is better than no second copy.
        let nodes = if usable.len() >= required_copies { usable } else { staying };
        if nodes.is_empty() { map.clone() } else { map.balanced(&nodes, replicas, self.local.machine.shard_count()) }
    }
}
