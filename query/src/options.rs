//! What a caller decides about one request.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use oxrdf::NamedNode;
use tropism_storage::{InputLimits, LoadOptions, Snapshot, Stop};

use crate::remote::context_loader;
use crate::{DerivedTables, Error, Peers, Remote, Result};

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
    /// What it is refused for.
    pub limits: Limits,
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
            memory_in_use: Arc::default(),
            limits: Limits::default(),
            cancellation,
            derived: None,
            remote: None,
            peers: None,
        }
    }
}

impl Options {
    /// How to load documents within these limits, and with this way to other hosts.
    pub fn for_load(&self) -> LoadOptions<'static> {
        LoadOptions { contexts: Some(context_loader(self)), limits: self.limits.input, ..LoadOptions::default() }
    }

    /// See [`DerivedTables::with_replicas`].
    pub(crate) fn with_replicas(&self, snapshot: &Snapshot) -> Option<Snapshot> {
        self.derived.as_ref()?.with_replicas(snapshot, self.peers.as_deref()?, &self.cancellation)
    }

    /// Whether a failure may be a derived table's doing. If so, adaptation hears of it.
    pub(crate) fn blames_derived<T>(&self, outcome: &Result<T>) -> bool {
        let is_damage = matches!(outcome, Err(Error::Storage(error)) if error.is_unreadable());
        self.derived.as_ref().filter(|_| is_damage).inspect(|derived| derived.suspect_damage()).is_some()
    }
}

/// How large the parts of a request may be. Each refusal names the setting of a node that moves the limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// The levels of nested brackets.
    pub nesting: usize,
    /// The patterns in one operation. Planning takes time that grows with the square of their number.
    pub patterns: u64,
    /// The bytes of a compiled regular expression.
    pub regex_bytes: usize,
    /// For documents, and for the terms that a request stores or computes.
    pub input: InputLimits,
}

impl Default for Limits {
    fn default() -> Self {
        Self { nesting: 256, patterns: 10_000, regex_bytes: 8 << 20, input: InputLimits::default() }
    }
}

impl Limits {
    /// Fails if a term of this length is too long.
    pub fn check_term(&self, bytes: usize) -> Result<()> {
        match bytes <= self.input.term_bytes {
            true => Ok(()),
            false => {
                Err(Error::TooLarge { what: "bytes in a term (max-term-size)", limit: self.input.term_bytes as u64 })
            }
        }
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

    /// The same, for a write's long steps.
    pub fn as_stop(&self) -> Stop {
        let own = self.clone();
        Stop::when(move || own.check().is_err())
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
