//! Keeps Raft's log short.
//!
//! For a holder that is behind, the log is the only second copy of the writes that it lacks. So the log is cut only as
//! far as every holder has it. If it grows too long for that, [`crate::placement`] rebuilds the holder's shards on
//! other nodes.

use std::sync::Arc;
use std::time::Duration;

use tropism_storage::{Error, Result};

use crate::consensus::handle::Consensus;
use crate::consensus::log_budget::LogBudget;
use crate::metadata::command::RaftCommand;
use crate::transport::local_node::LocalNode;
use crate::write::lease::LeaseClient;

/// The leader logs how far the log may be purged, and each node then purges its own.
pub(crate) struct LogCompactor {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    log_budget: Arc<LogBudget>,
    leases: Arc<LeaseClient>,
}

impl LogCompactor {
    pub(crate) fn new(
        local: &Arc<LocalNode>,
        consensus: &Arc<Consensus>,
        log_budget: &Arc<LogBudget>,
        leases: &Arc<LeaseClient>,
    ) -> Self {
        Self {
            local: Arc::clone(local),
            consensus: Arc::clone(consensus),
            log_budget: Arc::clone(log_budget),
            leases: Arc::clone(leases),
        }
    }

    /// On the leader: lets the nodes purge the older half of the log.
    pub(crate) async fn compact(&self) -> Result<()> {
        let entries = self.log_budget.entries();
        let bytes = self.log_budget.bytes() / 4;
        if !self.log_budget.is_log_over(entries, bytes) {
            return Ok(());
        }
        let wanted = self.local.log.content().tail_start(entries / 2, bytes / 2).min(self.local.machine.index());
        let map = self.local.machine.metadata().map.clone();
        let floor = map.holders().map(|(node, _)| self.consensus.matched_index(node)).fold(wanted, u64::min);
        if floor <= self.local.machine.metadata().purge_floor {
            return Ok(());
        }
        // The lease keeps any node from becoming a holder meanwhile.
        let lease = self.leases.acquire().await?;
        if lease.base.map == map {
            self.consensus.propose(RaftCommand::PurgeFloor(floor)).await?;
        }
        Ok(())
    }

    /// On every node: purges the log up to its purge floor.
    pub(crate) async fn purge_log(&self) -> Result<()> {
        let floor = self.local.machine.metadata().purge_floor;
        let applied = self.local.machine.state().index();
        if floor <= self.consensus.with_metrics(|metrics| metrics.purged.map_or(0, |purged| purged.index)) {
            return Ok(());
        }
        // The snapshot must be one that has this floor, and so the map that made it safe.
        if *self.local.machine.saved_index.borrow() < applied {
            self.consensus.raft.trigger().snapshot().await.map_err(Error::unavailable)?;
        }
        let wait = self.consensus.raft.wait(Some(Duration::from_secs(1)));
        let saved = wait.metrics(|metrics| metrics.snapshot.is_some_and(|last| last.index >= applied), "a snapshot");
        // If the snapshot takes longer, a later round purges.
        if saved.await.is_ok() {
            self.consensus.raft.trigger().purge_log(floor).await.map_err(Error::unavailable)?;
        }
        Ok(())
    }
}
