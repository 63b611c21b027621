//! What a caller decides about one request.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use tropism_storage::{ContextLoader, LoadOptions, Snapshot};

use crate::cancellation::Cancellation;
use crate::dataset::Dataset;
use crate::derived::{ChangeLog, Rewriter, Stamp};
use crate::error::{Error, Result};
use crate::limits::Limits;
use crate::peers::Peers;
use crate::remote::{Fetched, Remote, RemoteRequest};
use crate::shared_runs::SharedRuns;

/// The most that is read of a JSON-LD context.
const CONTEXT_BYTES: u64 = 16 << 20;

/// Is shown a query's stamp before the query runs, and tells whether the answer is still wanted.
pub type StampCheck = dyn Fn(&Stamp) -> bool + Send + Sync;

/// How to run one query or update.
#[derive(Clone)]
pub struct Options {
    /// Takes the place of the request's own `FROM` or `USING` clauses.
    pub dataset: Option<Dataset>,
    /// Whether the default graph, when no dataset is given, is the union of all graphs.
    pub union_default_graph: bool,
    /// The bytes that hash tables, sorts and computed terms may take, in all requests that share `memory_in_use`.
    pub memory: usize,
    /// The bytes that they take now.
    pub memory_in_use: Arc<AtomicUsize>,
    /// The bytes of disk for rows that outgrow `memory`, in all requests that share `spill_in_use`. With 0, a request
    /// that outgrows `memory` fails.
    pub spill_limit: u64,
    /// The bytes that those rows take now.
    pub spill_in_use: Arc<AtomicU64>,
    /// What it is refused for.
    pub limits: Limits,
    /// Stops the request.
    pub cancellation: Cancellation,
    /// Further access paths for the planner.
    pub derived: Option<Arc<dyn Rewriter>>,
    /// Serves `SERVICE` and `LOAD`. Without it they are refused.
    pub remote: Option<Arc<dyn Remote>>,
    /// The way to the shards that the snapshot lacks, if it lacks any.
    pub peers: Option<Arc<dyn Peers>>,
    /// In a cluster, what the log tells of the writes to all shards.
    pub change_log: Option<Arc<dyn ChangeLog>>,
    /// Is not called for a query whose answer can change with no write. A query that it declines writes nothing.
    pub stamp_check: Option<Arc<StampCheck>>,
    /// With it, equal queries that arrive together run once.
    pub shared_runs: Option<Arc<SharedRuns>>,
    /// For tests, which must not depend on a clock. With it, parallel work goes to worker threads from its second batch
    /// on, however quick it is and however busy the process. It counts each thread that runs a part of the plan.
    pub worker_probe: Option<Arc<AtomicUsize>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            dataset: None,
            union_default_graph: false,
            memory: 1 << 30,
            memory_in_use: Arc::default(),
            spill_limit: 0,
            spill_in_use: Arc::default(),
            limits: Limits::default(),
            cancellation: Cancellation::default(),
            derived: None,
            remote: None,
            peers: None,
            change_log: None,
            stamp_check: None,
            shared_runs: None,
            worker_probe: None,
        }
    }
}

impl Options {
    /// How to load documents within these limits, and with this way to other hosts.
    pub fn for_load(&self) -> LoadOptions<'static> {
        LoadOptions { contexts: Some(self.context_loader()), limits: self.limits.input, ..LoadOptions::default() }
    }

    /// Fetches from another host, for `SERVICE` and `LOAD`. With a `query` the request is a POST.
    pub(crate) fn fetch(&self, url: &str, accept: &str, query: Option<&str>) -> Result<Fetched> {
        let failed = |problem| Error::Remote { url: url.to_owned(), problem };
        let Some(remote) = &self.remote else { return Err(failed("remote access is not enabled".to_owned())) };
        remote.fetch(&RemoteRequest { url, accept, query, timeout: self.cancellation.remaining() }).map_err(failed)
    }

    /// Lets the loader fetch JSON-LD contexts under this request's rules and deadline.
    fn context_loader(&self) -> ContextLoader {
        let options = self.clone();
        Arc::new(move |url| {
            let fetched = options.fetch(url, "application/ld+json, application/json;q=0.9", None);
            let body = fetched.map_err(|error| error.to_string())?.body;
            // One byte more than the limit tells a context that is too large from one that just fits.
            let mut content = Vec::new();
            match body.take(CONTEXT_BYTES + 1).read_to_end(&mut content).map_err(|error| error.to_string())? as u64 {
                ..=CONTEXT_BYTES => Ok(content),
                _ => Err(format!("the context is larger than the limit of {} MiB", CONTEXT_BYTES >> 20)),
            }
        })
    }

    /// See [`Rewriter::with_aliases`].
    pub(crate) fn with_aliases(&self, snapshot: &Snapshot) -> Option<Snapshot> {
        self.derived.as_ref()?.with_aliases(snapshot, self.peers.as_ref()?, &self.cancellation)
    }

    /// Whether a failure may be a derived table's doing. If so, adaptation hears of it.
    pub(crate) fn blames_derived<T>(&self, outcome: &Result<T>) -> bool {
        let is_damage = matches!(outcome, Err(Error::Storage(error)) if error.is_unreadable());
        match &self.derived {
            Some(derived) if is_damage => {
                derived.suspect_damage();
                true
            }
            _ => false,
        }
    }
}
