//! Keeps Raft's log short.
//!
//! For a holder that is behind, the log is the only second copy of the writes that it lacks. So the log is cut only as
//! far as every holder has it. If it grows too long for that, `placement` rebuilds the holder's shards on other nodes.

use std::sync::Arc;
use std::time::Duration;

use tropism_storage::{Error, Result};

use crate::Cluster;
use crate::ledger::Command;
use crate::wire::{Fault, Reply};

/// The log may take this part of the smallest member's memory, and no less than this many bytes.
const PARTS_OF_MEMORY: u64 = 8;
const LEAST_BYTES: u64 = 4 << 20;
/// For a holder that is behind, the log is kept until it has this many times `log-entries`.
const BACKLOG_FACTOR: u64 = 16;
/// The steps of large writes are kept until they take this many times the bytes of their keeper's compressed store.
const HANDOFF_FACTOR: u64 = 4;

impl Cluster {
    /// The log is compacted at a quarter of this, copies are rebuilt at half, and writes wait at the whole.
    fn log_budget(&self) -> u64 {
        let others = self.links.others().into_iter().filter_map(|link| link.memory());
        (others.fold(self.local.memory, u64::min) / PARTS_OF_MEMORY).max(LEAST_BYTES)
    }

    /// Whether the log has more than so many entries or bytes after its floor.
    fn is_log_over(&self, entries: u64, bytes: u64) -> bool {
        let floor = self.replica.ledger().floor;
        let log = self.local.log.content();
        (log.entries.len() as u64 > entries || log.bytes > bytes) && log.tail_start(entries, bytes) > floor
    }

    /// Whether so much is kept for the holders that are behind that it is time to do without them.
    pub(super) fn is_backlog_too_long(&self) -> bool {
        let is_full = |node| {
            let keeper = self.links.last_pong(node);
            keeper.handoff_bytes > keeper.memory.max(HANDOFF_FACTOR * keeper.live_bytes)
        };
        self.is_log_over(BACKLOG_FACTOR * self.settings.log_entries, self.log_budget() / 2)
            || self.nodes().into_keys().any(|node| self.links.is_up(node) && is_full(node))
    }

    /// Fails while the log has no room for another write.
    pub(crate) fn check_log_room(&self) -> Reply<()> {
        let full = || {
            Fault::unavailable("the cluster's log is full, until a node that is behind has caught up or been replaced")
        };
        (self.local.log.content().bytes < self.log_budget()).then_some(()).ok_or_else(full)
    }

    /// On a follower: fails while its log is full of entries that its store has yet to take, and so cannot be purged.
    pub(crate) fn check_append_room(&self) -> Reply<()> {
        let committed = self.with_metrics(|metrics| metrics.local_committed.map_or(0, |committed| committed.index));
        if committed > self.replica.index() { self.check_log_room() } else { Ok(()) }
    }

    /// On the leader: lets the nodes forget the older half of the log.
    pub(super) async fn compact(self: &Arc<Self>) -> Result<()> {
        let entries = self.settings.log_entries;
        let bytes = self.log_budget() / 4;
        if !self.is_log_over(entries, bytes) {
            return Ok(());
        }
        let wanted = self.local.log.content().tail_start(entries / 2, bytes / 2).min(self.replica.index());
        let map = self.replica.ledger().map.clone();
        let floor = map.holders().map(|(node, _)| self.logged_by(node)).fold(wanted, u64::min);
        if floor <= self.replica.ledger().floor {
            return Ok(());
        }
        // The turn keeps any node from becoming a holder meanwhile.
        let slot = Arc::clone(self).take_turn().await?;
        if slot.base.map == map {
            self.propose(Command::Floor(floor)).await?;
        }
        Ok(())
    }

    /// On every node: forgets the log up to its floor.
    pub(super) async fn purge_log(&self) -> Result<()> {
        let floor = self.replica.ledger().floor;
        let applied = self.replica.state().index();
        if floor <= self.with_metrics(|metrics| metrics.purged.map_or(0, |purged| purged.index)) {
            return Ok(());
        }
        // The snapshot must be one that has this floor, and so the map that made it safe.
        if *self.replica.saved_index.borrow() < applied {
            self.raft.trigger().snapshot().await.map_err(Error::unavailable)?;
        }
        let wait = self.raft.wait(Some(Duration::from_secs(1)));
        let saved = wait.metrics(|metrics| metrics.snapshot.is_some_and(|last| last.index >= applied), "a snapshot");
        if saved.await.is_ok() {
            self.raft.trigger().purge_log(floor).await.map_err(Error::unavailable)?;
        }
        Ok(())
    }
}
