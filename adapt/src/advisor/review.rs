//! Checks what each table really saves, and drops those that do not pay.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::manager::TableManager;
use super::trial::{Verdict, try_table};
use super::units::milliseconds;
use crate::catalog::{Action, CatalogEntry};
use crate::workload::Moment;

/// A table is first tried at this age, so that its saving can be shown, and then judged once in each period.
const FIRST_TRIAL: Duration = Duration::from_secs(2);
const PERIOD: Duration = Duration::from_secs(30);
/// A table that has paid in its last trial is tried again only after this long.
const TRIAL_LASTS: Duration = Duration::from_secs(600);
/// Trials take at most one part in this many of the advisor's time. One that is shorter than `FREE_TRIAL` is not
/// counted.
const PARTS_OF_TIME: u32 = 20;
const FREE_TRIAL: Duration = Duration::from_micros(100);
/// Maintenance below this share of a core is not held against a table.
const NEGLIGIBLE_MAINTENANCE: f64 = 0.01;
/// A table that has had no hit for this many half-lives goes, whatever room there is.
const COLD_HALF_LIVES: u32 = 12;
const AFTER_NO_GAIN: Duration = Duration::from_secs(600);
const AFTER_MISMATCH: Duration = Duration::from_secs(24 * 3600);

/// A table's counters at one moment.
#[derive(Clone, Copy)]
struct TableCounters {
    at: Moment,
    hits: u64,
    maintenance: Duration,
}

/// Why to drop a table, and how long to leave its definition alone.
struct DropVerdict {
    reason: String,
    pause: Duration,
}

#[derive(Default)]
struct TableReview {
    period_start: Option<TableCounters>,
    next_trial: Duration,
    /// The trials in a row that showed no saving.
    failures: u32,
}

impl TableReview {
    fn record_trial(&mut self, entry: &CatalogEntry, saving: f64, now: Duration) {
        entry.accounting.lock().measured(saving.max(0.0), entry.hits());
        // One bad trial may be noise, so the next comes soon.
        self.failures = if saving > 0.0 { 0 } else { self.failures + 1 };
        self.next_trial = now + if saving > 0.0 { TRIAL_LASTS } else { PERIOD / 3 };
    }

    /// At the end of a period, starts the next and tells whether the table should go.
    fn judge(&mut self, entry: &CatalogEntry, now: Moment, half_life: Duration) -> Option<DropVerdict> {
        let end = TableCounters { at: now, hits: entry.hits(), maintenance: entry.maintenance_time() };
        let start = *self.period_start.get_or_insert(end);
        let period = now.time - start.at.time;
        if period < PERIOD {
            return None;
        }
        self.period_start = Some(end);
        let mut accounting = entry.accounting.lock();
        let saved = (end.hits - start.hits) as f64 * accounting.saving;
        let maintenance = (end.maintenance - start.maintenance).as_secs_f64();
        accounting.maintenance = maintenance / (now.queries - start.at.queries).max(1) as f64;
        let heat = accounting.heat;
        let idle = now.time.saturating_sub(heat.last.time.max(accounting.built_at));
        let was_passed_over = end.hits == 0 && !accounting.is_requested && heat.has_stopped(now);
        let no_gain = |reason: String| Some(DropVerdict { reason, pause: AFTER_NO_GAIN });
        if accounting.is_pinned {
            None
        } else if idle >= half_life * COLD_HALF_LIVES {
            // It did nothing wrong, so it may come back as soon as it is wanted.
            Some(DropVerdict {
                reason: format!("it has had no hit for {} min", idle.as_secs() / 60),
                pause: Duration::ZERO,
            })
        } else if was_passed_over {
            no_gain("no plan has read it".into())
        } else if self.failures >= 2 {
            no_gain("queries are no faster with it".into())
        } else if maintenance > saved.max(NEGLIGIBLE_MAINTENANCE * period.as_secs_f64()) {
            let took = milliseconds(maintenance);
            let saved = milliseconds(saved);
            no_gain(format!("in {} s, following the writes took {took} and it saved {saved}", period.as_secs()))
        } else {
            None
        }
    }
}

/// Even a pinned table goes if it changes an answer.
fn drop_as_wrong(manager: &mut TableManager, entry: &CatalogEntry) {
    let kind = entry.definition.kind();
    tracing::error!("{kind} {} is dropped, because a query had another answer with it than without", entry.id);
    metrics::counter!("tropism_adapt_mismatches_total").increment(1);
    manager.remove(entry, Action::Dropped, "a trial had another answer with it than without".into(), AFTER_MISMATCH);
}

#[derive(Default)]
pub(super) struct Reviewer {
    /// By id.
    reviews: HashMap<u64, TableReview>,
    /// No table is tried before this.
    next_trial: Duration,
}

impl Reviewer {
    /// Ends the pause that follows a trial.
    pub(super) fn make_due(&mut self) {
        self.next_trial = Duration::ZERO;
    }

    pub(super) fn review(&mut self, manager: &mut TableManager) {
        let environment = Arc::clone(manager.environment());
        let now = manager.now;
        for entry in environment.catalog.all() {
            let review = self.reviews.entry(entry.id).or_default();
            let first_trial = entry.accounting.lock().built_at + FIRST_TRIAL;
            if now.time >= self.next_trial.max(review.next_trial).max(first_trial) {
                let started = Instant::now();
                let verdict = try_table(&environment, &entry);
                metrics::counter!("tropism_adapt_trials_total").increment(verdict.is_some().into());
                match verdict {
                    Some(Verdict::Saves(saving)) => review.record_trial(&entry, saving, now.time),
                    Some(Verdict::Agrees) => review.next_trial = now.time + TRIAL_LASTS,
                    Some(Verdict::Differs) => drop_as_wrong(manager, &entry),
                    None => {}
                }
                if started.elapsed() > FREE_TRIAL {
                    self.next_trial = now.time + started.elapsed() * PARTS_OF_TIME;
                }
            }
            if let Some(DropVerdict { reason, pause }) = review.judge(&entry, now, environment.options.half_life) {
                manager.remove(&entry, Action::Dropped, reason, pause);
            }
        }
        self.reviews.retain(|id, _| environment.catalog.get(*id).is_some());
    }
}
