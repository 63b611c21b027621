//! Runs a small query on the thread that took it, with [direct calls](crate::transport::direct) to the other nodes.
//!
//! Each reply tells how far the node's log goes. So the calls that do the query's work are also its quorum read, and a
//! voter is asked for that alone only if the work has not reached a majority.

use std::sync::Arc;

use tropism_storage::{Result, Version};

use crate::node_id::NodeId;
use crate::read::coordinator::{ClusterRead, ReadCoordinator};
use crate::read::read_index::{QuorumRead, ReadIndex};
use crate::transport::direct::{DirectCall, DirectCaller, DirectPool};
use crate::transport::links::PeerLinks;
use crate::transport::messages::DirectRequest;

pub(crate) struct SmallReads {
    reads: Arc<ReadCoordinator>,
    read_index: Arc<ReadIndex>,
    pool: Arc<DirectPool>,
}

/// What a query made of this node's latest version.
struct Attempt<T> {
    outcome: T,
    version: Version,
    /// Whether a quorum read has shown that version to have every acknowledged write.
    is_confirmed: bool,
}

impl SmallReads {
    pub(crate) fn new(links: &Arc<PeerLinks>, reads: &Arc<ReadCoordinator>, read_index: &Arc<ReadIndex>) -> Self {
        Self { reads: Arc::clone(reads), read_index: Arc::clone(read_index), pool: Arc::new(DirectPool::new(links)) }
    }

    /// See [`crate::Cluster::read_small`].
    pub(crate) async fn run<T>(&self, may_block: bool, query: impl Fn(&ClusterRead) -> Option<T>) -> Result<Option<T>> {
        match self.read_index.begin_quorum_read() {
            Some(quorum) => {
                let Some(first) = self.attempt(Some(&quorum), may_block, &query) else { return Ok(None) };
                // A write that is under way fails the quorum read, but need not have been acknowledged yet.
                if first.is_confirmed || self.read_index.catch_up().await? == first.version {
                    return Ok(Some(first.outcome));
                }
            }
            None => _ = self.read_index.catch_up().await?,
        }
        // This node has caught up since the query came, so whatever version it has now will do.
        Ok(self.attempt(None, may_block, &query).map(|attempt| attempt.outcome))
    }

    fn attempt<T>(
        &self,
        quorum: Option<&QuorumRead>,
        may_block: bool,
        query: impl Fn(&ClusterRead) -> Option<T>,
    ) -> Option<Attempt<T>> {
        let caller = Arc::new(self.pool.caller()?);
        let read = self.reads.read_latest(Some(Arc::clone(&caller))).ok()?;
        let run = || {
            let ask = || quorum.map(|quorum| ask_for_log_ends(quorum, &caller)).unwrap_or_default();
            // With every shard here the query makes no call, so the voters are asked while it runs.
            let asked = read.is_local().then(ask);
            let outcome = query(&read)?;
            for call in asked.unwrap_or_else(ask) {
                // A voter that does not answer leaves the read unconfirmed.
                let _ = caller.wait(call);
            }
            let is_confirmed =
                quorum.is_some_and(|quorum| self.read_index.is_confirmed(quorum, |node| caller.log_end(node)));
            Some(Attempt { outcome, version: read.version(), is_confirmed })
        };
        // The runtime's other tasks must not wait long for this thread. A direct call sees to that by itself.
        if may_block || read.blocks_to_open() { tokio::task::block_in_place(run) } else { run() }
    }
}

/// Asks as many voters as a majority lacks, besides those that have replied.
fn ask_for_log_ends(quorum: &QuorumRead, caller: &DirectCaller) -> Vec<DirectCall> {
    let (heard, unheard): (Vec<NodeId>, Vec<NodeId>) =
        quorum.live_voters.iter().partition(|node| caller.log_end(**node).is_some());
    let calls = unheard.into_iter().filter_map(|node| caller.send(node, &DirectRequest::LastLogged).ok());
    calls.take(quorum.needed.saturating_sub(heard.len())).collect()
}
