//! Measures what one table saves.
//!
//! Times from before a table was built would not do: they are for other constants, and for a colder cache. So a recent
//! query is run again in the background, in turn with the table and without it.

use std::sync::Arc;
use std::time::Duration;

use tropism_query::{Cancellation, Options, Query, QueryReport};

use super::environment::Environment;
use super::rewriter::CatalogRewriter;
use crate::catalog::{CatalogEntry, SampleQuery};
use crate::cluster::ReadView;

/// Each way is run this many times, and its best time counts.
const RUNS: usize = 3;
/// One run suffices if the table makes it this many times as fast.
const BEYOND_DOUBT: u32 = 10;
const LONGEST_RUN: Duration = Duration::from_secs(1);

struct Trial<'a> {
    environment: &'a Environment,
    sample: &'a SampleQuery,
    query: Query,
    view: ReadView,
}

impl Trial<'_> {
    fn run(&self, rewriter: Option<CatalogRewriter>) -> tropism_query::Result<QueryReport> {
        self.environment.stopping.check()?;
        let options = Options {
            derived: rewriter.map(|rewriter| Arc::new(rewriter) as _),
            cancellation: Cancellation::after(LONGEST_RUN),
            dataset: self.sample.dataset.clone(),
            union_default_graph: self.sample.union_default_graph,
            memory: self.environment.options.memory,
            peers: self.view.peers.clone(),
            ..Options::default()
        };
        self.query.run(&self.view.snapshot, &options, self.query.form().formats()[0], &mut std::io::sink())
    }

    /// The time of a run that lacks some tables. One that is cut short has taken at least that long.
    fn baseline(&self, rewriter: Option<CatalogRewriter>) -> Option<Duration> {
        match self.run(rewriter) {
            Ok(report) => Some(report.elapsed),
            Err(tropism_query::Error::Timeout(limit)) => Some(limit),
            Err(_) => None,
        }
    }
}

/// The seconds that a table saves its latest query, unless that cannot be run again or no longer reads the table.
pub(super) fn measure_saving(environment: &Environment, entry: &CatalogEntry) -> Option<f64> {
    let sample = entry.sample.lock().take()?;
    // What a replica saves is counted in bytes, by all the nodes together.
    if entry.alias().is_some() {
        return None;
    }
    let query = Query::parse(&sample.text, sample.base.as_deref()).ok()?;
    let trial = Trial { environment, sample: &sample, query, view: environment.read_view() };
    let mut with_all = Duration::MAX;
    let mut without_it = Duration::MAX;
    let mut with_none = Duration::MAX;
    let mut tables_used = 1;
    for _ in 0..RUNS {
        let report = trial.run(Some(CatalogRewriter::of(environment))).ok()?;
        if !report.used.contains(&entry.id) {
            return None;
        }
        tables_used = report.used.len();
        with_all = with_all.min(report.elapsed);
        without_it = without_it.min(trial.baseline(Some(CatalogRewriter::of(environment).without(entry.id)))?);
        with_none = with_none.min(trial.baseline(None)?);
        // More runs of a scan would hold up the builds, and only confirm what no noise can explain.
        if without_it.min(with_none) > with_all * BEYOND_DOUBT {
            break;
        }
    }
    // Tables that work only together would each claim all of the gain, so none gets more than an equal part of it.
    let own_gain = without_it.as_secs_f64() - with_all.as_secs_f64();
    let shared_gain = with_none.as_secs_f64() - with_all.as_secs_f64();
    Some(own_gain.min(shared_gain / tables_used as f64))
}
