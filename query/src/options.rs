//! What a caller decides about one request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use oxrdf::NamedNode;
use tropism_storage::{ErrorKind, Snapshot};

use crate::{DerivedTables, Error, Peers, Remote, Result};

/// How to run one query or update.
#[derive(Clone)]
pub struct Options {
    /// Takes the place of the request's own `FROM` or `USING` clauses.
    pub dataset: Option<Dataset>,
    /// Whether the default graph, when no dataset is given, is the union of all graphs.
    pub union_default_graph: bool,
    /// The bytes that hash tables, sorts and computed terms may take.
    pub memory: usize,
    /// Stops the request.
    pub cancellation: Cancellation,
    /// Further access paths for the planner.
    pub derived: Option<Arc<dyn DerivedTables>>,
    /// Serves `SERVICE` and `LOAD`. Without it they are refused.
    pub remote: Option<Arc<dyn Remote>>,
    /// The way to the shards that the snapshot lacks, if it lacks any.
    pub peers: Option<Arc<dyn Peers>>,
}

impl Default for Options {
    fn default() -> Self {
        let cancellation = Cancellation::default();
        Self {
            dataset: None,
            union_default_graph: false,
            memory: 1 << 30,
            cancellation,
            derived: None,
            remote: None,
            peers: None,
        }
    }
}

impl Options {
    /// See [`DerivedTables::with_replicas`].
    pub(crate) fn with_replicas(&self, snapshot: &Snapshot) -> Option<Snapshot> {
        self.derived.as_ref()?.with_replicas(snapshot, self.peers.as_deref()?, &self.cancellation)
    }

    /// Whether a failure may be a derived table's doing. If so, adaptation hears of it.
    pub(crate) fn blames_derived<T>(&self, outcome: &Result<T>) -> bool {
        let is_damage = matches!(outcome, Err(Error::Storage(error)) if matches!(error.kind(), ErrorKind::Damaged(_)));
        self.derived.as_ref().filter(|_| is_damage).inspect(|derived| derived.suspect_damage()).is_some()
    }
}

/// The graphs that a request reads.
#[derive(Clone, Debug, Default)]
pub struct Dataset {
    /// The graphs that are merged into the default graph.
    pub default: Vec<NamedNode>,
    /// The graphs that `GRAPH` ranges over.
    pub named: Vec<NamedNode>,
}

/// A deadline, and a switch that all clones share.
#[derive(Clone, Debug, Default)]
pub struct Cancellation {
    deadline: Option<(Instant, Duration)>,
    cancelled: Arc<AtomicBool>,
}

impl Cancellation {
    /// Ends the request `timeout` from now.
    pub fn after(timeout: Duration) -> Self {
        Self { deadline: Instant::now().checked_add(timeout).map(|at| (at, timeout)), cancelled: Arc::default() }
    }

    /// Ends the request now.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    /// The same deadline with a switch of its own, for another try.
    pub fn renewed(&self) -> Self {
        Self { deadline: self.deadline, cancelled: Arc::default() }
    }

    /// Ends the request when the result is dropped.
    pub fn on_drop(&self) -> CancelOnDrop {
        CancelOnDrop(self.clone())
    }

    /// The time until the deadline, if there is one.
    pub fn remaining(&self) -> Option<Duration> {
        self.deadline.map(|(at, _)| at.saturating_duration_since(Instant::now()))
    }

    /// Fails once the request should end.
    pub fn check(&self) -> Result<()> {
        match self.deadline {
            _ if self.cancelled.load(Ordering::Relaxed) => Err(Error::Cancelled),
            Some((at, timeout)) if Instant::now() >= at => Err(Error::Timeout(timeout)),
            _ => Ok(()),
        }
    }
}

/// See [`Cancellation::on_drop`].
pub struct CancelOnDrop(pub Cancellation);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
