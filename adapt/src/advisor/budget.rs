//! Keeps the tables within their bytes, by evicting those that save the least per byte.

use std::sync::Arc;

use super::demand::Candidate;
use crate::catalog::{Catalog, CatalogEntry};
use crate::workload::Moment;

/// A table is evicted only for one that is worth this many times as much, so that two do not take turns.
const ADVANTAGE: f64 = 2.0;
/// What a table costs apart from its bytes: each plan that it may fit has to look at it.
const LEAST_BYTES: u64 = 4 << 10;
const MAX_TABLES: usize = 4096;

/// The seconds that a table saves the average query, per byte. It saves `saving` in a `share` of the queries, and
/// costs each of them `maintenance`.
pub(super) fn worth(saving: f64, share: f64, maintenance: f64, bytes: u64) -> f64 {
    (saving * share - maintenance).max(0.0) / bytes.max(LEAST_BYTES) as f64
}

/// A pinned table is worth more than any other.
pub(super) fn worth_of(entry: &CatalogEntry, now: Moment) -> f64 {
    let accounting = entry.accounting.lock();
    if accounting.is_pinned {
        return f64::INFINITY;
    }
    worth(accounting.saving, accounting.heat.share(now), accounting.maintenance, entry.bytes())
}

/// Which tables may go to make room.
#[derive(Clone)]
pub(crate) struct Eviction {
    /// Those that are worth less than this. With `None`, even pinned ones.
    below: Option<f64>,
    /// Except these.
    spared: Vec<u64>,
}

impl Eviction {
    pub(super) const OF_ANY: Self = Self { below: None, spared: Vec::new() };

    /// The rule for making room for a table of this worth.
    pub(super) fn for_worth(worth: f64) -> Self {
        Self { below: Some(worth / ADVANTAGE), spared: Vec::new() }
    }

    /// What an operator asks for outranks every table that is not pinned.
    pub(crate) fn for_candidate(candidate: &Candidate) -> Self {
        Self::for_worth(if candidate.is_requested { f64::INFINITY } else { candidate.worth })
    }

    pub(crate) fn sparing(mut self, ids: impl IntoIterator<Item = u64>) -> Self {
        self.spared.extend(ids);
        self
    }

    fn allows(&self, table: &RatedTable) -> bool {
        self.below.is_none_or(|below| table.worth < below) && !self.spared.contains(&table.entry.id)
    }
}

struct RatedTable {
    entry: Arc<CatalogEntry>,
    worth: f64,
}

pub(super) struct Budget {
    catalog: Arc<Catalog>,
    /// The most bytes that all tables may take.
    pub limit: u64,
}

impl Budget {
    pub(super) fn new(catalog: Arc<Catalog>, limit: u64) -> Self {
        Self { catalog, limit }
    }

    /// The tables of least worth that must go for `bytes` more to fit, unless `eviction` allows too few.
    pub(super) fn victims(&self, bytes: u64, eviction: &Eviction, now: Moment) -> Option<Vec<Arc<CatalogEntry>>> {
        let mut excess = (self.catalog.bytes() + bytes).saturating_sub(self.limit);
        let all = self.catalog.all();
        let mut is_crowded = all.len() >= MAX_TABLES;
        let rated = all.into_iter().map(|entry| RatedTable { worth: worth_of(&entry, now), entry });
        let mut evictable: Vec<RatedTable> = rated.filter(|table| eviction.allows(table)).collect();
        evictable.sort_by(|a, b| b.worth.total_cmp(&a.worth));
        let mut victims = Vec::new();
        while excess > 0 || is_crowded {
            let entry = evictable.pop()?.entry;
            // An empty table frees no bytes, only a place in the list.
            if entry.bytes() > 0 || is_crowded {
                excess = excess.saturating_sub(entry.bytes());
                is_crowded = false;
                victims.push(entry);
            }
        }
        Some(victims)
    }
}
