//! Decides which tables to build and which to let go.

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use lru::LruCache;
use tropism_query::{Correlation, Report};
use tropism_storage::{Result, Snapshot, Store};

use crate::AdaptOptions;
use crate::catalog::{Catalog, Entry};
use crate::extvp::Draft;
use crate::monitor::Monitor;

/// A join is hot from its third recent query on.
const HOT_QUERIES: f64 = 2.5;
/// A table whose join has cooled below this is dropped, whatever room there is.
const COLD_QUERIES: f64 = 0.001;
/// A join that was not worth a table, or that lost its table, is left alone for this long.
const COOL_DOWN: Duration = Duration::from_secs(60);
/// After a build, its join waits this many times as long as the build took. That bounds what writes can make it cost.
const REBUILD_PAUSE: u32 = 20;
const MOST_PAUSED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
/// Saving takes two fsyncs, and what is not saved is merely built again.
const SAVE_EVERY: Duration = Duration::from_secs(5);

pub(crate) struct Advisor {
    options: AdaptOptions,
    monitor: Monitor,
    /// When each join may next be considered.
    paused: LruCache<Correlation, Instant>,
    next_id: u64,
    saved: Instant,
}

impl Advisor {
    pub(crate) fn new(options: AdaptOptions, catalog: &Catalog) -> Self {
        let (mut monitor, now, entries) = (Monitor::new(options.half_life), Instant::now(), catalog.all());
        // A saved table gets the heat of one query, and so the time to show that it is still wanted.
        let correlations = entries.iter().map(|entry| entry.table.correlation).collect();
        monitor.observe(&Report { correlations, ..Report::default() }, now);
        let next_id = entries.last().map_or(1, |entry| entry.id + 1);
        let mut advisor = Self { options, monitor, paused: LruCache::sparse(MOST_PAUSED), next_id, saved: now };
        advisor.make_room(catalog, 0, f64::INFINITY, now);
        advisor
    }

    pub(crate) fn round(&mut self, store: &Store, catalog: &Catalog, reports: &[Report], now: Instant) -> Result<()> {
        reports.iter().for_each(|report| self.monitor.observe(report, now));
        let mut seen: Vec<Correlation> = reports.iter().flat_map(|report| &report.correlations).copied().collect();
        seen.sort_unstable();
        seen.dedup();
        seen.retain(|join| self.monitor.heat(*join, now).queries >= HOT_QUERIES);
        seen.sort_by(|a, b| self.monitor.heat(*b, now).seconds.total_cmp(&self.monitor.heat(*a, now).seconds));
        for join in seen {
            let snapshot = store.snapshot();
            let is_served = catalog.get(join).is_some_and(|entry| entry.is_usable(&snapshot));
            if !is_served && self.paused.peek(&join).is_none_or(|until| *until <= now) {
                self.paused.put(join, now + COOL_DOWN);
                self.build(&snapshot, catalog, join, now)?;
            }
        }
        if now.saturating_duration_since(self.saved) >= SAVE_EVERY {
            self.saved = now;
            for entry in catalog.all() {
                if self.monitor.heat(entry.table.correlation, now).queries < COLD_QUERIES {
                    self.evict(catalog, &entry, now);
                }
            }
            catalog.save_if_changed(store)?;
        }
        Ok(())
    }

    fn build(&mut self, snapshot: &Snapshot, catalog: &Catalog, join: Correlation, now: Instant) -> Result<()> {
        let started = Instant::now();
        let outdated = catalog.get(join).inspect(|entry| catalog.remove(entry));
        let Some(draft) = Draft::measure(snapshot, join)? else { return Ok(()) };
        if !self.make_room(catalog, draft.estimated_bytes(), self.worth(join, draft.estimated_bytes(), now), now) {
            return Ok(());
        }
        let table = draft.write(snapshot)?;
        if !self.make_room(catalog, table.bytes(), self.worth(join, table.bytes(), now), now) {
            return Ok(());
        }
        let (id, hits) = outdated.map_or((self.next_id, 0), |entry| (entry.id, entry.hits.load(Relaxed)));
        self.next_id = self.next_id.max(id + 1);
        tracing::debug!("built ExtVP table {id}: {} of {} rows, {} bytes", table.rows, table.base_rows, table.bytes());
        catalog.insert(Entry::new(id, table, hits));
        metrics::counter!("tropism_adapt_builds_total").increment(1);
        self.paused.put(join, now + started.elapsed() * REBUILD_PAUSE);
        Ok(())
    }

    /// The recent time of the join's queries, per byte of its table.
    fn worth(&self, join: Correlation, bytes: u64, now: Instant) -> f64 {
        self.monitor.heat(join, now).seconds / bytes.max(1) as f64
    }

    /// Evicts the tables of least worth so that `bytes` more fit, unless that would take one worth more than `worth`.
    fn make_room(&mut self, catalog: &Catalog, bytes: u64, worth: f64, now: Instant) -> bool {
        let mut excess = (catalog.bytes() + bytes).saturating_sub(self.options.budget);
        if excess == 0 {
            return true;
        }
        let rated = catalog
            .all()
            .into_iter()
            .map(|entry| (self.worth(entry.table.correlation, entry.table.bytes(), now), entry));
        let mut victims: Vec<_> = rated.filter(|(own, entry)| *own < worth && entry.table.bytes() > 0).collect();
        victims.sort_by(|a, b| a.0.total_cmp(&b.0));
        victims.retain(|(_, entry)| {
            let is_needed = excess > 0;
            excess = excess.saturating_sub(entry.table.bytes());
            is_needed
        });
        if excess == 0 {
            victims.iter().for_each(|(_, entry)| self.evict(catalog, entry, now));
        }
        excess == 0
    }

    fn evict(&mut self, catalog: &Catalog, entry: &Entry, now: Instant) {
        catalog.remove(entry);
        self.paused.put(entry.table.correlation, now + COOL_DOWN);
        metrics::counter!("tropism_adapt_evictions_total").increment(1);
    }
}
