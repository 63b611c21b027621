//! Watches the queries, and builds the tables that they earn.
//!
//! A query's only part in this is to leave its [`Report`] in a queue. A background thread feeds the reports to the
//! `monitor`, which keeps a decaying heat per join. The `advisor` builds an `extvp` table for each hot join within the
//! budget, and publishes it in the `catalog`, where the planner finds it.
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod advisor;
mod catalog;
mod extvp;
mod monitor;

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use advisor::Advisor;
use catalog::Catalog;
pub use catalog::TableInfo;
use parking_lot::Mutex;
use tropism_query::{DerivedTables, Report};
use tropism_storage::{Result, Store};

/// Reports beyond this many between two rounds are dropped. Those that remain are a fair sample.
const MOST_QUEUED: usize = 4096;

/// How a store adapts.
#[derive(Clone, Debug)]
pub struct AdaptOptions {
    /// The most bytes that derived tables may take on disk.
    pub budget: u64,
    /// The time between the advisor's rounds. With `None` there are only those of [`Adaptation::advise`].
    pub interval: Option<Duration>,
    /// The time in which a join's heat halves.
    pub half_life: Duration,
}

impl Default for AdaptOptions {
    fn default() -> Self {
        Self { budget: 256 << 20, interval: Some(Duration::from_millis(50)), half_life: Duration::from_secs(300) }
    }
}

/// The adaptation of one store. Dropping it stops the advisor and saves the tables' hit counts.
pub struct Adaptation {
    shared: Arc<Shared>,
    /// Dropping the sender ends the thread.
    background: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

struct Shared {
    store: Arc<Store>,
    catalog: Arc<Catalog>,
    queue: Mutex<Vec<Report>>,
    advisor: Mutex<Advisor>,
}

impl Shared {
    fn advise(&self) -> Result<()> {
        let mut advisor = self.advisor.lock();
        let reports = std::mem::take(&mut *self.queue.lock());
        advisor.round(&self.store, &self.catalog, &reports, Instant::now())
    }
}

impl Adaptation {
    /// Takes up the tables that the store has saved, and starts the advisor.
    pub fn start(store: Arc<Store>, options: AdaptOptions) -> std::io::Result<Self> {
        let catalog = Arc::new(Catalog::load(&store));
        let advisor = Mutex::new(Advisor::new(options.clone(), &catalog));
        let shared = Arc::new(Shared { store, catalog, queue: Mutex::default(), advisor });
        let Some(interval) = options.interval else { return Ok(Self { shared, background: None }) };
        let ((stop, stopped), background) = (mpsc::channel(), Arc::clone(&shared));
        let thread = std::thread::Builder::new().name("advisor".into()).spawn(move || {
            while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = background.advise() {
                    tracing::warn!("the advisor could not finish a round: {error}");
                }
            }
        })?;
        Ok(Self { shared, background: Some((stop, thread)) })
    }

    /// What the planner should be given.
    pub fn derived(&self) -> Arc<dyn DerivedTables> {
        self.shared.catalog.clone()
    }

    /// Takes note of a finished query.
    pub fn observe(&self, report: Report) {
        self.shared.catalog.count_hits(&report.used);
        let mut queue = self.shared.queue.lock();
        if !report.correlations.is_empty() && queue.len() < MOST_QUEUED {
            queue.push(report);
        }
    }

    /// Runs one round of the advisor now.
    pub fn advise(&self) -> Result<()> {
        self.shared.advise()
    }

    /// The derived tables, by id.
    pub fn tables(&self) -> Result<Vec<TableInfo>> {
        self.shared.catalog.describe(&self.shared.store.snapshot())
    }

    /// The bytes of all derived tables.
    pub fn bytes(&self) -> u64 {
        self.shared.catalog.bytes()
    }
}

impl Drop for Adaptation {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.background.take() {
            drop(stop);
            if thread.join().is_err() {
                tracing::error!("the advisor panicked");
            }
        }
        if let Err(error) = self.shared.catalog.save_if_changed(&self.shared.store) {
            tracing::warn!("the derived tables' hit counts are not saved: {error}");
        }
    }
}
