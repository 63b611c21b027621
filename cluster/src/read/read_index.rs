//! Linearizable reads by Raft's read index: a read sees every write that was acknowledged before it.
//!
//! A node asks the leader for its commit index. The leader confirms with a majority that it still leads, and the node
//! waits until it has applied the log that far. That takes two round trips.
//!
//! While nothing is being written, a *quorum read* does it in one. An acknowledged write is in the logs of a majority,
//! so if a majority has no entry that this node has yet to apply, there is no such write. That holds across changes of
//! membership, because the first entry that this node lacks must be logged by a majority of the voters that it knows.

use std::collections::BTreeSet;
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
        let Some(AppliedVoters { applied, voters }) = self.local.machine.stable_voters() else { return false };
        let Some(others) = self.rest_of_majority(&voters) else { return false };
        // This node's own log may already show that a write is under way.
        if self.local.last_logged() > applied {
            return false;
        }
        let ask = async |node: NodeId| {
            self.links.get(node)?.call_control(async |peer, context| peer.last_logged(context).await).await
        };
        let log_ends = join_all(others.into_iter().map(ask)).await;
        // A node that was restored from an old folder cannot trust its log. The replies may just have revealed that, so
        // the fence is checked after them.
        self.local.fence.check_open().is_ok() && log_ends.into_iter().all(|end| end.is_ok_and(|end| end <= applied))
    }

    /// The fewest other live voters that make a majority with this node. `None` if it is no voter, or too few are up.
    fn rest_of_majority(&self, voters: &BTreeSet<NodeId>) -> Option<Vec<NodeId>> {
        let own = self.local.id;
        // A learner does not count toward the majority, so it needs one answer more.
        let needed = voters.len() / 2 + usize::from(!voters.contains(&own));
        // Each node starts with the voters after it, which spreads the calls.
        let others = voters.range(own..).chain(voters.range(..own)).copied();
        let live: Vec<NodeId> =
            others.filter(|node| *node != own && self.links.condition(*node).follows_log()).take(needed).collect();
        (live.len() == needed && !self.links.is_told_removed()).then_some(live)
    }
}
