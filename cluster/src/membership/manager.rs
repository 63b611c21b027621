//! Changes to Raft's membership: who joins, who votes, who leaves, and where each node is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use openraft::{BasicNode, ChangeMembers};
use tropism_storage::{Error, Result};

use crate::consensus::applied_versions::AppliedVersions;
use crate::consensus::handle::Consensus;
use crate::error::{PeerError, PeerResult};
use crate::health::Condition;
use crate::membership::failure_detector::FailureDetector;
use crate::metadata::command::RaftCommand;
use crate::node_id::NodeId;
use crate::read::read_index::ReadIndex;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;

/// Further members are learners, which get the log and hold shards, but do not vote.
pub(crate) const MAX_VOTERS: usize = 5;
/// Fewer than this outlive no failure, so a dead voter keeps its vote if the others are fewer.
pub(crate) const MIN_VOTERS: usize = 3;

/// Makes the changes on the leader, and asks for them on any node.
pub(crate) struct MembershipManager {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    versions: Arc<AppliedVersions>,
    read_index: Arc<ReadIndex>,
    failures: Arc<FailureDetector>,
}

impl MembershipManager {
    pub(crate) fn new(
        consensus: &Arc<Consensus>,
        links: &Arc<PeerLinks>,
        versions: &Arc<AppliedVersions>,
        read_index: &Arc<ReadIndex>,
        failures: &Arc<FailureDetector>,
    ) -> Self {
        Self {
            local: Arc::clone(&links.local),
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            versions: Arc::clone(versions),
            read_index: Arc::clone(read_index),
            failures: Arc::clone(failures),
        }
    }

    /// On the leader: the voters that there are to be, once the nodes for which `is_leaving` holds have left.
    fn next_voters(&self, is_leaving: impl Fn(NodeId) -> bool) -> BTreeSet<NodeId> {
        let present = self.consensus.voters();
        let is_dead = |node: &NodeId| !self.links.is_up(*node) && self.failures.is_overdue(*node);
        let (dead, kept): (Vec<NodeId>, Vec<NodeId>) =
            present.iter().filter(|node| !is_leaving(**node)).partition(|node| is_dead(node));
        // A learner is promoted only once it has the log, or it would hold up the commits.
        let is_ready = |node: &NodeId| {
            self.links.condition(*node).follows_log()
                && self.consensus.matched_index(*node) >= self.local.machine.index()
        };
        let learners =
            self.consensus.staying_members().into_iter().filter(|node| !present.contains(node) && !is_leaving(*node));
        let mut voters: BTreeSet<NodeId> = kept.into_iter().chain(learners.filter(is_ready)).take(MAX_VOTERS).collect();
        let lacking = MIN_VOTERS.saturating_sub(voters.len());
        voters.extend(dead.into_iter().take(lacking));
        voters
    }

    /// Refuses voters of whom no majority can log an entry now. Once logged, a change to them could not be undone.
    fn check_majority(&self, voters: &BTreeSet<NodeId>) -> PeerResult<()> {
        let absent: Vec<NodeId> =
            voters.iter().copied().filter(|node| !self.links.condition(*node).follows_log()).collect();
        if 2 * absent.len() < voters.len() {
            return Ok(());
        }
        let absent: Vec<String> = absent.iter().map(|node| format!("node {node}")).collect();
        Err(PeerError::Refused(format!(
            "that would leave {} voters with no live majority; first bring back or remove {}",
            voters.len(),
            absent.join(" and ")
        )))
    }

    /// On the leader: makes the first five fit nodes voters, and takes out those that have left and hold nothing.
    pub(crate) async fn reconcile_voters(&self) -> Result<()> {
        let map = self.local.machine.metadata().map.clone();
        let staying = self.consensus.staying_members();
        let keeps_handoffs = |node| self.links.is_up(node) && self.links.last_ping(node).handoff_bytes > 0;
        // A leader that is leaving hands over first, and its successor takes it out.
        let is_done = |node| {
            node != self.local.id && !staying.contains(&node) && map.of(node).is_empty() && !keeps_handoffs(node)
        };
        let voters = self.next_voters(is_done);
        let done: BTreeSet<NodeId> = self.consensus.members().into_keys().filter(|node| is_done(*node)).collect();
        // A crash can leave a change half made, which the next one finishes.
        let is_joint =
            self.consensus.with_metrics(|metrics| metrics.membership_config.membership().get_joint_config().len() > 1);
        // A node gives up its vote in one round, and is taken out in a later one.
        let change = if voters != self.consensus.voters() || is_joint {
            self.check_majority(&voters)?;
            ChangeMembers::ReplaceAllVoters(voters)
        } else if !done.is_empty() {
            ChangeMembers::RemoveNodes(done)
        } else {
            return Ok(());
        };
        self.consensus.raft.change_membership(change, true).await.map(drop).map_err(Error::unavailable)
    }

    /// On any node: has the leader start to remove the node with this id or URL, and returns its id.
    pub(crate) async fn request_removal(&self, name: &str) -> PeerResult<NodeId> {
        let is_named = |id: &NodeId, url: &str| id.to_string() == name || url == name.trim_end_matches('/');
        let named: Vec<NodeId> =
            self.consensus.members().into_iter().filter(|(id, url)| is_named(id, url)).map(|(id, _)| id).collect();
        let node = match named[..] {
            [node] => node,
            [] => {
                return Err(PeerError::Refused(format!(
                    "the cluster has no node {name}; `tropism cluster` lists them"
                )));
            }
            _ => return Err(PeerError::Refused(format!("several nodes have had the address {name}; give an id"))),
        };
        let ask = || self.consensus.call_leader(async move |peer, context| peer.dismiss(context, node).await);
        self.consensus.retry(ask).await?;
        // This lets the node's next status show the removal. The removal stands even if it fails.
        let _ = self.read_index.catch_up().await;
        Ok(node)
    }

    /// On the leader: makes a new node a learner.
    pub(crate) async fn add_node(&self, node: NodeId, url: String) -> PeerResult<()> {
        let is_taken = self.local.machine.metadata().leaving.contains(&node);
        match self.consensus.members().get(&node) {
            // A node that asks again, because the answer was lost, is a member already.
            Some(known) if *known == url && !is_taken => Ok(()),
            None if !is_taken => self
                .consensus
                .raft
                .add_learner(node, BasicNode::new(url), false)
                .await
                .map(drop)
                .map_err(PeerError::unavailable),
            _ => Err(PeerError::Refused(format!("the cluster has had a node {node}; join again with an empty folder"))),
        }
    }

    /// On the leader: starts to remove a node.
    pub(crate) async fn remove_node(&self, node: NodeId) -> PeerResult<()> {
        // The checks must see every earlier removal and move.
        let read = self.read_index.confirm_leadership().await?;
        self.versions.wait_for_index(read.index).await?;
        let staying = self.consensus.staying_members();
        let has_copy = |other| other != node || self.links.condition(node) < Condition::Stale;
        let lost = self.local.machine.metadata().map.clone().only(has_copy).missing();
        if staying.iter().all(|other| *other == node) {
            return Err(PeerError::Refused("the cluster's last node cannot be removed".into()));
        } else if !lost.is_empty() {
            return Err(PeerError::Refused(format!(
                "node {node} is down and has the only copy of shards {}; start it and then remove it, or give those \
                 shards up with `tropism recover`",
                lost.display(self.local.machine.shard_count())
            )));
        }
        let voters = self.next_voters(|other| other == node || !staying.contains(&other));
        if voters.is_empty() {
            return Err(PeerError::unavailable("no other node can vote yet"));
        }
        self.check_majority(&voters)?;
        self.consensus.propose(RaftCommand::Leave(node)).await.map(drop)
    }

    /// On any node: has the leader record the nodes that answer at another address than the membership's.
    pub(crate) async fn report_addresses(&self) -> Result<()> {
        let nodes = self.consensus.members();
        for (&node, listed) in &nodes {
            let Ok(link) = self.links.get(node) else { continue };
            let url = link.url();
            // A node cannot tell whether the others reach it, so its own word counts only if it is alone.
            if url != *listed && link.is_connected() && (node != self.local.id || nodes.len() == 1) {
                self.consensus.call_leader(async |peer, context| peer.relocate(context, node, url).await).await?;
            }
        }
        Ok(())
    }

    /// On the leader: records a node's new address.
    pub(crate) async fn change_address(&self, node: NodeId, url: String) -> PeerResult<()> {
        if self.consensus.members().get(&node).is_none_or(|listed| *listed == url) {
            return Ok(());
        }
        tracing::info!("node {node} is now at {url}");
        let change = ChangeMembers::SetNodes(BTreeMap::from([(node, BasicNode::new(url))]));
        self.consensus.raft.change_membership(change, true).await.map(drop).map_err(PeerError::unavailable)
    }
}
