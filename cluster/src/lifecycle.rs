//! When a node is ready, how it gives up its leadership, and how it stops.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tropism_storage::{Error, Result};

use crate::cluster::PATIENCE;
use crate::health::Condition;
use crate::link::{PING_EVERY, SILENCE};
use crate::upkeep::{FEWEST_VOTERS, MOST_VOTERS};
use crate::{Cluster, NodeId};

/// A leader that is to step down waits this long for the write that has the turn, which the change would undo.
const LONGEST_WRITE: Duration = Duration::from_secs(5);
/// A node that is stopping goes on for this long, in which every other node pings it twice.
const NOTICE: Duration = PING_EVERY.saturating_mul(3);

impl Cluster {
    /// Fails unless this node does its whole part, so that another may be stopped.
    pub async fn check_ready(self: &Arc<Self>) -> Result<()> {
        self.catch_up().await?;
        let health = self.local.health();
        if ![Condition::Sound, Condition::Checking].contains(&health.condition) {
            return Err(Error::unavailable(format!("this node is not ready: {}", health.cause)));
        }
        let latest = self.latest()?;
        let map = &latest.map;
        self.live(map, latest.version, tropism_storage::Shards::ALL)?;
        let voters = self.voters();
        if !voters.contains(&self.id) && voters.len() < MOST_VOTERS {
            return Err(Error::unavailable("this node has yet to become a voter"));
        }
        // Among more than three voters, one that will never vote again makes the next stop an outage.
        if voters.len() > FEWEST_VOTERS && voters.iter().any(|voter| self.is_displaced(*voter)) {
            return Err(Error::unavailable("a node that has lost its folder has yet to give up its vote"));
        }
        let live = map.only(|node| self.links.is_up(node) && !self.is_displaced(node));
        let scarce = live.scarce(self.replica.ledger().replicas.min(2));
        if !((self.target(map).of(self.id) - map.of(self.id)) & scarce).is_empty() {
            return Err(Error::unavailable("this node has yet to get the second copy of some shards"));
        }
        self.check_known().await
    }

    /// Fails until the other live nodes have found that this one is up. Before that, they would not turn to it.
    async fn check_known(&self) -> Result<()> {
        if self.is_known.load(SeqCst) {
            return Ok(());
        }
        for link in self.links.others().into_iter().filter(|link| link.condition() != Condition::Down) {
            let ping = self.links.ping(link.node);
            let answer = link.call_control(async |peer, context| peer.ping(context, ping).await).await;
            if answer.is_ok_and(|pong| !pong.you.is_up) {
                return Err(Error::unavailable(format!("node {} has yet to reach this node", link.node)));
            }
        }
        self.is_known.store(true, SeqCst);
        Ok(())
    }

    /// The sound voter with the longest log.
    fn successor(&self) -> Option<NodeId> {
        let voters = self.voters();
        let others = self.staying().into_iter().filter(|node| *node != self.id && voters.contains(node));
        let able = others
            .map(|node| (node, self.links.condition(node)))
            .filter(|(_, condition)| *condition <= Condition::Lagging);
        able.min_by_key(|(node, condition)| (*condition, std::cmp::Reverse(self.logged_by(*node))))
            .map(|(node, _)| node)
    }

    /// Has another node lead in this one's place, if this one leads and another can.
    async fn hand_over(&self, patience: Duration) -> Result<()> {
        if !self.raft.is_leader() || self.successor().is_none() {
            return Ok(());
        }
        let _turn = timeout(patience, self.turns.hold()).await;
        let Some(successor) = self.successor().filter(|_| self.raft.is_leader()) else { return Ok(()) };
        tracing::info!("this node hands its leadership over to node {successor}");
        self.raft.trigger().transfer_leader(successor).await.map_err(Error::unavailable)?;
        let wait = self.raft.wait(Some(SILENCE));
        let replaced =
            wait.metrics(|metrics| metrics.current_leader.is_some_and(|leader| leader != self.id), "a leader");
        replaced.await.map(drop).map_err(|_| Error::unavailable(format!("node {successor} did not take over")))
    }

    /// A leader whose own log is stuck sends no heartbeats, and is voted out. Any other must be told to go.
    pub(crate) async fn step_down_if_unfit(&self) -> Result<()> {
        if self.local.log.trouble.cause().is_some() {
            return Ok(());
        }
        match self.local.health().condition {
            Condition::Stuck => self.hand_over(Duration::ZERO).await,
            _ if self.replica.ledger().leaving.contains(&self.id) => self.hand_over(LONGEST_WRITE).await,
            _ => Ok(()),
        }
    }

    /// The first step of an orderly stop: the other nodes learn to do without this one. It serves meanwhile.
    pub async fn retire(&self) {
        let noticed = Instant::now() + NOTICE;
        self.local.is_stopping.store(true, SeqCst);
        self.raft.runtime_config().elect(false);
        self.hand_over(LONGEST_WRITE)
            .await
            .unwrap_or_else(|error| tracing::warn!("the others must elect a leader: {error}"));
        sleep_until(noticed).await;
    }

    /// Waits until the other nodes have read all that this one was sending them.
    pub async fn finish_tasks(&self) {
        while !self.tasks.is_empty() {
            sleep(Duration::from_millis(20)).await;
        }
    }

    /// Completes, with the cause, if Raft stops by itself. The node is then of no use until it is restarted.
    pub async fn failed(&self) -> String {
        let mut metrics = self.raft.metrics();
        loop {
            if let Err(fatal) = &metrics.borrow_watched().running_state {
                return fatal.to_string();
            }
            if metrics.changed().await.is_err() {
                return "its task has ended".into();
            }
            // The metrics change with every write.
            sleep(PING_EVERY).await;
        }
    }

    pub(crate) async fn stop(self: &Arc<Self>) {
        self.stopping.cancel();
        let _ = timeout(SILENCE, self.blocking(|cluster| cluster.local.progress.save())).await;
        // Raft may be waiting for the disk.
        let _ = timeout(PATIENCE, self.raft.shutdown()).await;
    }
}
