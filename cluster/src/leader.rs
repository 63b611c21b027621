//! What only the leader does: it confirms reads, and lets one write go at a time.
//!
//! Turns spare writes from working on a base that is about to be replaced. They are not what makes a commit safe: that
//! is the ledger's rule about its base and its term.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use openraft::error::{CheckIsLeaderError, RaftError};
use openraft::{BasicNode, LogId};
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;
use tropism_storage::Tag;

use crate::ledger::{Command, Commit};
use crate::wire::{Fault, Reply, Turn};
use crate::{Cluster, NodeId};

/// How often the node that has the turn is asked whether it still wants it.
const ASK_EVERY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct Turns {
    queue: Arc<tokio::sync::Mutex<()>>,
    current: Mutex<Option<(Tag, OwnedMutexGuard<()>)>>,
    given: AtomicU64,
    /// On any node, its own writes that want a turn or have one.
    pub attempts: Mutex<Vec<u64>>,
}

impl Turns {
    fn take(&self, tag: Tag) -> Option<OwnedMutexGuard<()>> {
        self.current.lock().take_if(|(current, _)| *current == tag).map(|(_, guard)| guard)
    }
}

impl Cluster {
    /// Confirms with a majority that this node leads. Returns the last entry that can have been acknowledged.
    pub(crate) async fn read_index(&self) -> Reply<LogId<NodeId>> {
        match self.raft.get_read_log_id().await {
            Ok((read, _)) => Ok(read.unwrap_or_default()),
            Err(RaftError::APIError(CheckIsLeaderError::QuorumNotEnough(_))) => {
                Err(Fault::unavailable("the leader cannot reach a majority of the voters"))
            }
            Err(RaftError::APIError(_)) => Err(Fault::unavailable("the leader has changed")),
            Err(fatal) => Err(Fault::unavailable(fatal)),
        }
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
            match tokio::time::timeout(4 * ASK_EVERY, Arc::clone(&self.turns.queue).lock_owned()).await {
                Ok(guard) => break guard,
                Err(_) => _ = self.read_index().await?,
            }
        };
        let read = self.read_index().await?;
        let tag = (read.leader_id.term, self.turns.given.fetch_add(1, Relaxed));
        *self.turns.current.lock() = Some((tag, guard));
        tokio::spawn(async move {
            let has_turn = || self.turns.current.lock().as_ref().is_some_and(|(current, _)| *current == tag);
            let is_wanted = async || {
                self.links.get(node)?.call(async |peer, context| peer.is_writing(context, attempt).await).await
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

    pub(crate) async fn dismiss(&self, node: NodeId) -> Reply<()> {
        self.reach(self.read_index().await?.index).await?;
        let (map, leaving) = {
            let ledger = self.replica.ledger();
            (ledger.map.clone(), ledger.leaving.clone())
        };
        let lost = map.only(|other| other != node || self.links.is(node, |link| link.is_up())).missing();
        if self.nodes().keys().all(|other| *other == node || leaving.contains(other)) {
            return Err(Fault::Refused("the cluster's last node cannot be removed".into()));
        } else if !lost.is_empty() {
            let lost = lost.display(self.shards());
            return Err(Fault::Refused(format!(
                "node {node} is down and has the only copy of shards {lost}; start it, and then remove it"
            )));
        }
        self.propose(Command::Leave(node)).await.map(drop)
    }
}
