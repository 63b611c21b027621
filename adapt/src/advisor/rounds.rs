//! The advisor's clock, and the order of its steps.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tropism_storage::{Result, TermId};

use super::budget::Eviction;
use super::cluster_policy::ClusterPolicy;
use super::deferral::DeferredShapes;
use super::demand::Candidate;
use super::environment::Environment;
use super::growth::Grower;
use super::intake::{ReportIntake, ReportQueue, RoundWorkload};
use super::maintenance::{Maintainer, write_all_tables};
use super::manager::TableManager;
use super::request::{BuildRequest, Built, OPERATOR_ASKED, Steering};
use super::review::Reviewer;
use super::selection::Selector;
use crate::catalog::{Action, CatalogEntry};
use crate::summary::{SUMMARY, Summarizer};
use crate::workload::Moment;

/// Saving seals a volume. New tables are saved sooner than mere heat, and what is not saved is just earned again.
const SAVE_TABLES_EVERY: Duration = Duration::from_secs(5);
const SAVE_HEAT_EVERY: Duration = Duration::from_secs(60);
/// An advisor that always has work still reviews its tables this often.
const REVIEW_AT_LEAST_EVERY: Duration = Duration::from_secs(2);
/// How long a definition is left alone after an operator has dropped its table.
const AFTER_DROP: Duration = Duration::from_secs(3600);

pub(crate) struct Advisor {
    environment: Arc<Environment>,
    queue: Arc<ReportQueue>,
    policies: Arc<[Box<dyn ClusterPolicy>]>,
    /// The clock read `time_at_start` at `started`.
    started: Instant,
    time_at_start: Duration,
    intake: ReportIntake,
    manager: TableManager,
    maintainer: Maintainer,
    reviewer: Reviewer,
    grower: Grower,
    shapes: DeferredShapes,
    /// The tables that have been earned and wait to be built.
    waiting: Vec<Candidate>,
    /// Whether a resident table has more to fill.
    is_growing: bool,
    summarizer: Summarizer,
    reviewed_at: Duration,
    /// When a save was last due, and the queries that the last one covered.
    saved: Moment,
}

impl Advisor {
    pub(crate) fn new(
        environment: Arc<Environment>,
        queue: Arc<ReportQueue>,
        policies: Arc<[Box<dyn ClusterPolicy>]>,
        last_id: u64,
    ) -> Self {
        let now = environment.shapes.lock().now;
        Self {
            queue,
            policies,
            started: Instant::now(),
            time_at_start: now.time,
            intake: ReportIntake::new(Arc::clone(&environment)),
            manager: TableManager::new(Arc::clone(&environment), now, last_id),
            maintainer: Maintainer::default(),
            reviewer: Reviewer::default(),
            grower: Grower::new(),
            shapes: DeferredShapes::default(),
            waiting: Vec::new(),
            is_growing: false,
            summarizer: Summarizer::new(Arc::clone(&environment.summary), environment.options.memory),
            reviewed_at: now.time,
            saved: now,
            environment,
        }
    }

    /// Moves the clock on, and makes the next round skip nothing.
    pub(crate) fn skip(&mut self, time: Duration) {
        self.time_at_start += time;
        self.maintainer.make_due();
        self.reviewer.make_due();
        self.shapes.make_due();
    }

    /// Returns whether any query had a hotspot, or read a derived table.
    pub(crate) fn round(&mut self) -> Result<bool> {
        let queries_before = self.manager.now.queries;
        let last_id_before = self.manager.last_id;
        let workload = self.take_reports();
        self.maintainer.maintain(&mut self.manager, &self.summarizer)?;
        for policy in self.policies.iter() {
            policy.round(&mut self.manager)?;
        }
        // The cheap tables come first.
        let techniques = &self.environment.options.techniques;
        Selector::new(&mut self.manager, techniques).build_resident(&workload, &self.intake.subqueries);
        self.is_growing = self.grower.grow(&mut self.manager);
        let is_changing = self.is_growing || self.manager.last_id != last_id_before;
        let shapes = self.shapes.take_due(&workload.shapes, is_changing, self.manager.now.time);
        let earned = Selector::new(&mut self.manager, techniques).earned(&shapes, &workload, &self.intake);
        self.build_next(earned);
        // Statistics and trials wait while there are tables to build, which gain more.
        let is_overdue = self.manager.now.time >= self.reviewed_at + REVIEW_AT_LEAST_EVERY;
        if self.manager.last_id == last_id_before && (!self.has_work() || is_overdue) {
            self.reviewed_at = self.manager.now.time;
            self.summarize(&workload)?;
            self.reviewer.review(&mut self.manager);
        }
        let save_every = if self.manager.has_unsaved_changes { SAVE_TABLES_EVERY } else { SAVE_HEAT_EVERY };
        if self.manager.now.time.saturating_sub(self.saved.time) >= save_every {
            self.maintainer.write_quiet_tables(&mut self.manager)?;
            self.save()?;
        }
        Ok(self.manager.now.queries > queries_before)
    }

    /// Whether the next round should start with no pause.
    pub(crate) fn has_work(&self) -> bool {
        self.is_growing || !self.waiting.is_empty()
    }

    /// Builds what saves the most per byte. One table a round leaves the cheap ones their turns in between.
    fn build_next(&mut self, earned: Vec<Candidate>) {
        // A table that has been earned again is rated by its latest demand.
        self.waiting.retain(|old| earned.iter().all(|new| new.definition != old.definition));
        self.waiting.extend(earned);
        self.waiting.sort_by(|a, b| a.worth.total_cmp(&b.worth));
        if let Some(candidate) = self.waiting.pop() {
            self.waiting.retain(|other| other.definition != candidate.definition);
            let eviction = Eviction::for_candidate(&candidate);
            // The history has the reason for a failure.
            let _ = self.manager.build(candidate, eviction);
        }
    }

    /// Leaves everything on disk, so that the next start has nothing to build.
    pub(crate) fn finish(&mut self) -> Result<()> {
        self.take_reports();
        write_all_tables(&mut self.manager)?;
        self.save()
    }

    /// Brings the heat and the tables up to date, for a cluster policy that is to build outside a round.
    pub(crate) fn caught_up(&mut self) -> Result<&mut TableManager> {
        self.take_reports();
        self.maintainer.make_due();
        self.maintainer.maintain(&mut self.manager, &self.summarizer)?;
        Ok(&mut self.manager)
    }

    pub(crate) fn build_requested(&mut self, request: &BuildRequest) -> Result<Built> {
        self.take_reports();
        let own_techniques = &self.environment.options.techniques;
        let techniques = request.techniques.as_ref().unwrap_or(own_techniques);
        let built = Selector::new(&mut self.manager, techniques).build_requested(request, &self.intake.searches);
        self.is_growing = self.grower.grow(&mut self.manager);
        if request.pin {
            built.tables.iter().for_each(|id| self.manager.set_pinned(*id, true));
        }
        // Unlike a table, a summary is made only if the store's own techniques allow it too.
        if techniques.contains(&SUMMARY) && own_techniques.contains(&SUMMARY) {
            let triples = request.patterns.iter().flat_map(|pattern| &pattern.triples);
            let predicates = triples.map(|triple| triple.predicate).collect();
            self.summarizer.link_now(&self.environment.store.snapshot(), predicates)?;
        }
        self.save()?;
        Ok(built)
    }

    pub(crate) fn steer(&mut self, entry: &CatalogEntry, steering: Steering) -> Result<()> {
        self.take_reports();
        match steering {
            Steering::Pin(pinned) => self.manager.set_pinned(entry.id, pinned),
            Steering::Drop => self.manager.remove(entry, Action::Dropped, OPERATOR_ASKED.into(), AFTER_DROP),
        }
        self.save()
    }

    /// Reads the clock, and takes in the queries that have finished since the last call.
    fn take_reports(&mut self) -> RoundWorkload {
        self.manager.now.time = self.time_at_start + self.started.elapsed();
        let queued = self.queue.take();
        for policy in self.policies.iter() {
            queued.reports.iter().for_each(|queued| policy.observe(&queued.report));
        }
        let workload = self.intake.absorb(queued, &mut self.manager.now);
        self.summarizer.earn(workload.prunable_seconds);
        workload
    }

    /// Extends the summary graph to the predicates of the round's hot shapes.
    fn summarize(&mut self, workload: &RoundWorkload) -> Result<()> {
        if !self.environment.options.techniques.contains(&SUMMARY) || self.environment.options.is_advise_only {
            return Ok(());
        }
        let mut predicates: Vec<TermId> = Vec::new();
        let shapes = self.environment.shapes.lock();
        for shape in &workload.shapes {
            if let Some(record) = shapes.record(shape).filter(|record| record.heat.is_hot()) {
                predicates.extend(record.pattern(shape).triples.iter().map(|triple| triple.predicate));
            }
        }
        drop(shapes);
        self.summarizer.link(&self.environment.store.snapshot(), predicates)
    }

    fn save(&mut self) -> Result<()> {
        let now = self.manager.now;
        // A save that fails is not tried again before the next one is due.
        self.saved.time = now.time;
        if self.manager.has_unsaved_changes || self.saved.queries != now.queries {
            self.manager.save()?;
            self.saved.queries = now.queries;
        }
        Ok(())
    }
}
