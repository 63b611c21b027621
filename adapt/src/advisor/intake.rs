//! The way from a finished query to the workload monitor.
//!
//! A query only leaves its report in a bounded queue. The advisor's thread does the rest.

use std::sync::Arc;

use foldhash::HashSet;
use parking_lot::Mutex;
use tropism_query::{Dataset, QueryReport, Search};

use super::environment::Environment;
use crate::catalog::SampleQuery;
use crate::workload::{FinishedQuery, JoinMonitor, Moment, SearchMonitor, Shape, SharedJoin, SubqueryMonitor};

/// Reports beyond this many between two rounds are dropped.
const MAX_QUEUED: usize = 4096;
/// The text of a longer query is not kept for trials or views, and its template's is cut off.
const LONGEST_SAMPLE: usize = 8 << 10;

pub(super) struct QueuedReport {
    pub report: QueryReport,
    sample: Option<SampleQuery>,
}

/// Templates have a list of their own, so that a flood of plain lookups pushes out no report of a join.
#[derive(Default)]
pub(super) struct QueuedQueries {
    pub reports: Vec<QueuedReport>,
    templates: Vec<FinishedQuery>,
}

#[derive(Default)]
pub(crate) struct ReportQueue(Mutex<QueuedQueries>);

impl ReportQueue {
    /// Returns whether the query had a hotspot or read a derived table, which the advisor should look at soon.
    pub(crate) fn push(&self, mut report: QueryReport, sample: SampleQuery) -> bool {
        let has_join = !report.patterns.is_empty() || !report.spread.is_empty();
        let has_hotspot = has_join || !report.searches.is_empty() || !report.subqueries.is_empty();
        let is_urgent = has_hotspot || !report.used.is_empty();
        // A trial compares a query with and without a table, so only a query that read one is worth keeping.
        let sample = Some(sample).filter(|sample| {
            !report.used.is_empty()
                && sample.text.len() + sample.dataset.as_ref().map_or(0, Dataset::bytes) <= LONGEST_SAMPLE
        });
        // The queue is bounded by its count, so a report must hold no large text.
        report.subqueries.retain(|run| run.source.query.bytes() <= LONGEST_SAMPLE);
        if let Some(template) = report.template.as_mut().filter(|template| template.text.len() > LONGEST_SAMPLE) {
            template.text = template.text[..template.text.floor_char_boundary(LONGEST_SAMPLE)].into();
        }
        let seconds = report.elapsed.as_secs_f64();
        // It is declared before the guard, so that one for which there is no room is freed after the lock is.
        let mut template =
            report.template.take().map(|template| FinishedQuery { template, seconds, used: report.used.clone() });
        let mut queued = self.0.lock();
        if queued.templates.len() < MAX_QUEUED {
            queued.templates.extend(template.take());
        }
        if is_urgent && queued.reports.len() < MAX_QUEUED {
            queued.reports.push(QueuedReport { report, sample });
        }
        is_urgent
    }

    pub(super) fn take(&self) -> QueuedQueries {
        std::mem::take(&mut self.0.lock())
    }
}

/// What one round's queries had.
#[derive(Default)]
pub(super) struct RoundWorkload {
    /// The keys of their templates.
    pub templates: HashSet<u64>,
    pub shapes: HashSet<Shape>,
    pub joins: HashSet<SharedJoin>,
    pub searches: HashSet<Search>,
    /// The forms of their subqueries.
    pub subqueries: HashSet<Arc<[u8]>>,
    /// The time of the joins that statistics could have pruned.
    pub prunable_seconds: f64,
}

/// Turns reports into heat.
pub(super) struct ReportIntake {
    environment: Arc<Environment>,
    pub joins: JoinMonitor,
    pub searches: SearchMonitor,
    pub subqueries: SubqueryMonitor,
}

impl ReportIntake {
    pub(super) fn new(environment: Arc<Environment>) -> Self {
        let half_life = environment.options.half_life;
        Self {
            joins: JoinMonitor::new(half_life),
            searches: SearchMonitor::new(half_life),
            subqueries: SubqueryMonitor::new(half_life),
            environment,
        }
    }

    /// It counts each report in `now`.
    pub(super) fn absorb(&mut self, queued: QueuedQueries, now: &mut Moment) -> RoundWorkload {
        let mut workload = RoundWorkload::default();
        // Heat decays even in a round with no query.
        self.environment.shapes.lock().now = *now;
        for QueuedReport { report, sample } in queued.reports {
            now.queries += 1;
            self.absorb_report(&report, sample.map(Arc::new), *now, &mut workload);
            for run in report.subqueries {
                workload.subqueries.insert(Arc::clone(&run.form));
                self.subqueries.observe(run, *now);
            }
        }
        let mut templates = self.environment.templates.lock();
        for query in queued.templates {
            workload.templates.insert(query.template.key);
            templates.observe(query, now.time);
        }
        workload
    }

    fn absorb_report(
        &mut self,
        QueryReport { patterns, searches, used, elapsed, .. }: &QueryReport,
        sample: Option<Arc<SampleQuery>>,
        now: Moment,
        workload: &mut RoundWorkload,
    ) {
        let mut is_prunable = true;
        for entry in used.iter().filter_map(|id| self.environment.catalog.get(*id)) {
            entry.accounting.lock().heat.add(elapsed.as_secs_f64(), now, self.environment.options.half_life);
            if sample.is_some() {
                entry.sample.lock().clone_from(&sample);
            }
            is_prunable &= !entry.definition.leaves_nothing_to_prune();
        }
        for timed in searches {
            self.searches.observe(timed, now);
            workload.searches.insert(timed.search.clone());
        }
        let mut shapes = self.environment.shapes.lock();
        shapes.now = now;
        for pattern in patterns {
            // The joins of a query share its time equally.
            let seconds = elapsed.as_secs_f64() / patterns.len() as f64;
            let shape = shapes.observe(pattern, seconds, used);
            // A shape that repeats speaks for itself.
            if shapes.record(&shape).is_some_and(|record| record.heat.queries <= 1.0) {
                workload.joins.extend(self.joins.observe(pattern, seconds, now));
            }
            workload.shapes.insert(shape);
            if is_prunable {
                workload.prunable_seconds += seconds;
            }
        }
    }
}
