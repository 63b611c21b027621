//! Measures what one table saves, and checks that it changes no answer.
//!
//! Times from before a table was built would not do: they are for other constants, and for a colder cache. So a recent
//! query is run again in the background, in turn with the table and without it.

use std::sync::Arc;
use std::time::Duration;

use tropism_query::{Format, Options, Query, QueryReport};

use super::digest::AnswerDigest;
use super::environment::Environment;
use super::rewriter::CatalogRewriter;
use crate::catalog::{CatalogEntry, SampleQuery};
use crate::cluster::ReadView;

/// Each way is run this many times, and its best time counts.
const RUNS: usize = 3;
/// One run suffices if the table makes it this many times as fast.
const BEYOND_DOUBT: u32 = 10;
const LONGEST_RUN: Duration = Duration::from_secs(1);

/// What a trial has found.
pub(super) enum Verdict {
    /// The answers agree, and the table saves so many seconds.
    Saves(f64),
    /// The answers agree, and the times say nothing of the table.
    Agrees,
    /// The query has another answer with the table than with no derived table.
    Differs,
}

struct Trial<'a> {
    environment: &'a Environment,
    sample: &'a SampleQuery,
    query: Query,
    view: ReadView,
}

struct TrialRun {
    report: QueryReport,
    /// `None` if it was cut short.
    digest: Option<AnswerDigest>,
}

impl Trial<'_> {
    fn options(&self, rewriter: Option<CatalogRewriter>) -> Options {
        Options {
            derived: rewriter.map(|rewriter| Arc::new(rewriter) as _),
            cancellation: self.environment.stopping.within(LONGEST_RUN),
            dataset: self.sample.dataset.clone(),
            union_default_graph: self.sample.union_default_graph,
            memory: self.environment.options.memory,
            peers: self.view.peers.clone(),
            change_log: self.view.change_log.clone(),
            ..Options::default()
        }
    }

    fn format(&self) -> Format {
        self.sample.format.unwrap_or(self.query.form().formats()[0])
    }

    /// A run that is cut short has taken at least that long.
    fn run(&self, rewriter: Option<CatalogRewriter>) -> Option<TrialRun> {
        let mut digest = AnswerDigest::new(self.format());
        match self.query.run(&self.view.snapshot, &self.options(rewriter), self.format(), &mut digest) {
            Ok(report) => Some(TrialRun { report, digest: Some(digest) }),
            Err(tropism_query::Error::Timeout(elapsed)) => {
                Some(TrialRun { report: QueryReport { elapsed, ..QueryReport::default() }, digest: None })
            }
            Err(_) => None,
        }
    }

    fn differ(&self, one: &TrialRun, other: &TrialRun) -> bool {
        let Some((one, other)) = one.digest.as_ref().zip(other.digest.as_ref()) else { return false };
        let determinacy = self.query.determinacy(&self.view.snapshot, &self.options(None));
        determinacy.is_ok_and(|determinacy| !one.agrees_with(other, determinacy))
    }
}

/// Tries a table on its latest query, unless that cannot be run again or no longer reads the table.
pub(super) fn try_table(environment: &Environment, entry: &CatalogEntry) -> Option<Verdict> {
    let sample = entry.sample.lock().take()?;
    let query = Query::parse(&sample.text, sample.base.as_deref()).ok()?;
    let trial = Trial { environment, sample: &sample, query, view: environment.read_view() };
    // Another view or result would answer in the table's place.
    let rewriter = || CatalogRewriter::of(environment).on_trial(entry.id);
    let mut with_all = Duration::MAX;
    let mut without_it = Duration::MAX;
    let mut with_none = Duration::MAX;
    let mut tables_used = 1;
    for _ in 0..RUNS {
        let tried = trial.run(Some(rewriter())).filter(|run| run.report.used.contains(&entry.id))?;
        let plain = trial.run(None)?;
        if trial.differ(&tried, &plain) {
            return Some(Verdict::Differs);
        }
        // Only this node goes without a table. That shows where a query waits for its scan, and is lost in the round
        // trips of a mere join. What a replica saves is counted in bytes, by all the nodes together.
        let is_mere_join = tried.report.searches.is_empty() && !entry.definition.is_resident();
        if trial.view.peers.is_some() && is_mere_join || entry.alias().is_some() {
            return Some(Verdict::Agrees);
        }
        tables_used = tried.report.used.len();
        with_all = with_all.min(tried.report.elapsed);
        with_none = with_none.min(plain.report.elapsed);
        without_it = without_it.min(trial.run(Some(rewriter().without(entry.id)))?.report.elapsed);
        // More runs of a scan would hold up the builds, and only confirm what no noise can explain.
        if without_it.min(with_none) > with_all * BEYOND_DOUBT {
            break;
        }
    }
    // Tables that work only together would each claim all of the gain, so none gets more than an equal part of it.
    let own_gain = without_it.as_secs_f64() - with_all.as_secs_f64();
    let shared_gain = with_none.as_secs_f64() - with_all.as_secs_f64();
    Some(Verdict::Saves(own_gain.min(shared_gain / tables_used as f64)))
}
