//! What only the leader does: it confirms reads, and lets one write go at a time.
//!
//! Turns spare writes from working on a base that is about to be replaced. They are not what makes a commit safe: that
//! is the ledger's rule about its base and its term.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use openraft::ReadPolicy;
use openraft::errors::{LinearizableReadError, RaftError};
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tropism_storage::Tag;

use crate::cluster::within_patience;
use crate::ledger::{Command, Commit};
use crate::raft::LogId;
use crate::wire::{Fault, Reply, Turn};
use crate::{Cluster, NodeId};

/// How often the node that has the turn is asked whether it still wants it.
const ASK_EVERY: Duration = Duration::from_millis(250);
/// A tag counts its leader's turns in this many bits, below the leader's id.
const TURN_BITS: u32 = 44;

#[derive(Default)]
pub(crate) struct Turns {
    queue: Arc<tokio::sync::Mutex<()>>,
    current: Mutex<Option<(Tag, OwnedMutexGuard<()>)>>,
    given: AtomicU64,
    /// On any node, its own writes that want a turn or have one.
    pub attempts: Mutex<Vec<u64>>,
}

/// Two nodes can lead in one term, the one with the greater id later. Their tags are in that order too.
fn tag_of(leader: LogId, turn: u64) -> Tag {
    (leader.leader_id.term, leader.leader_id.node_id << TURN_BITS | turn)
}

impl Turns {
    /// Waits for the writes ahead, and lets no other start while the guard lives.
    pub(crate) async fn hold(&self) -> OwnedMutexGuard<()> {
        Arc::clone(&self.queue).lock_owned().await
    }

    fn take(&self, tag: Tag) -> Option<OwnedMutexGuard<()>> {
        self.current.lock().take_if(|(current, _)| *current == tag).map(|(_, guard)| guard)
    }
}

impl Cluster {
    /// Confirms with a majority that this node leads. Returns the last entry that can have been acknowledged.
    pub(crate) async fn read_index(&self) -> Reply<LogId> {
        self.local
            .log
            .trouble
            .cause()
            .map_or(Ok(()), |cause| Err(Fault::Unavailable(format!("the leader is stuck: {cause}"))))?;
        let confirmed = async {
            match self.raft.get_read_log_id(ReadPolicy::ReadIndex).await {
                Ok((read, _)) => Ok(*read.log_id()),
                Err(RaftError::APIError(LinearizableReadError::QuorumNotEnough(_))) => {
                    Err(Fault::unavailable("the leader cannot reach a majority of the voters"))
                }
                Err(RaftError::APIError(_)) => Err(Fault::unavailable("the leader has changed")),
                Err(fatal) => Err(Fault::unavailable(fatal)),
            }
        };
        within_patience(confirmed).await
    }

    /// Returns whether the command counted.
    pub(crate) async fn propose(&self, command: Command) -> Reply<bool> {
        self.raft
            .client_write(command)
            .await
            .map(|written| written.data)
            .map_err(|_| Fault::unavailable("the leader has changed"))
    }

    pub(crate) async fn give_turn(self: Arc<Self>, node: NodeId, attempt: u64) -> Reply<Turn> {
        let guard = loop {
            // The write ahead may be waiting for a majority that is gone.
            match tokio::time::timeout(4 * ASK_EVERY, self.turns.hold()).await {
                Ok(guard) => break guard,
                Err(_) => _ = self.read_index().await?,
            }
        };
        let read = self.read_index().await?;
        let tag = tag_of(read, self.turns.given.fetch_add(1, Relaxed));
        *self.turns.current.lock() = Some((tag, guard));
        tokio::spawn(async move {
            let has_turn = || self.turns.current.lock().as_ref().is_some_and(|(current, _)| *current == tag);
            let is_wanted = async || {
                self.links.get(node)?.call_control(async |peer, context| peer.is_writing(context, attempt).await).await
            };
            tokio::time::sleep(ASK_EVERY).await;
            while has_turn() && is_wanted().await.unwrap_or(false) {
                tokio::time::sleep(ASK_EVERY).await;
            }
            self.turns.take(tag);
        });
        Ok(Turn { tag, index: read.index })
    }

    pub(crate) async fn end_turn(self: Arc<Self>, tag: Tag, commit: Option<Commit>) -> Reply<()> {
        let lost = || Fault::unavailable("the write lost its turn");
        let (guard, Some(commit)) = (self.turns.take(tag).ok_or_else(lost)?, commit) else { return Ok(()) };
        // The next turn waits for the outcome, even if the caller does not.
        let proposal = tokio::spawn(async move { (self.propose(Command::Commit(commit)).await, drop(guard)).0 });
        proposal.await.map_err(Fault::unavailable)??.then_some(()).ok_or_else(lost)
    }
}

#[cfg(test)]
mod tests {
    use openraft::testing::log_id;

    use super::*;
    use crate::raft::Types;

    #[test]
    fn the_tags_of_two_leaders_in_one_term_differ_and_are_in_their_order() {
        let tag = |term, node, turn| tag_of(log_id::<Types>(term, node, 1), turn);
        let tags = [tag(3, 100_000, 7), tag(3, 100_000, 1 << 40), tag(3, 999_999, 7), tag(4, 100_000, 0)];
        assert!(tags.is_sorted_by(|earlier, later| earlier < later));
    }
}
