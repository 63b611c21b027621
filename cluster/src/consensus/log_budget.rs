//! Back-pressure on Raft's log: how large it may grow, and what gives way when it does.

use std::sync::Arc;

use crate::consensus::handle::Consensus;
use crate::error::{PeerError, PeerResult};
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;

/// The log may take this part of the smallest member's memory, and no less than this many bytes.
const MEMORY_DIVISOR: u64 = 8;
const MIN_BYTES: u64 = 4 << 20;
/// For a holder that is behind, the log is kept until it has this many times `log-entries`.
const BACKLOG_FACTOR: u64 = 16;
/// The steps of large writes are kept until they take this many times the bytes of their keeper's compressed store.
const HANDOFF_FACTOR: u64 = 4;

/// The limits on the log, in entries and in bytes.
pub(crate) struct LogBudget {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    /// The `log-entries` setting.
    entries: u64,
}

impl LogBudget {
    pub(crate) fn new(consensus: &Arc<Consensus>, links: &Arc<PeerLinks>, entries: u64) -> Self {
        Self { local: Arc::clone(&links.local), consensus: Arc::clone(consensus), links: Arc::clone(links), entries }
    }

    /// The log is compacted when it has grown by this many entries.
    pub(crate) fn entries(&self) -> u64 {
        self.entries
    }

    /// The log is compacted at a quarter of this, copies are rebuilt at half, and writes wait at the whole.
    pub(crate) fn bytes(&self) -> u64 {
        // Every node has the whole log in memory, so the smallest sets the limit.
        let others = self.links.others().into_iter().filter_map(|link| link.memory());
        (others.fold(self.local.memory, u64::min) / MEMORY_DIVISOR).max(MIN_BYTES)
    }

    /// Whether the log has more than so many entries or bytes after its purge floor.
    pub(crate) fn is_log_over(&self, entries: u64, bytes: u64) -> bool {
        let floor = self.local.machine.metadata().purge_floor;
        let log = self.local.log.content();
        (log.entries.len() as u64 > entries || log.bytes > bytes) && log.tail_start(entries, bytes) > floor
    }

    /// Whether so much is kept for the holders that are behind that it is time to do without them.
    pub(crate) fn is_backlog_too_long(&self) -> bool {
        let is_full = |node| {
            let keeper = self.links.last_ping(node);
            keeper.handoff_bytes > keeper.memory.max(HANDOFF_FACTOR * keeper.live_bytes)
        };
        self.is_log_over(BACKLOG_FACTOR * self.entries, self.bytes() / 2)
            || self.consensus.members().into_keys().any(|node| self.links.is_up(node) && is_full(node))
    }

    /// Fails while the log has no room for another write.
    pub(crate) fn check_log_room(&self) -> PeerResult<()> {
        if self.local.log.content().bytes < self.bytes() {
            return Ok(());
        }
        Err(PeerError::unavailable(
            "the cluster's log is full, until a node that is behind has caught up or been replaced",
        ))
    }

    /// On a follower: fails while its log is full of entries that its store has yet to take, and so cannot be purged.
    pub(crate) fn check_append_room(&self) -> PeerResult<()> {
        let committed =
            self.consensus.with_metrics(|metrics| metrics.local_committed.map_or(0, |committed| committed.index));
        if committed > self.local.machine.index() { self.check_log_room() } else { Ok(()) }
    }
}
