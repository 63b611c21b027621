//! Linearizable reads by Raft's read index: a read sees every write that was acknowledged before it.
//!
//! A node asks the leader for its commit index. The leader confirms with a majority that it still leads, and the node
//! waits until it has applied the log that far. That takes two round trips.
//!
//! While nothing is being written, a *quorum read* does it in one. An acknowledged write is in the logs of a majority,
//! so if a majority has no entry that this node has yet to apply, there is no such write. That holds across changes of
//! membership, because the first entry that this node lacks must be logged by a majority of the voters that it knows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use openraft::ReadPolicy;
use openraft::errors::{LinearizableReadError, RaftError};
use tokio::time::timeout;
use tropism_storage::{Result, Version};

use crate::consensus::applied_versions::AppliedVersions;
use crate::consensus::handle::Consensus;
use crate::error::{PeerError, PeerResult};
use crate::node_id::NodeId;
use crate::raft::state_machine::AppliedVoters;
use crate::raft::types::LogId;
use crate::timeouts::with_call_timeout;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;

/// After this long, the quorum read is given up for asking the leader, which needs no particular voter.
const QUORUM_READ_TIMEOUT: Duration = Duration::from_millis(100);

/// A quorum read that has begun.
pub(crate) struct QuorumRead {
    /// The last entry that this node had applied then.
    applied: u64,
    /// The other voters that can be asked, in the order to ask them.
    pub live_voters: Vec<NodeId>,
    /// How many of them make a majority with this node.
    pub needed: usize,
}

/// Brings this node up to date before a read.
pub(crate) struct ReadIndex {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    versions: Arc<AppliedVersions>,
}

impl ReadIndex {
    pub(crate) fn new(consensus: &Arc<Consensus>, links: &Arc<PeerLinks>, versions: &Arc<AppliedVersions>) -> Self {
        Self {
            local: Arc::clone(&links.local),
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            versions: Arc::clone(versions),
        }
    }

    /// Waits until this node has every write that was acknowledged before the call, and returns its version then.
    pub(crate) async fn catch_up(&self) -> Result<Version> {
        if timeout(QUORUM_READ_TIMEOUT, self.is_current_by_quorum()).await != Ok(true) {
            let ask_leader = async || match self.consensus.leader()?.node == self.local.id {
                true => self.confirm_leadership().await.map(|read| read.index),
                false => self.consensus.call_leader(async |peer, context| peer.read_index(context).await).await,
            };
            // Boxed, or the futures of its callers would nest deeper than the compiler allows.
            let index = self.consensus.retry(ask_leader).boxed().await?;
            self.versions.wait_for_index(index).await?;
        }
        Ok(self.versions.latest()?.version)
    }

    /// On the leader: confirms with a majority that it leads. Returns the last entry that can have been acknowledged.
    pub(crate) async fn confirm_leadership(&self) -> PeerResult<LogId> {
        if let Some(cause) = self.local.log.disk_monitor.cause() {
            return Err(PeerError::Unavailable(format!("the leader is stuck: {cause}")));
        }
        let confirmed = async {
            match self.consensus.raft.get_read_log_id(ReadPolicy::ReadIndex).await {
                Ok((read, _)) => Ok(*read.log_id()),
                Err(RaftError::APIError(LinearizableReadError::QuorumNotEnough(_))) => {
                    Err(PeerError::unavailable("the leader cannot reach a majority of the voters"))
                }
                Err(RaftError::APIError(_)) => Err(PeerError::unavailable("the leader has changed")),
                Err(fatal) => Err(PeerError::unavailable(fatal)),
            }
        };
        with_call_timeout(confirmed).await
    }

    /// The quorum read: whether a majority has no entry that this node has yet to apply.
    async fn is_current_by_quorum(&self) -> bool {
        let Some(quorum) = self.begin_quorum_read() else { return false };
        let ask = async |node: NodeId| {
            let link = self.links.get(node).ok()?;
            Some((node, link.call_control(async |peer, context| peer.last_logged(context).await).await.ok()?))
        };
        let asked = quorum.live_voters.iter().copied().take(quorum.needed);
        let log_ends: BTreeMap<NodeId, u64> = join_all(asked.map(ask)).await.into_iter().flatten().collect();
        self.is_confirmed(&quorum, |node| log_ends.get(&node).copied())
    }

    /// `None` if a quorum read cannot succeed now. It confirms any version that is taken after this call.
    pub(crate) fn begin_quorum_read(&self) -> Option<QuorumRead> {
        let AppliedVoters { applied, voters } = self.local.machine.stable_voters()?;
        // This node's own log may already show that a write is under way.
        if self.local.last_logged() > applied || self.links.is_told_removed() {
            return None;
        }
        let own = self.local.id;
        // A learner does not count toward the majority, so it needs one answer more.
        let needed = voters.len() / 2 + usize::from(!voters.contains(&own));
        // Each node starts with the voters after it, which spreads the calls.
        let others = voters.range(own..).chain(voters.range(..own)).copied();
        let live_voters: Vec<NodeId> =
            others.filter(|node| *node != own && self.links.condition(*node).follows_log()).collect();
        (live_voters.len() >= needed).then_some(QuorumRead { applied, live_voters, needed })
    }

    /// Ends a quorum read. `log_end` gives the last entry that a node had at some time after the read began.
    pub(crate) fn is_confirmed(&self, quorum: &QuorumRead, log_end: impl Fn(NodeId) -> Option<u64>) -> bool {
        let agreeing = quorum.live_voters.iter().filter_map(|node| log_end(*node)).filter(|end| *end <= quorum.applied);
        // A node that was restored from an old folder cannot trust its log. The replies may just have revealed that, so
        // the fence is checked after them.
        agreeing.count() >= quorum.needed && self.local.fence.check_open().is_ok()
    }
}
