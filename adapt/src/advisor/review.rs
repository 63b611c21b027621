//! Checks what each table really saves, and drops those that do not pay.
//!
//! Times from before a table was built would not do: they are for other constants, and for a colder cache. So a recent
//! query is run again in the background, in turn with the table and without it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tropism_query::{Cancellation, DerivedTables, Options, Query};
use tropism_storage::Version;

use super::{Advisor, milliseconds};
use crate::catalog::View;
use crate::entry::Entry;
use crate::history::Action;

/// A table is first tried at this age, so that its saving can be shown, and then judged once in each period.
const FIRST_TRIAL: Duration = Duration::from_secs(2);
const PERIOD: Duration = Duration::from_secs(30);
/// A table that has paid in its last trial is tried again only after this long.
const TRIAL_LASTS: Duration = Duration::from_secs(600);
/// Trials take at most one part in this many of the advisor's time.
const PARTS_OF_TIME: u32 = 20;
const RUNS: usize = 3;
const LONGEST_RUN: Duration = Duration::from_secs(1);
/// Upkeep below this share of a core is not held against a table.
const NEGLIGIBLE_UPKEEP: f64 = 0.01;
/// A table that has had no hit for this many half-lives goes, whatever room there is.
const COLD_HALF_LIVES: u32 = 12;
const AFTER_NO_GAIN: Duration = Duration::from_secs(600);

/// Where a table stood at the start of the present period.
#[derive(Clone, Copy, Default)]
pub(super) struct Review {
    /// The time, the store's queries, and the table's hits and nanoseconds of upkeep.
    start: Option<(Duration, u64, u64, u64)>,
    next_trial: Duration,
    /// The trials in a row that showed no saving.
    failures: u32,
    pub version_at_save: Option<Version>,
}

impl Advisor {
    pub(super) fn review(&mut self) {
        for entry in self.shared.catalog.all() {
            let mut review = self.reviews.get(&entry.id).copied().unwrap_or_default();
            let born = entry.ledger.lock().born;
            if self.now.time >= self.next_trial.max(review.next_trial).max(born + FIRST_TRIAL) {
                self.try_out(&entry, &mut review);
            }
            let verdict = self.judge(&entry, &mut review).filter(|_| !entry.ledger.lock().is_pinned);
            self.reviews.insert(entry.id, review);
            verdict.into_iter().for_each(|(reason, pause)| self.remove(&entry, Action::Dropped, reason, pause));
        }
    }

    /// At the end of a period, the reason to drop a table and for how long, if there is one.
    fn judge(&self, entry: &Entry, review: &mut Review) -> Option<(String, Duration)> {
        let now = (self.now.time, self.now.queries, entry.hits.load(Relaxed), entry.upkeep_nanos.load(Relaxed));
        let start = *review.start.get_or_insert(now);
        let period = Some(now.0 - start.0).filter(|period| *period >= PERIOD)?;
        review.start = Some(now);
        let mut ledger = entry.ledger.lock();
        let saved = (now.2 - start.2) as f64 * ledger.saving;
        let upkeep = (now.3 - start.3) as f64 / 1e9;
        ledger.upkeep = upkeep / (now.1 - start.1).max(1) as f64;
        let idle = self.now.time.saturating_sub(ledger.heat.last.time.max(ledger.born));
        // By now its shape should have come ten times over.
        let was_passed_over = now.2 == 0
            && !ledger.is_requested
            && ledger.heat.share(self.now) < 0.1 * ledger.heat.share(ledger.heat.last);
        if idle >= self.shared.options.half_life * COLD_HALF_LIVES {
            Some((format!("it has had no hit for {} min", idle.as_secs() / 60), Duration::ZERO))
        } else if was_passed_over {
            Some(("no plan has read it".into(), AFTER_NO_GAIN))
        } else if review.failures >= 2 {
            Some(("queries are no faster with it".into(), AFTER_NO_GAIN))
        } else if upkeep > saved.max(NEGLIGIBLE_UPKEEP * period.as_secs_f64()) {
            let upkeep = milliseconds(upkeep);
            let saved = milliseconds(saved);
            Some((
                format!("in {} s, following the writes took {upkeep} and it saved {saved}", period.as_secs()),
                AFTER_NO_GAIN,
            ))
        } else {
            None
        }
    }

    fn try_out(&mut self, entry: &Entry, review: &mut Review) {
        let started = Instant::now();
        if let Some(saving) = self.measure(entry) {
            let mut ledger = entry.ledger.lock();
            // The hits before the first trial are credited with what it finds.
            let saving = saving.max(0.0);
            ledger.saving = if ledger.is_measured { ledger.saving } else { saving };
            ledger.is_measured = true;
            ledger.saved = entry.saved(&ledger);
            ledger.hits_counted = entry.hits.load(Relaxed);
            ledger.saving = (ledger.saving + saving) / 2.0;
            review.failures = if saving > 0.0 { 0 } else { review.failures + 1 };
            review.next_trial = self.now.time + if saving > 0.0 { TRIAL_LASTS } else { PERIOD / 3 };
            metrics::counter!("tropism_adapt_trials_total").increment(1);
        }
        if started.elapsed() > Duration::from_micros(100) {
            self.next_trial = self.now.time + started.elapsed() * PARTS_OF_TIME;
        }
    }

    /// The seconds that a table saves its latest query, unless that cannot be run again.
    fn measure(&self, entry: &Entry) -> Option<f64> {
        let sample = entry.sample.lock().take()?;
        let query = Query::parse(&sample.text, sample.base.as_deref()).ok()?;
        let snapshot = self.shared.store.snapshot();
        let view = |without| -> Option<Arc<dyn DerivedTables>> {
            Some(Arc::new(View { catalog: Arc::clone(&self.shared.catalog), without, is_forced: false }))
        };
        let mut best = [f64::INFINITY; 3];
        let mut tables = 1;
        for (index, derived) in (0..RUNS).flat_map(|_| [view(None), view(Some(entry.id)), None].into_iter().enumerate())
        {
            self.shared.stopping.check().ok()?;
            let cancellation = Cancellation::after(LONGEST_RUN);
            let dataset = sample.dataset.clone();
            let options = Options {
                derived,
                cancellation,
                dataset,
                union_default_graph: sample.union_default_graph,
                memory: self.shared.options.memory,
                ..Options::default()
            };
            let time = match query.run(&snapshot, &options, query.form().formats()[0], &mut std::io::sink()) {
                Ok(report) if index == 0 => {
                    tables = Some(report.used.len()).filter(|_| report.used.contains(&entry.id))?;
                    report.elapsed
                }
                Ok(report) => report.elapsed,
                Err(tropism_query::Error::Timeout(limit)) if index > 0 => limit,
                Err(_) => return None,
            };
            best[index] = best[index].min(time.as_secs_f64());
        }
        // Tables that work only together would each claim all of the gain.
        let [with_all, without_it, with_none] = best;
        Some((without_it - with_all).min((with_none - with_all) / tables as f64))
    }
}
