//! Runs each background task in a loop of its own, so that one that waits holds up no other.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tropism_storage::{Error, Result};

use crate::consensus::handle::Consensus;
use crate::consensus::rollback::RollbackCatchUp;
use crate::maintenance::cleanup::Cleanup;
use crate::maintenance::log_compaction::LogCompactor;
use crate::membership::leadership::LeadershipTransfer;
use crate::membership::manager::MembershipManager;
use crate::placement::rebalancer::Rebalancer;
use crate::transport::local_node::LocalNode;

/// The pause between two rounds of a task.
const INTERVAL: Duration = Duration::from_millis(50);
/// After a failure the pause starts at this, and doubles while the failures go on.
const MIN_BACKOFF: Duration = Duration::from_millis(250);
const MAX_BACKOFF: Duration = Duration::from_secs(8);
const SAVE_PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// The parts of a node that have work to do in the background.
pub(crate) struct Maintenance {
    pub local: Arc<LocalNode>,
    pub consensus: Arc<Consensus>,
    pub cleanup: Cleanup,
    pub compactor: LogCompactor,
    pub rebalancer: Rebalancer,
    pub membership: Arc<MembershipManager>,
    pub leadership: Arc<LeadershipTransfer>,
    pub rollback: Arc<RollbackCatchUp>,
    /// Ends all the tasks.
    pub stopping: CancellationToken,
}

impl Maintenance {
    /// Starts all the tasks.
    pub(crate) fn start(self) {
        let tasks = Arc::new(self);
        // On every node.
        tasks.repeat("tidy up", |node| async move { node.cleanup.run().await });
        tasks.repeat("purge the log", |node| async move { node.compactor.purge_log().await });
        tasks.repeat("check the store", |node| async move { node.check_store().await });
        tasks.repeat("record a new address", |node| async move { node.membership.report_addresses().await });
        tasks.repeat("hand over the leadership", |node| async move { node.leadership.step_down_if_unfit().await });
        tasks.repeat("catch up after a rollback", |node| async move {
            node.rollback.lift_fence().await;
            Ok(())
        });
        tasks.repeat("note how far the others are", |node| async move {
            sleep(SAVE_PROGRESS_INTERVAL).await;
            node.local.save_progress().await
        });
        // On the node that leads at the time.
        tasks.repeat("change the voters", |node| async move {
            if node.consensus.is_established_leader() { node.membership.reconcile_voters().await } else { Ok(()) }
        });
        tasks.repeat("compact the log", |node| async move {
            if node.consensus.is_established_leader() { node.compactor.compact().await } else { Ok(()) }
        });
        tasks.repeat("move shards", |node| async move {
            if node.consensus.is_established_leader() { node.rebalancer.rebalance().await } else { Ok(()) }
        });
    }

    /// Runs `work` again and again until the node stops. `what` names it in a warning.
    fn repeat<F: Future<Output = Result<()>> + Send + 'static>(
        self: &Arc<Self>,
        what: &'static str,
        work: fn(Arc<Self>) -> F,
    ) {
        let node = Arc::clone(self);
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(async move {
            let mut last_failure = None;
            let mut pause = INTERVAL;
            loop {
                let failure = work(Arc::clone(&node)).await.err().map(|error| error.to_string());
                // A failure that goes on is logged once.
                if let Some(cause) = &failure
                    && failure != last_failure
                {
                    tracing::warn!("cannot {what} yet: {cause}");
                }
                pause = if failure.is_none() { INTERVAL } else { (2 * pause).clamp(MIN_BACKOFF, MAX_BACKOFF) };
                last_failure = failure;
                sleep(pause).await;
            }
        }));
    }

    /// Verifies the store if a read has met damage, unless it is waiting for a repair already.
    async fn check_store(&self) -> Result<()> {
        if self.local.machine.damage.health().is_none_or(|health| health.condition.needs_repair()) {
            return Ok(());
        }
        let machine = Arc::clone(&self.local.machine);
        let stopping = self.stopping.clone();
        let check = move || machine.damage.check_if_due(&|| stopping.is_cancelled());
        tokio::task::spawn_blocking(check).await.map_err(Error::unavailable)
    }
}
