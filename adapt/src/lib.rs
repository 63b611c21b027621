//! Watches the queries, and builds the tables that they earn.
//!
//! A query's only part in this is to leave its [`Report`] in a queue. A background thread reduces each reported pattern
//! to a `shape`, whose `heat` the `monitor` keeps. For a hot shape, `candidates` lists the definitions that would serve
//! it. The `advisor` has `table` build the best of those within the budget, and publishes each as an `entry` of the
//! `catalog`, where the planner finds it beside the `summary` graph. `history`, `saved` and `describe` are for the
//! operator and for the next start. In a cluster, the nodes also `redistribute` the shapes that exchange rows.
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod advisor;
mod candidates;
mod catalog;
mod describe;
mod entry;
mod heat;
mod history;
mod monitor;
mod options;
mod redistribute;
mod saved;
mod shape;
mod summary;
mod table;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use advisor::Advisor;
pub use advisor::{BuildRequest, Built};
use catalog::{Catalog, View};
use describe::Describer;
pub use describe::{Decision, DefinitionInfo, GroupRow, NodeInfo, ReplicaInfo, ShapeInfo, TableInfo};
use history::History;
use monitor::Monitor;
pub use options::{AdaptOptions, Mode, Technique};
use parking_lot::Mutex;
use redistribute::{Cost, HeatMap, Holding, Note, Steer, Tree};
pub use redistribute::{Fellows, Roster};
pub use table::Basis;
use table::Definition;
use tropism_query::{Cancellation, Dataset, DerivedTables, Pattern, Report};
use tropism_storage::Store;

/// Reports beyond this many between two rounds are dropped.
const MOST_QUEUED: usize = 4096;
const LONGEST_SAMPLE: usize = 8 << 10;
/// The advisor's pause between rounds while queries arrive, and once none has for `BUSY_ROUNDS` rounds.
const BUSY_PAUSE: Duration = Duration::from_millis(20);
const IDLE_PAUSE: Duration = Duration::from_millis(250);
const BUSY_ROUNDS: u32 = 25;

/// Why an operator's request failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// No table has this id.
    #[error("there is no derived table {0}; `tropism tables` lists them")]
    NoTable(u64),
    /// The mode is [`Mode::Off`].
    #[error("adaptation is off, so no query would read the tables; start the node with --adapt on")]
    Off,
    /// The store failed.
    #[error(transparent)]
    Storage(#[from] tropism_storage::Error),
}

/// What it takes to run a query again.
#[derive(Clone, Debug, Default)]
pub struct Sample {
    /// The SPARQL.
    pub text: String,
    /// Its base IRI.
    pub base: Option<String>,
    /// The dataset that the protocol gave it.
    pub dataset: Option<Dataset>,
    /// Whether its default graph was the union of all graphs.
    pub union_default_graph: bool,
}

/// The sizes that metrics show.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// The bytes of all derived tables.
    pub bytes: u64,
    /// How many there are.
    pub tables: u64,
    /// The seconds that those have saved.
    pub saved_seconds: f64,
    /// The shapes that the monitor remembers.
    pub shapes: u64,
    /// The predicates that the summary graph links.
    pub summary_predicates: u64,
}

struct Shared {
    store: Arc<Store>,
    options: AdaptOptions,
    catalog: Arc<Catalog>,
    monitor: Mutex<Monitor>,
    history: Mutex<History>,
    queue: Mutex<Vec<(Report, Option<Sample>)>>,
    /// Set while the advisor takes a long pause, from which the next query wakes it.
    is_idle: AtomicBool,
    stopping: Cancellation,
    fellows: OnceLock<Box<dyn Fellows>>,
    /// It is fed while this node leads a cluster.
    heat_map: Mutex<HeatMap>,
    /// The trees that the leader has asked for.
    wanted: Mutex<Vec<(Tree, Cost)>>,
}

impl Shared {
    /// The latest version, with the replicas that are right for it.
    fn basis(&self) -> Basis {
        let Some(mut basis) = self.fellows.get().and_then(|fellows| fellows.latest()) else {
            return Basis { snapshot: self.store.snapshot(), peers: None };
        };
        let extended =
            basis.peers().and_then(|peers| self.catalog.with_replicas(&basis.snapshot, peers, &self.stopping));
        extended.into_iter().for_each(|snapshot| basis.snapshot = Arc::new(snapshot));
        basis
    }
}

/// The adaptation of one store. Dropping it stops the advisor and saves the tables and the heat.
pub struct Adaptation {
    shared: Arc<Shared>,
    advisor: Arc<Mutex<Advisor>>,
    view: Arc<View>,
    thread: Option<JoinHandle<()>>,
}

fn run_advisor(shared: &Shared, advisor: &Mutex<Advisor>) {
    // On Linux this lowers just the calling thread, so that builds get only the time that queries leave.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 10);
    let mut quiet_rounds = BUSY_ROUNDS;
    loop {
        shared.is_idle.store(quiet_rounds >= BUSY_ROUNDS, Relaxed);
        if shared.wanted.lock().is_empty() {
            std::thread::park_timeout(if quiet_rounds >= BUSY_ROUNDS { IDLE_PAUSE } else { BUSY_PAUSE });
        }
        if shared.stopping.check().is_err() {
            return;
        }
        quiet_rounds = match advisor.lock().round() {
            Ok(true) => 0,
            Ok(false) => quiet_rounds.saturating_add(1),
            Err(error) => {
                tracing::warn!("the advisor could not finish a round: {error}");
                shared.wanted.lock().clear();
                BUSY_ROUNDS
            }
        };
    }
}

impl Adaptation {
    /// Takes up what the store has saved, and starts the advisor.
    pub fn start(store: Arc<Store>, options: AdaptOptions) -> std::io::Result<Self> {
        let (entries, memory) = saved::load(&store, options.mode != Mode::Off);
        let catalog = Arc::new(Catalog::default());
        catalog.set(entries);
        catalog.suspect.store(true, Relaxed);
        let shared = Arc::new(Shared {
            store,
            catalog: Arc::clone(&catalog),
            monitor: Mutex::new(Monitor::new(options.half_life, memory.now, memory.shapes)),
            history: Mutex::new(memory.history),
            queue: Mutex::default(),
            is_idle: false.into(),
            stopping: Cancellation::default(),
            fellows: OnceLock::new(),
            heat_map: Mutex::new(HeatMap::new(options.half_life)),
            wanted: Mutex::default(),
            options,
        });
        let advisor = Arc::new(Mutex::new(Advisor::new(Arc::clone(&shared), memory.now, memory.last_id)));
        let spawn = || {
            let shared = Arc::clone(&shared);
            let advisor = Arc::clone(&advisor);
            std::thread::Builder::new().name("advisor".into()).spawn(move || run_advisor(&shared, &advisor))
        };
        let thread = (shared.options.mode == Mode::Background).then(spawn).transpose()?;
        Ok(Self { shared, advisor, view: Arc::new(View { catalog, without: None, is_forced: false }), thread })
    }

    /// Gives it a way to the other nodes, for when the store is a member of a cluster.
    pub fn follow(&self, fellows: impl Fellows + 'static) {
        self.shared.fellows.get_or_init(|| Box::new(fellows));
    }

    fn wake(&self) {
        self.thread.iter().for_each(|thread| thread.thread().unpark());
    }

    /// What the planner should be given.
    pub fn derived(&self) -> Option<Arc<dyn DerivedTables>> {
        (self.shared.options.mode != Mode::Off).then(|| self.view.clone() as _)
    }

    /// The same, for plans that read groups whatever they cost.
    pub fn forced(&self) -> Arc<dyn DerivedTables> {
        Arc::new(View { catalog: Arc::clone(&self.shared.catalog), without: None, is_forced: true })
    }

    /// Takes note of a finished query.
    pub fn observe(&self, report: Report, sample: Sample) {
        if report.patterns.is_empty() && report.spread.is_empty() && report.used.is_empty() {
            return;
        }
        for entry in report.used.iter().filter_map(|id| self.shared.catalog.get(*id)) {
            entry.hits.fetch_add(1, Relaxed);
        }
        metrics::counter!("tropism_adapt_hits_total").increment(report.used.len() as u64);
        let sample = Some(sample).filter(|sample| !report.used.is_empty() && sample.text.len() <= LONGEST_SAMPLE);
        let mut queue = self.shared.queue.lock();
        if queue.len() < MOST_QUEUED {
            queue.push((report, sample));
        }
        drop(queue);
        if self.shared.is_idle.swap(false, Relaxed) {
            self.wake();
        }
    }

    /// Runs one round of the advisor now, as if `later` more time had passed.
    pub fn advise(&self, later: Duration) -> Result<(), Error> {
        let mut advisor = self.advisor.lock();
        advisor.skip(later);
        Ok(advisor.round().map(drop)?)
    }

    /// Builds tables now.
    pub fn build(&self, request: &BuildRequest) -> Result<Built, Error> {
        if self.shared.options.mode == Mode::Off {
            Err(Error::Off)
        } else {
            self.advisor.lock().build_requested(request)
        }
    }

    /// Makes the advisor keep a table, or leaves it to the advisor again.
    pub fn pin(&self, id: u64, pinned: bool) -> Result<(), Error> {
        self.steer(id, Steer::Pin(pinned))
    }

    /// Drops a table, and keeps the advisor from building it again for a while.
    pub fn drop_table(&self, id: u64) -> Result<(), Error> {
        self.steer(id, Steer::Drop)
    }

    /// What is done to a replica is done on every node.
    fn steer(&self, id: u64, steer: Steer) -> Result<(), Error> {
        let entry = self.shared.catalog.get(id).ok_or(Error::NoTable(id))?;
        self.advisor.lock().steer(&entry, steer)?;
        if let (Definition::Replica(edge), Some(roster)) = (&entry.definition, self.shared.roster()) {
            self.shared.ask::<()>(&roster.all(), &Note::Steer(edge.route(), steer))?;
        }
        Ok(())
    }

    /// Each node's replicas, if this one has any.
    fn holdings_of_all(&self) -> Result<Vec<(u64, Vec<Holding>)>, Error> {
        let roster = self.shared.roster().filter(|_| !self.shared.catalog.replicas().is_empty());
        Ok(roster.map_or(Ok(Vec::new()), |roster| self.shared.ask(&roster.needing(), &Note::Holdings))?)
    }

    /// Describes each of `items`, which were gathered before this takes its snapshot.
    fn describe<T, U>(
        &self,
        items: impl IntoIterator<Item = T>,
        describe: impl Fn(&mut Describer<'_>, T) -> tropism_storage::Result<U>,
    ) -> Result<Vec<U>, Error> {
        let snapshot = self.shared.basis().snapshot;
        let mut describer = Describer::new(&snapshot);
        Ok(items.into_iter().map(|item| describe(&mut describer, item)).collect::<Result<_, _>>()?)
    }

    /// The derived tables, by id.
    pub fn tables(&self) -> Result<Vec<TableInfo>, Error> {
        let holdings = self.holdings_of_all()?;
        self.describe(self.shared.catalog.all(), |describer, entry| describer.table(&entry, &holdings))
    }

    /// One table, and a heading with some of its rows.
    pub fn table(&self, id: u64) -> Result<(TableInfo, Vec<Vec<String>>), Error> {
        let found = self.shared.catalog.get(id).map(|entry| (entry.content(), entry));
        let holdings = self.holdings_of_all()?;
        let mut found = self.describe(found, |describer, (content, entry)| {
            Ok((describer.table(&entry, &holdings)?, describer.sample(&content)?))
        })?;
        found.pop().ok_or(Error::NoTable(id))
    }

    /// Visits the rows of a group while `visit` returns true. Another kind of table has none.
    pub fn each_group_row(&self, id: u64, mut visit: impl FnMut(GroupRow) -> bool) -> Result<(), Error> {
        let content = self.shared.catalog.get(id).ok_or(Error::NoTable(id))?.content();
        let (table::Content::Group(group), snapshot) = (&content, self.shared.basis().snapshot) else { return Ok(()) };
        let mut describer = Describer::new(&snapshot);
        for index in 0..group.rows.blocks() {
            for row in group.rows.block(index)?.rows() {
                if !visit(describer.group_row(group, row, usize::MAX)?) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The shapes that have repeated, on this node and in the cluster's heat map, those that took the most time first.
    pub fn workload(&self) -> Result<Vec<ShapeInfo>, Error> {
        let monitor = self.shared.monitor.lock();
        let shapes = monitor.repeated().map(|(shape, record)| {
            (record.pattern(shape), record.heat.at(monitor.now, monitor.half_life), record.used.clone(), None)
        });
        let mut shapes: Vec<_> = shapes.collect();
        drop(monitor);
        let leader = Vec::from_iter(self.shared.roster().and_then(|roster| roster.leader));
        let spread =
            self.shared.ask::<Vec<(Pattern, Cost)>>(&leader, &Note::Heat)?.into_iter().flat_map(|(_, shapes)| shapes);
        shapes.extend(spread.map(|(pattern, cost)| (pattern, cost.heat, Vec::new(), Some(cost.exchanged))));
        shapes.sort_by(|a, b| b.1.seconds.total_cmp(&a.1.seconds));
        self.describe(shapes, |describer, (pattern, heat, tables, exchanged)| {
            Ok(ShapeInfo {
                sparql: describer.sparql(&pattern)?,
                queries: heat.queries,
                seconds: heat.seconds,
                tables,
                exchanged,
            })
        })
    }

    /// The latest decisions, oldest first.
    pub fn history(&self) -> Result<Vec<Decision>, Error> {
        let events = self.shared.history.lock().0.clone();
        self.describe(events, |describer, event| describer.decision(event))
    }

    /// The sizes that metrics show.
    pub fn totals(&self) -> Totals {
        let entries = self.shared.catalog.all();
        Totals {
            bytes: entries.iter().map(|entry| entry.bytes()).sum(),
            tables: entries.len() as u64,
            saved_seconds: entries.iter().map(|entry| entry.saved(&entry.ledger.lock())).sum(),
            shapes: self.shared.monitor.lock().shapes() as u64,
            summary_predicates: self
                .shared
                .catalog
                .summary
                .load()
                .as_ref()
                .map_or(0, |summary| summary.predicates().len() as u64),
        }
    }
}

impl Drop for Adaptation {
    fn drop(&mut self) {
        self.shared.stopping.cancel();
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            if thread.join().is_err() {
                tracing::error!("the advisor panicked");
            }
        }
        if let Err(error) = self.advisor.lock().finish() {
            tracing::warn!("the derived tables are not saved, and will be built again: {error}");
        }
    }
}
