//! What a node says of its own condition, and how the others rank it.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tropism_storage::{Store, Verified, Version};

use crate::handoff::Handoffs;
use crate::raft::{Log, Replica};
use crate::rollback::{Fence, Progress};

/// From the best to the worst. Work goes to the best nodes that have the shards for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Condition {
    #[default]
    Sound,
    /// It has yet to apply some of the log.
    Lagging,
    /// It has been told to stop, and finishes its work.
    Stopping,
    /// A read has met damage, and it is checking its store.
    Checking,
    /// Its store has a damaged block, and still follows the log.
    Damaged,
    /// Its disk is full or slow, or it was rolled back and is not yet trusted again.
    Stuck,
    /// Its store no longer follows the log, so it cannot serve its shards.
    Stale,
    /// A condition of a later release counts as this too.
    #[serde(other)]
    Down,
}

impl Condition {
    /// Whether a move is to replace its store.
    pub(crate) fn needs_repair(self) -> bool {
        matches!(self, Self::Damaged | Self::Stale)
    }

    /// Whether it takes the log's entries as they come, whatever the state of its store.
    pub(crate) fn follows_log(self) -> bool {
        !matches!(self, Self::Stuck | Self::Down)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Health {
    pub condition: Condition,
    /// Why it is not sound, for an operator.
    pub cause: String,
}

impl Health {
    pub(crate) fn new(condition: Condition, cause: impl Display) -> Self {
        Self { condition, cause: cause.to_string() }
    }
}

/// The parts of this node that its pings tell of.
pub(crate) struct Local {
    pub replica: Arc<Replica>,
    pub log: Log,
    pub fence: Fence,
    pub progress: Progress,
    pub handoffs: Handoffs,
    pub memory: u64,
    pub is_stopping: AtomicBool,
}

impl Local {
    pub(crate) fn health(&self) -> Health {
        let troubles = [&*self.log.trouble, &self.replica.applying, &self.replica.saving];
        let fenced = || self.fence.check_open().err().map(|fault| fault.to_string());
        if let Some(cause) = troubles.iter().find_map(|trouble| trouble.cause()).or_else(fenced) {
            return Health::new(Condition::Stuck, cause);
        }
        match self.replica.damage.health() {
            Some(health) => health,
            None if self.is_stopping.load(SeqCst) => Health::new(Condition::Stopping, "it is stopping"),
            None => Health::default(),
        }
    }

    /// The index of the last entry that this node can have told a leader that it has.
    pub(crate) fn last_logged(&self) -> u64 {
        self.log.content().last().map_or(0, |last| last.index).max(self.replica.index())
    }
}

/// What is known against this node's store.
pub(crate) struct Damage {
    store: Arc<Store>,
    findings: Mutex<Findings>,
}

#[derive(Default)]
struct Findings {
    /// The store's count of damaged reads when the last check began.
    checked_reads: u64,
    /// Whether a move has changed a damaged store, which may or may not have mended it.
    is_check_due: bool,
    /// The first problem that a check found.
    damaged: Option<String>,
    /// Why the store does not follow the log.
    stale: Option<String>,
    /// The version of the last repair. The earlier ones that queries still read are as damaged as they were.
    repaired_at: Version,
}

impl Damage {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self { store, findings: Mutex::default() }
    }

    /// `None` if nothing is known against the store.
    pub(crate) fn health(&self) -> Option<Health> {
        let findings = self.findings.lock();
        match (&findings.stale, &findings.damaged) {
            (Some(cause), _) => Some(Health::new(Condition::Stale, cause)),
            (_, Some(cause)) => Some(Health::new(Condition::Damaged, cause)),
            _ if findings.is_check_due || self.store.damaged_reads() > findings.checked_reads => {
                Some(Health::new(Condition::Checking, "it is checking its store"))
            }
            _ => None,
        }
    }

    /// Checks the store if a read has met damage. That read may have been of a derived table, or of an old version.
    pub(crate) fn check_if_due(&self, is_stopped: &(dyn Fn() -> bool + Sync)) {
        if self.health().is_some_and(|health| health.condition == Condition::Checking) {
            let reads = self.store.damaged_reads();
            self.note_check(&self.store.verify_data(is_stopped));
            let mut findings = self.findings.lock();
            findings.checked_reads = reads;
            findings.is_check_due = false;
        }
    }

    pub(crate) fn note_check(&self, found: &Verified) {
        let Some(problem) = found.problems.first().filter(|_| found.is_data_damaged) else { return };
        if self.findings.lock().damaged.replace(problem.clone()).is_none() {
            tracing::error!("this node's shards are read from their other copies until they are repaired: {problem}");
        }
    }

    pub(crate) fn fall_behind(&self, cause: impl Display) {
        self.findings.lock().stale.get_or_insert_with(|| {
            tracing::error!("this node's store cannot follow the cluster, and waits to be repaired: {cause}");
            cause.to_string()
        });
    }

    pub(crate) fn note_in_step(&self) {
        self.findings.lock().stale = None;
    }

    /// A move has rewritten the store, wholly or in part.
    pub(crate) fn note_replaced(&self) {
        let mut findings = self.findings.lock();
        if findings.damaged.is_some() || findings.stale.is_some() {
            findings.repaired_at = self.store.snapshot().version();
        }
        findings.is_check_due |= findings.damaged.take().is_some();
    }

    pub(crate) fn repaired_at(&self) -> Version {
        self.findings.lock().repaired_at
    }
}
