//! Tracks whether this node's store is damaged or stale, so that reads go to the other copies until it is repaired.

use std::fmt::Display;
use std::sync::Arc;

use parking_lot::Mutex;
use tropism_storage::{Store, VerifyReport, Version};

use crate::health::{Condition, Health};

/// What is known against this node's store.
pub(crate) struct StoreDamage {
    store: Arc<Store>,
    findings: Mutex<DamageFindings>,
}

#[derive(Default)]
struct DamageFindings {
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

impl StoreDamage {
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
            // Counted before the check, so that a read which meets damage meanwhile leads to another.
            let reads = self.store.damaged_reads();
            self.record_check(&self.store.verify_data(is_stopped));
            let mut findings = self.findings.lock();
            findings.checked_reads = reads;
            findings.is_check_due = false;
        }
    }

    /// Marks the store as damaged if a check found it so.
    pub(crate) fn record_check(&self, found: &VerifyReport) {
        if !found.is_data_damaged {
            return;
        }
        let Some(problem) = found.problems.first() else { return };
        if self.findings.lock().damaged.replace(problem.clone()).is_none() {
            tracing::error!("this node's shards are read from their other copies until they are repaired: {problem}");
        }
    }

    /// The store has missed a commit. The first cause is the one that is kept.
    pub(crate) fn mark_stale(&self, cause: impl Display) {
        self.findings.lock().stale.get_or_insert_with(|| {
            tracing::error!("this node's store cannot follow the cluster, and waits to be repaired: {cause}");
            cause.to_string()
        });
    }

    /// The store matches the log again.
    pub(crate) fn clear_stale(&self) {
        self.findings.lock().stale = None;
    }

    /// A move has rewritten the store, wholly or in part.
    pub(crate) fn record_rewrite(&self) {
        let mut findings = self.findings.lock();
        if findings.damaged.is_some() || findings.stale.is_some() {
            findings.repaired_at = self.store.snapshot().version();
        }
        // Only a new check can tell whether the damaged block is gone.
        findings.is_check_due |= findings.damaged.take().is_some();
    }

    /// This node's copies of earlier versions are not to be trusted.
    pub(crate) fn repaired_at(&self) -> Version {
        self.findings.lock().repaired_at
    }
}
