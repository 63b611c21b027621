//! The leader's side of the write lease, which lets one write go at a time.
//!
//! The lease spares writes from working on a base that is about to be replaced. It is not what makes a commit safe:
//! that is the rule about its base and its term in [`crate::metadata::cluster_metadata`].

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tokio::time::{sleep, timeout};
use tropism_storage::AttemptId;

use crate::consensus::handle::Consensus;
use crate::error::{PeerError, PeerResult};
use crate::metadata::command::{CommitCommand, RaftCommand};
use crate::node_id::NodeId;
use crate::raft::types::LogId;
use crate::read::read_index::ReadIndex;
use crate::transport::links::PeerLinks;
use crate::transport::messages::LeaseGrant;

/// How often the node that has the lease is asked whether it still wants it.
const RENEWAL_INTERVAL: Duration = Duration::from_millis(250);
/// A tag counts its leader's leases in this many bits, below the leader's id.
const LEASE_NUMBER_BITS: u32 = 44;

/// Two nodes can lead in one term, the one with the greater id later. Their tags are in that order too.
fn tag_of(leader: LogId, number: u64) -> AttemptId {
    AttemptId { term: leader.leader_id.term, sequence: leader.leader_id.node_id << LEASE_NUMBER_BITS | number }
}

struct GrantedLease {
    tag: AttemptId,
    /// Dropping it lets the next write go.
    guard: OwnedMutexGuard<()>,
}

/// Grants the write lease, while this node leads.
pub(crate) struct LeaseManager {
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    read_index: Arc<ReadIndex>,
    /// The writes wait for this lock, in the order in which they came.
    queue: Arc<tokio::sync::Mutex<()>>,
    current: Mutex<Option<GrantedLease>>,
    /// How many leases this process has granted.
    granted: AtomicU64,
}

impl LeaseManager {
    pub(crate) fn new(consensus: &Arc<Consensus>, links: &Arc<PeerLinks>, read_index: &Arc<ReadIndex>) -> Self {
        Self {
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            read_index: Arc::clone(read_index),
            queue: Arc::default(),
            current: Mutex::default(),
            granted: AtomicU64::default(),
        }
    }

    /// Waits for the writes ahead, and lets no other start while the guard lives.
    pub(crate) async fn block_writes(&self) -> OwnedMutexGuard<()> {
        Arc::clone(&self.queue).lock_owned().await
    }

    /// Waits for the writes ahead, and grants the lease to one attempt of a node.
    pub(crate) async fn grant(self: &Arc<Self>, node: NodeId, attempt: u64) -> PeerResult<LeaseGrant> {
        let guard = loop {
            // The write ahead may be waiting for a majority that is gone.
            match timeout(4 * RENEWAL_INTERVAL, self.block_writes()).await {
                Ok(guard) => break guard,
                Err(_) => _ = self.read_index.confirm_leadership().await?,
            }
        };
        // The write must start from a version with every earlier commit, as a linearizable read does.
        let read = self.read_index.confirm_leadership().await?;
        let tag = tag_of(read, self.granted.fetch_add(1, Relaxed));
        *self.current.lock() = Some(GrantedLease { tag, guard });
        tokio::spawn(Arc::clone(self).revoke_when_unwanted(tag, node, attempt));
        Ok(LeaseGrant { tag, index: read.index })
    }

    /// A lease has no fixed term. It lasts while its node answers that it still wants it.
    async fn revoke_when_unwanted(self: Arc<Self>, tag: AttemptId, node: NodeId, attempt: u64) {
        let is_current = || self.current.lock().as_ref().is_some_and(|current| current.tag == tag);
        let is_wanted = async || {
            self.links.get(node)?.call_control(async |peer, context| peer.is_writing(context, attempt).await).await
        };
        sleep(RENEWAL_INTERVAL).await;
        while is_current() && is_wanted().await.unwrap_or(false) {
            sleep(RENEWAL_INTERVAL).await;
        }
        self.take(tag);
    }

    /// Ends a lease. With a commit, it logs that first, and fails unless it counts.
    pub(crate) async fn release(&self, tag: AttemptId, commit: Option<CommitCommand>) -> PeerResult<()> {
        let lost = || PeerError::unavailable("the write lost its lease");
        let guard = self.take(tag).ok_or_else(lost)?;
        let Some(commit) = commit else { return Ok(()) };
        // The next write waits for the outcome, even if the caller does not.
        let consensus = Arc::clone(&self.consensus);
        let proposal = tokio::spawn(async move {
            let outcome = consensus.propose(RaftCommand::Commit(commit)).await;
            drop(guard);
            outcome
        });
        let has_counted = proposal.await.map_err(PeerError::unavailable)??;
        if has_counted { Ok(()) } else { Err(lost()) }
    }

    /// `None` if that lease has ended.
    fn take(&self, tag: AttemptId) -> Option<OwnedMutexGuard<()>> {
        self.current.lock().take_if(|current| current.tag == tag).map(|current| current.guard)
    }
}

#[cfg(test)]
mod tests {
    use openraft::testing::log_id;

    use super::*;
    use crate::raft::types::RaftTypes;

    #[test]
    fn the_tags_of_two_leaders_in_one_term_differ_and_are_in_their_order() {
        let tag = |term, node, number| tag_of(log_id::<RaftTypes>(term, node, 1), number);
        let tags = [tag(3, 100_000, 7), tag(3, 100_000, 1 << 40), tag(3, 999_999, 7), tag(4, 100_000, 0)];
        assert!(tags.is_sorted_by(|earlier, later| earlier < later));
    }
}
