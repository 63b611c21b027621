//! Keeps the tables within their bytes.

use std::sync::Arc;
use std::time::Duration;

use super::{Advisor, Considered, size};
use crate::entry::Entry;
use crate::history::Action;

/// A table is evicted only for one that is worth this many times as much, so that two do not take turns.
const ADVANTAGE: f64 = 2.0;
/// What a table costs apart from its bytes: each plan that it may fit has to look at it.
const LEAST_BYTES: u64 = 4 << 10;
pub(super) const MOST_TABLES: usize = 4096;
const AFTER_EVICTION: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);

/// The seconds that a table saves the average query, per byte.
pub(super) fn worth(saving: f64, share: f64, upkeep: f64, bytes: u64) -> f64 {
    (saving * share - upkeep).max(0.0) / bytes.max(LEAST_BYTES) as f64
}

impl Advisor {
    pub(super) fn worth_of(&self, entry: &Entry) -> f64 {
        let ledger = entry.ledger.lock();
        if ledger.is_pinned {
            f64::INFINITY
        } else {
            worth(ledger.saving, ledger.heat.share(self.now), ledger.upkeep, entry.bytes())
        }
    }

    /// The tables of least worth that must go for `bytes` more to fit, unless that takes one that `may_go` refuses.
    pub(super) fn victims(&self, bytes: u64, may_go: impl Fn(&Entry, f64) -> bool) -> Option<Vec<Arc<Entry>>> {
        let catalog = &self.shared.catalog;
        let mut victims = Vec::new();
        let mut excess = (catalog.bytes() + bytes).saturating_sub(self.shared.options.budget);
        let mut rated: Vec<(f64, Arc<Entry>)> =
            catalog.all().into_iter().map(|entry| (self.worth_of(&entry), entry)).collect();
        let mut is_crowded = rated.len() >= MOST_TABLES;
        rated.retain(|(worth, entry)| may_go(entry, *worth));
        rated.sort_by(|a, b| b.0.total_cmp(&a.0));
        while excess > 0 || is_crowded {
            let (_, entry) = rated.pop()?;
            if entry.bytes() > 0 || is_crowded {
                excess = excess.saturating_sub(entry.bytes());
                is_crowded = false;
                victims.push(entry);
            }
        }
        Some(victims)
    }

    /// The rule for making room for a table of this worth.
    pub(super) fn worth_less_than(worth: f64) -> impl Fn(&Entry, f64) -> bool + Copy {
        move |_, own| own * ADVANTAGE < worth
    }

    pub(super) fn make_room(&mut self, bytes: u64, may_go: impl Fn(&Entry, f64) -> bool) -> bool {
        let Some(victims) = self.victims(bytes, may_go) else { return false };
        for entry in victims {
            let idle = self.now.queries.saturating_sub(entry.ledger.lock().heat.last.queries);
            let reason = format!(
                "{} more had to fit the budget, and it saved the least per byte; its last hit was {idle} queries ago",
                size(bytes)
            );
            self.remove(&entry, Action::Evicted, reason, AFTER_EVICTION);
        }
        true
    }

    /// For a start with a smaller budget than before. Even pinned tables go, last.
    pub(super) fn fit_budget(&mut self) {
        for entry in self.victims(0, |_, _| true).unwrap_or_default() {
            let reason = format!("the budget is now {}", size(self.shared.options.budget));
            self.remove(&entry, Action::Evicted, reason, Duration::ZERO);
        }
    }

    /// Lets a table go, and leaves its definition alone for `pause`, doubled for each time that this happened before.
    pub(super) fn remove(&mut self, entry: &Entry, action: Action, reason: String, pause: Duration) {
        // It may have gone with a replica that it reads.
        if self.shared.catalog.get(entry.id).is_none() {
            return;
        }
        let reads_it =
            |other: &Arc<Entry>| entry.alias().is_some_and(|alias| other.definition.aliases().contains(&alias));
        for other in self.shared.catalog.all().into_iter().filter(reads_it) {
            self.remove(
                &other,
                action,
                format!("it reads replica {}, which is {}", entry.id, action.name()),
                Duration::ZERO,
            );
        }
        self.shared.catalog.remove(entry.id);
        self.reviews.remove(&entry.id);
        let losses = self.considered.peek(&entry.definition).map_or(0, |considered| considered.losses);
        let paused_until = self.now.time + pause.saturating_mul(1 << losses.min(16)).min(LONGEST_PAUSE);
        let considered = Considered { estimate: None, paused_until, losses: losses + 1, is_declined: true };
        self.considered.put(entry.definition.clone(), considered);
        self.record(action, Some(entry.id), &entry.definition, reason);
    }
}
