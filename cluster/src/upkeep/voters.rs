//! Changes to Raft's membership: who votes, who leaves, and where each node is.

use std::collections::{BTreeMap, BTreeSet};

use openraft::{BasicNode, ChangeMembers};
use tropism_storage::{Error, Result};

use crate::health::Condition;
use crate::ledger::Command;
use crate::wire::{Fault, Reply};
use crate::{Cluster, NodeId};

pub(crate) const MOST_VOTERS: usize = 5;
/// Fewer than this outlive no failure, so a dead voter keeps its vote if the others are fewer.
pub(crate) const FEWEST_VOTERS: usize = 3;

impl Cluster {
    /// On the leader: the voters that there are to be, once the nodes for which `is_gone` holds have left.
    fn next_voters(&self, is_gone: impl Fn(NodeId) -> bool) -> BTreeSet<NodeId> {
        let present = self.voters();
        let is_dead = |node: &NodeId| !self.links.is_up(*node) && self.is_overdue(*node);
        let (dead, kept): (Vec<NodeId>, Vec<NodeId>) =
            present.iter().filter(|node| !is_gone(**node)).partition(|node| is_dead(node));
        let is_ready =
            |node: &NodeId| self.links.condition(*node).follows_log() && self.logged_by(*node) >= self.replica.index();
        let learners = self.staying().into_iter().filter(|node| !present.contains(node) && !is_gone(*node));
        let mut voters: BTreeSet<NodeId> =
            kept.into_iter().chain(learners.filter(is_ready)).take(MOST_VOTERS).collect();
        let lacking = FEWEST_VOTERS.saturating_sub(voters.len());
        voters.extend(dead.into_iter().take(lacking));
        voters
    }

    /// Refuses voters of whom no majority can log an entry now. Once logged, a change to them could not be undone.
    fn check_majority(&self, voters: &BTreeSet<NodeId>) -> Reply<()> {
        let absent: Vec<NodeId> =
            voters.iter().copied().filter(|node| !self.links.condition(*node).follows_log()).collect();
        if 2 * absent.len() < voters.len() {
            return Ok(());
        }
        let absent: Vec<String> = absent.iter().map(|node| format!("node {node}")).collect();
        Err(Fault::Refused(format!(
            "that would leave {} voters with no live majority; first bring back or remove {}",
            voters.len(),
            absent.join(" and ")
        )))
    }

    /// On the leader: makes the first five fit nodes voters, and takes out those that have left and hold nothing.
    pub(super) async fn settle_voters(&self) -> Result<()> {
        let map = self.replica.ledger().map.clone();
        let staying = self.staying();
        let keeps_steps = |node| self.links.is_up(node) && self.links.last_pong(node).handoff_bytes > 0;
        // A leader that is leaving hands over first, and its successor takes it out.
        let is_done =
            |node| node != self.id && !staying.contains(&node) && map.of(node).is_empty() && !keeps_steps(node);
        let voters = self.next_voters(is_done);
        let done: BTreeSet<NodeId> = self.nodes().into_keys().filter(|node| is_done(*node)).collect();
        // A crash can leave a change half made, which the next one finishes.
        let is_joint = self.with_metrics(|metrics| metrics.membership_config.membership().get_joint_config().len() > 1);
        let change = if voters != self.voters() || is_joint {
            self.check_majority(&voters)?;
            ChangeMembers::ReplaceAllVoters(voters)
        } else if !done.is_empty() {
            ChangeMembers::RemoveNodes(done)
        } else {
            return Ok(());
        };
        self.raft.change_membership(change, true).await.map(drop).map_err(Error::unavailable)
    }

    /// On the leader: makes a new node a learner.
    pub(crate) async fn admit(&self, node: NodeId, url: String) -> Reply<()> {
        let is_taken = self.replica.ledger().leaving.contains(&node);
        match self.nodes().get(&node) {
            Some(known) if *known == url && !is_taken => Ok(()),
            None if !is_taken => {
                self.raft.add_learner(node, BasicNode::new(url), false).await.map(drop).map_err(Fault::unavailable)
            }
            _ => Err(Fault::Refused(format!("the cluster has had a node {node}; join again with an empty folder"))),
        }
    }

    /// On the leader: starts to remove a node.
    pub(crate) async fn dismiss(&self, node: NodeId) -> Reply<()> {
        self.reach(self.read_index().await?.index).await?;
        let staying = self.staying();
        let has_copy = |other| other != node || self.links.condition(node) < Condition::Stale;
        let lost = self.replica.ledger().map.clone().only(has_copy).missing();
        if staying.iter().all(|other| *other == node) {
            return Err(Fault::Refused("the cluster's last node cannot be removed".into()));
        } else if !lost.is_empty() {
            return Err(Fault::Refused(format!(
                "node {node} is down and has the only copy of shards {}; start it and then remove it, or give those \
                 shards up with `tropism recover`",
                lost.display(self.shards())
            )));
        }
        let voters = self.next_voters(|other| other == node || !staying.contains(&other));
        if voters.is_empty() {
            return Err(Fault::unavailable("no other node can vote yet"));
        }
        self.check_majority(&voters)?;
        self.propose(Command::Leave(node)).await.map(drop)
    }

    /// On any node: has the leader record the nodes that answer at another address than the membership's.
    pub(super) async fn report_addresses(&self) -> Result<()> {
        let nodes = self.nodes();
        for (&node, listed) in &nodes {
            let Ok(link) = self.links.get(node) else { continue };
            let url = link.url();
            // A node cannot tell whether the others reach it, so its own word counts only if it is alone.
            if url != *listed && link.is_connected() && (node != self.id || nodes.len() == 1) {
                self.ask_leader(async |peer, context| peer.relocate(context, node, url).await).await?;
            }
        }
        Ok(())
    }

    /// On the leader: records a node's new address.
    pub(crate) async fn relocate(&self, node: NodeId, url: String) -> Reply<()> {
        if self.nodes().get(&node).is_none_or(|listed| *listed == url) {
            return Ok(());
        }
        tracing::info!("node {node} is now at {url}");
        let change = ChangeMembers::SetNodes(BTreeMap::from([(node, BasicNode::new(url))]));
        self.raft.change_membership(change, true).await.map(drop).map_err(Fault::unavailable)
    }
}
