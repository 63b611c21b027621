//! Leadership transfer: a leader that is stopping, leaving or stuck names its successor, which spares the cluster an
//! election timeout.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until, timeout};
use tropism_storage::{Error, Result};

use crate::consensus::handle::Consensus;
use crate::health::Condition;
use crate::node_id::NodeId;
use crate::timeouts::{FAILURE_TIMEOUT, PING_INTERVAL};
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;
use crate::write::lease_manager::LeaseManager;

/// A leader that is to step down waits this long for the write that has the lease, which the change would undo.
const WRITE_WAIT: Duration = Duration::from_secs(5);
/// A node that is stopping goes on for this long, in which every other node pings it twice.
const NOTICE: Duration = PING_INTERVAL.saturating_mul(3);

/// Gives the leadership away.
pub(crate) struct LeadershipTransfer {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    lease_manager: Arc<LeaseManager>,
}

impl LeadershipTransfer {
    pub(crate) fn new(consensus: &Arc<Consensus>, links: &Arc<PeerLinks>, lease_manager: &Arc<LeaseManager>) -> Self {
        Self {
            local: Arc::clone(&links.local),
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            lease_manager: Arc::clone(lease_manager),
        }
    }

    /// The sound voter with the longest log.
    fn successor(&self) -> Option<NodeId> {
        let voters = self.consensus.voters();
        let others =
            self.consensus.staying_members().into_iter().filter(|node| *node != self.local.id && voters.contains(node));
        let able = others
            .map(|node| (node, self.links.condition(node)))
            .filter(|(_, condition)| *condition <= Condition::Lagging);
        able.min_by_key(|(node, condition)| (*condition, std::cmp::Reverse(self.consensus.matched_index(*node))))
            .map(|(node, _)| node)
    }

    /// Has another node lead in this one's place, if this one leads and another can.
    async fn transfer(&self, write_wait: Duration) -> Result<()> {
        if !self.consensus.raft.is_leader() || self.successor().is_none() {
            return Ok(());
        }
        let _no_writes = timeout(write_wait, self.lease_manager.block_writes()).await;
        // Either may have changed during the wait.
        let Some(successor) = self.successor() else { return Ok(()) };
        if !self.consensus.raft.is_leader() {
            return Ok(());
        }
        tracing::info!("this node hands its leadership over to node {successor}");
        self.consensus.raft.trigger().transfer_leader(successor).await.map_err(Error::unavailable)?;
        let wait = self.consensus.raft.wait(Some(FAILURE_TIMEOUT));
        let replaced =
            wait.metrics(|metrics| metrics.current_leader.is_some_and(|leader| leader != self.local.id), "a leader");
        replaced.await.map(drop).map_err(|_| Error::unavailable(format!("node {successor} did not take over")))
    }

    /// A leader whose own log is stuck sends no heartbeats, and is voted out. Any other must be told to go.
    pub(crate) async fn step_down_if_unfit(&self) -> Result<()> {
        if self.local.log.disk_monitor.cause().is_some() {
            return Ok(());
        }
        match self.local.health().condition {
            Condition::Stuck => self.transfer(Duration::ZERO).await,
            _ if self.local.machine.metadata().leaving.contains(&self.local.id) => self.transfer(WRITE_WAIT).await,
            _ => Ok(()),
        }
    }

    /// The first step of an orderly stop: the other nodes learn to do without this one. It serves meanwhile.
    pub(crate) async fn retire(&self) {
        let noticed = Instant::now() + NOTICE;
        self.local.mark_stopping();
        // It must not win the leadership back.
        self.consensus.raft.runtime_config().elect(false);
        if let Err(error) = self.transfer(WRITE_WAIT).await {
            tracing::warn!("the others must elect a leader: {error}");
        }
        sleep_until(noticed).await;
    }
}
