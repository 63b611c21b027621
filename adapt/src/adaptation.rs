//! The adaptation of one store, as the daemon drives it and an operator steers it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tropism_query::{QueryReport, Rewriter, template_text};
use tropism_storage::Store;

use crate::advisor::{
    Advisor, BuildRequest, Built, CatalogRewriter, ClusterPolicy, Environment, ReportQueue, Steering, open_envelope,
};
use crate::background::AdvisorLoop;
use crate::catalog::{self, CatalogEntry, SampleQuery};
use crate::cluster::ClusterAccess;
use crate::error::Error;
use crate::info::{Decision, ShapeInfo, TableExcerpt, TableInfo, TableRow, TemplateInfo, Totals};
use crate::kind::{Describer, RegisteredKind, RowVisitor};
use crate::kinds::{CLUSTER_POLICIES, FORMAT_1, KINDS, SHARES_RUNS};
use crate::listing;
use crate::options::{AdaptOptions, Mode};

const MAX_LISTED_TEMPLATES: usize = 200;

/// The adaptation of one store. Dropping it stops the advisor and saves the tables and the heat.
pub struct Adaptation {
    environment: Arc<Environment>,
    queue: Arc<ReportQueue>,
    policies: Arc<[Box<dyn ClusterPolicy>]>,
    advisor: Arc<Mutex<Advisor>>,
    rewriter: Arc<CatalogRewriter>,
    is_idle: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

/// Its life, and its part in queries.
impl Adaptation {
    /// Takes up what the store has saved, and starts the advisor.
    pub fn start(store: Arc<Store>, options: AdaptOptions) -> std::io::Result<Self> {
        Self::start_with(store, options, KINDS)
    }

    pub(crate) fn start_with(
        store: Arc<Store>,
        options: AdaptOptions,
        kinds: &'static [RegisteredKind],
    ) -> std::io::Result<Self> {
        let mode = options.mode;
        let (catalog, memory) = catalog::load(&store, kinds, FORMAT_1, mode != Mode::Off);
        let last_id = memory.last_id;
        let environment = Arc::new(Environment::new(store, options, kinds, catalog, memory));
        let queue = Arc::new(ReportQueue::default());
        let policies: Arc<[_]> = CLUSTER_POLICIES.iter().map(|start| start(&environment)).collect();
        let advisor = Advisor::new(Arc::clone(&environment), Arc::clone(&queue), Arc::clone(&policies), last_id);
        let mut adaptation = Self {
            rewriter: Arc::new(CatalogRewriter::of(&environment)),
            environment,
            queue,
            policies,
            advisor: Arc::new(Mutex::new(advisor)),
            is_idle: Arc::default(),
            thread: None,
        };
        if mode == Mode::Background {
            adaptation.spawn_advisor()?;
        }
        Ok(adaptation)
    }

    fn spawn_advisor(&mut self) -> std::io::Result<()> {
        let advisor_loop = AdvisorLoop {
            environment: Arc::clone(&self.environment),
            advisor: Arc::clone(&self.advisor),
            policies: Arc::clone(&self.policies),
            is_idle: Arc::clone(&self.is_idle),
        };
        let thread = std::thread::Builder::new().name("advisor".into()).spawn(move || advisor_loop.run())?;
        self.environment.thread.get_or_init(|| thread.thread().clone());
        self.thread = Some(thread);
        Ok(())
    }

    fn is_on(&self) -> bool {
        self.environment.options.mode != Mode::Off
    }

    /// Gives it a way to the other nodes, for when the store is a member of a cluster.
    pub fn follow(&self, cluster: impl ClusterAccess + 'static) {
        self.environment.cluster.get_or_init(|| Box::new(cluster));
    }

    /// What the planner should be given.
    pub fn derived(&self) -> Option<Arc<dyn Rewriter>> {
        self.is_on().then(|| self.rewriter.clone() as _)
    }

    /// Whether equal queries that arrive together should run once, which goes with storing results.
    pub fn shares_runs(&self) -> bool {
        let options = &self.environment.options;
        self.is_on() && !options.is_advise_only && options.techniques.contains(&SHARES_RUNS)
    }

    /// As [`Self::derived`], for plans that read precomputed joins whatever they cost.
    pub fn forced(&self) -> Arc<dyn Rewriter> {
        Arc::new(CatalogRewriter::of(&self.environment).forced())
    }

    /// Takes in a finished query. It does not wait for the advisor.
    pub fn observe(&self, report: QueryReport, sample: SampleQuery) {
        for entry in report.used.iter().filter_map(|id| self.environment.catalog.get(*id)) {
            entry.count_hit();
        }
        let hits = report.used.len() as u64;
        if self.queue.push(report, sample) {
            metrics::counter!("tropism_adapt_hits_total").increment(hits);
            if self.is_idle.swap(false, Relaxed) {
                self.environment.wake();
            }
        }
    }

    /// Runs the advisor now until it has no work left, as if `later` more time had passed.
    pub fn advise(&self, later: Duration) -> Result<(), Error> {
        let mut advisor = self.advisor.lock();
        advisor.skip(later);
        advisor.round()?;
        while advisor.has_work() {
            advisor.round()?;
        }
        Ok(())
    }

    /// Answers a message that a node has sent through [`ClusterAccess`]. It may block.
    pub fn answer(&self, envelope: &[u8]) -> tropism_storage::Result<Vec<u8>> {
        let unavailable = tropism_storage::Error::unavailable;
        let Some(roster) = self.environment.roster().filter(|_| self.is_on()) else {
            return Err(unavailable("this node does not adapt"));
        };
        for policy in self.policies.iter() {
            if let Some(message) = open_envelope(envelope, policy.kind()) {
                return policy.answer(message, &roster, &self.advisor);
            }
        }
        Err(unavailable("this node does not have that kind of derived table"))
    }
}

/// What an operator can do.
impl Adaptation {
    /// Builds this node's tables for some [`QueryReport::patterns`] now.
    pub fn build(&self, request: &BuildRequest) -> Result<Built, Error> {
        if !self.is_on() {
            return Err(Error::Off);
        }
        Ok(self.advisor.lock().build_requested(request)?)
    }

    /// Has every node build the tables for some [`QueryReport::spread`] patterns now.
    pub fn redistribute(&self, request: &BuildRequest) -> tropism_storage::Result<Built> {
        let mut built = Built::default();
        for policy in self.policies.iter() {
            let Built { tables, refusals } = policy.build_requested(request)?;
            built.tables.extend(tables);
            built.refusals.extend(refusals);
        }
        Ok(built)
    }

    /// Makes the advisor keep a table, or leaves it to the advisor again.
    pub fn pin(&self, id: u64, pinned: bool) -> Result<(), Error> {
        self.steer(id, Steering::Pin(pinned))
    }

    /// Drops a table, and keeps the advisor from building it again for a while.
    pub fn drop_table(&self, id: u64) -> Result<(), Error> {
        self.steer(id, Steering::Drop)
    }

    fn steer(&self, id: u64, steering: Steering) -> Result<(), Error> {
        let entry = self.entry(id)?;
        self.advisor.lock().steer(&entry, steering)?;
        // The advisor is free again by now, since a cluster policy's message comes to this node too.
        for policy in self.policies.iter() {
            policy.steered(&entry.definition, steering)?;
        }
        Ok(())
    }

    pub(crate) fn entry(&self, id: u64) -> Result<Arc<CatalogEntry>, Error> {
        self.environment.catalog.get(id).ok_or(Error::NoTable(id))
    }
}

/// What an operator can see.
impl Adaptation {
    /// Whatever is to be described must be gathered first, so that the snapshot has all of its terms.
    fn describe<T>(&self, describe: impl FnOnce(&mut Describer<'_>) -> tropism_storage::Result<T>) -> Result<T, Error> {
        let snapshot = self.environment.read_view().snapshot;
        Ok(describe(&mut Describer::new(&snapshot))?)
    }

    fn describe_tables(&self, entries: &[Arc<CatalogEntry>]) -> Result<Vec<TableInfo>, Error> {
        let mut tables: Vec<TableInfo> =
            self.describe(|describer| entries.iter().map(|entry| listing::table_info(entry, describer)).collect())?;
        for policy in self.policies.iter() {
            policy.describe(&mut tables)?;
        }
        Ok(tables)
    }

    /// The derived tables, by id.
    pub fn tables(&self) -> Result<Vec<TableInfo>, Error> {
        self.describe_tables(&self.environment.catalog.all())
    }

    /// One table, with some of its rows.
    pub fn table(&self, id: u64) -> Result<TableExcerpt, Error> {
        let entry = self.entry(id)?;
        let content = entry.content();
        let columns = entry.definition.headings();
        let table = self.describe_tables(&[entry])?.pop().ok_or(Error::NoTable(id))?;
        let rows = self.describe(|describer| listing::first_rows(&content, describer))?;
        Ok(TableExcerpt { table, columns, rows })
    }

    /// Visits the rows of a table while `visit` returns true.
    pub fn each_row(&self, id: u64, mut visit: impl FnMut(TableRow) -> bool) -> Result<(), Error> {
        let content = self.entry(id)?.content();
        self.describe(|describer| {
            content.visit_rows(describer, RowVisitor { most_values: usize::MAX, visit: &mut visit })
        })
    }

    /// The shapes that have repeated, on this node and in the whole cluster, those that took the most time first.
    pub fn workload(&self) -> Result<Vec<ShapeInfo>, Error> {
        let monitor = self.environment.shapes.lock();
        let saved = monitor.saved();
        let now = monitor.now;
        drop(monitor);
        let mut shapes = Vec::new();
        self.describe(|describer| {
            for repeated in saved {
                let sparql = describer.sparql(&repeated.record.pattern(&repeated.shape))?;
                let heat = repeated.record.heat.at(now, self.environment.options.half_life);
                let tables = repeated.record.used;
                shapes.push(ShapeInfo {
                    sparql,
                    queries: heat.queries,
                    seconds: heat.seconds,
                    tables,
                    exchanged: None,
                });
            }
            Ok(())
        })?;
        for policy in self.policies.iter() {
            shapes.extend(policy.shapes()?);
        }
        shapes.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
        Ok(shapes)
    }

    /// The templates that have repeated, each as of its last query, those that took the most time first.
    pub fn templates(&self) -> Vec<TemplateInfo> {
        let monitor = self.environment.templates.lock();
        let describe = |(key, record)| listing::template_info(key, record, &self.environment.catalog);
        let mut templates = Vec::from_iter(monitor.repeated().map(describe));
        drop(monitor);
        templates.sort_by(|a, b| b.seconds.total_cmp(&a.seconds));
        templates.truncate(MAX_LISTED_TEMPLATES);
        templates.iter_mut().for_each(|template| template.sparql = template_text(&template.sparql));
        templates
    }

    /// The latest decisions, oldest first.
    pub fn history(&self) -> Result<Vec<Decision>, Error> {
        let events = self.environment.history.lock().events();
        self.describe(|describer| events.into_iter().map(|event| listing::decision(event, describer)).collect())
    }

    /// The sizes that metrics show.
    pub fn totals(&self) -> Totals {
        let entries = self.environment.catalog.all();
        let summary = self.environment.summary.load_full();
        let kinds = Vec::from_iter(self.environment.kinds.iter().map(|kind| listing::kind_totals(kind.name, &entries)));
        Totals {
            bytes: kinds.iter().map(|kind| kind.bytes).sum(),
            tables: entries.len() as u64,
            saved_seconds: kinds.iter().map(|kind| kind.saved_seconds).sum(),
            shapes: self.environment.shapes.lock().shapes() as u64,
            summary_predicates: summary.map_or(0, |summary| summary.predicates().len() as u64),
            kinds,
        }
    }
}

impl Drop for Adaptation {
    fn drop(&mut self) {
        self.environment.stopping.cancel();
        self.environment.wake();
        if self.thread.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the advisor panicked");
        }
        if let Err(error) = self.advisor.lock().finish() {
            tracing::warn!("the derived tables are not saved, and will be built again: {error}");
        }
    }
}
