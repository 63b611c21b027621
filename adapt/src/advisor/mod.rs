//! Decides which tables to build and which to let go.
//!
//! Each round takes in the queries since the last one, does the `upkeep` that writes have made due, builds what the
//! hot shapes have earned (`build`) within the `budget`, and if it had nothing to build, holds one table up to `review`.
//! In a cluster it must first `replicate`. It also does what an operator asks for, in `steer`.

mod budget;
mod build;
mod replicate;
mod review;
mod steer;
mod summarize;
mod upkeep;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};
use lru::LruCache;
pub use steer::{BuildRequest, Built};
use tropism_query::{Exchanged, Report};
use tropism_storage::Result;

use crate::heat::Now;
use crate::history::Action;
use crate::monitor::Join;
use crate::redistribute::{RouteKey, Sighting};
use crate::shape::Shape;
use crate::table::{Definition, Effort, Estimate};
use crate::{Sample, Shared, saved};

/// A shape is hot from its third recent query on.
const HOT_QUERIES: f64 = 2.5;
const MOST_CONSIDERED: NonZeroUsize = NonZeroUsize::new(1 << 14).unwrap();
/// Saving seals a volume. New tables are saved sooner than mere heat, and what is not saved is just earned again.
const SAVE_TABLES_EVERY: Duration = Duration::from_secs(5);
const SAVE_HEAT_EVERY: Duration = Duration::from_secs(60);

/// What is remembered about a definition that has no table.
#[derive(Clone, Copy, Default)]
struct Considered {
    /// With the time when it was made.
    estimate: Option<(Estimate, Duration)>,
    paused_until: Duration,
    /// How often it has lost its table. Each time doubles the next pause.
    losses: u32,
    /// Whether the history has the reason why it is not built.
    is_declined: bool,
}

/// The shapes and joins of one round's queries.
#[derive(Default)]
struct Seen {
    shapes: HashSet<Shape>,
    joins: HashSet<Join>,
}

pub(crate) struct Advisor {
    shared: Arc<Shared>,
    /// The clock is `time_at_start` at `started`.
    started: Instant,
    time_at_start: Duration,
    now: Now,
    last_id: u64,
    considered: LruCache<Definition, Considered>,
    reviews: HashMap<u64, review::Review>,
    next_trial: Duration,
    next_upkeep: Duration,
    /// The seconds that may be spent on the summary graph.
    summary_credit: f64,
    /// What the leader has yet to hear of.
    sightings: Vec<Sighting>,
    /// The replicas that the other nodes were last told of, and when.
    announced: (Vec<RouteKey>, Duration),
    saved_at: Duration,
    saved_queries: u64,
    has_unsaved_tables: bool,
}

impl Advisor {
    pub(crate) fn new(shared: Arc<Shared>, now: Now, last_id: u64) -> Self {
        let last_id = shared.catalog.all().last().map_or(last_id, |entry| entry.id.max(last_id));
        let mut advisor = Self {
            shared,
            started: Instant::now(),
            time_at_start: now.time,
            now,
            last_id,
            considered: LruCache::sparse(MOST_CONSIDERED),
            reviews: HashMap::default(),
            next_trial: Duration::ZERO,
            next_upkeep: Duration::ZERO,
            summary_credit: 0.0,
            sightings: Vec::new(),
            announced: Default::default(),
            saved_at: now.time,
            saved_queries: now.queries,
            has_unsaved_tables: false,
        };
        advisor.fit_budget();
        advisor
    }

    /// Moves the clock on, and makes the next round skip nothing.
    pub(crate) fn skip(&mut self, time: Duration) {
        self.time_at_start += time;
        (self.next_trial, self.next_upkeep) = Default::default();
    }

    /// Returns whether there had been any query.
    pub(crate) fn round(&mut self) -> Result<bool> {
        let before = self.now.queries;
        let seen = self.take_reports();
        self.upkeep()?;
        let has_replicated = self.replicate()?;
        if !self.build_for(&seen) && !has_replicated {
            self.summarize(&seen)?;
            self.review();
        }
        let since = self.now.time.saturating_sub(self.saved_at);
        if since >= if self.has_unsaved_tables { SAVE_TABLES_EVERY } else { SAVE_HEAT_EVERY } {
            self.write_patched(false)?;
            self.save()?;
        }
        Ok(self.now.queries > before)
    }

    /// Leaves everything on disk, so that the next start has nothing to build.
    pub(crate) fn finish(&mut self) -> Result<()> {
        self.take_reports();
        self.write_patched(true)?;
        self.save()
    }

    fn save(&mut self) -> Result<()> {
        self.saved_at = self.now.time;
        if self.has_unsaved_tables || self.saved_queries != self.now.queries {
            saved::save(&self.shared, self.last_id)?;
            self.has_unsaved_tables = false;
            self.saved_queries = self.now.queries;
        }
        Ok(())
    }

    fn take_reports(&mut self) -> Seen {
        self.now.time = self.time_at_start + self.started.elapsed();
        let reports = std::mem::take(&mut *self.shared.queue.lock());
        let mut seen = Seen::default();
        self.shared.monitor.lock().now = self.now;
        reports.into_iter().for_each(|(report, sample)| self.observe(&report, sample, &mut seen));
        seen
    }

    fn observe(
        &mut self,
        Report { patterns, used, elapsed, spread, exchanged }: &Report,
        sample: Option<Sample>,
        seen: &mut Seen,
    ) {
        self.now.queries += 1;
        let part = 1.0 / spread.len() as f64;
        let exchanged = Exchanged { bytes: part * exchanged.bytes, seconds: part * exchanged.seconds };
        self.sightings.extend(spread.iter().map(|pattern| Sighting {
            pattern: pattern.clone(),
            seconds: part * elapsed.as_secs_f64(),
            exchanged,
        }));
        let mut monitor = self.shared.monitor.lock();
        let sample = sample.map(Arc::new);
        monitor.now = self.now;
        let mut has_group = false;
        for entry in used.iter().filter_map(|id| self.shared.catalog.get(*id)) {
            entry.ledger.lock().heat.add(elapsed.as_secs_f64(), self.now, monitor.half_life);
            sample.iter().for_each(|sample| *entry.sample.lock() = Some(Arc::clone(sample)));
            has_group |= matches!(entry.definition, Definition::Group(_));
        }
        for pattern in patterns {
            let seconds = elapsed.as_secs_f64() / patterns.len() as f64;
            let shape = monitor.observe(pattern, seconds, used);
            // A shape that repeats speaks for itself.
            if monitor.record(&shape).is_some_and(|record| record.heat.queries <= 1.0) {
                seen.joins.extend(monitor.observe_joins(pattern, seconds));
            }
            seen.shapes.insert(shape);
            self.summary_credit += if has_group { 0.0 } else { seconds * summarize::SHARE_OF_QUERY_TIME };
        }
    }

    fn effort(&self, units: u64) -> Effort {
        Effort::of(units, Some(&self.shared.stopping))
    }

    fn record(&mut self, action: Action, table: Option<u64>, definition: &Definition, reason: String) {
        self.shared.history.lock().record(action, table, definition, reason);
        self.has_unsaved_tables = true;
    }
}

fn size(bytes: u64) -> bytesize::ByteSize {
    bytesize::ByteSize(bytes)
}

fn milliseconds(seconds: f64) -> String {
    format!("{:.3} ms", seconds * 1e3)
}
