//! What every stage of one query shares.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use foldhash::HashSet;
use oxiri::Iri;
use oxrdf::NamedNode;
use oxsdatatypes::DateTime;
use spargebra::algebra::QueryDataset;
use tropism_storage::term::encode;
use tropism_storage::{Snapshot, TermId};

use crate::terms::LocalTerms;
use crate::{Error, Options, Result};

/// A query may have one part in this many of the memory, whatever the others have.
const ASSURED_PARTS: usize = 256;

pub(crate) struct Context<'a> {
    pub snapshot: &'a Snapshot,
    pub options: &'a Options,
    pub base: Option<&'a Iri<String>>,
    pub default_graph: Scope,
    pub named_graphs: Scope,
    pub locals: LocalTerms,
    /// Tells this query's made-up blank nodes from all others.
    pub salt: u64,
    /// The bytes of keys and rows that it has sent to and had from other nodes.
    pub exchanged: AtomicU64,
    /// The nanoseconds that it has waited for those.
    pub waited: AtomicU64,
    now: OnceLock<DateTime>,
    memory: AtomicUsize,
    /// A limit that was passed where no error can be returned, and what it is a limit of.
    exceeded: OnceLock<(&'static str, u64)>,
    /// Tells the other threads of a query that it has failed.
    pub has_failed: AtomicBool,
}

/// A set of graphs. When a pattern reads several as one, a triple that is in more than one counts once.
#[derive(Clone)]
pub(crate) enum Scope {
    One(TermId),
    Listed(HashSet<TermId>),
    AllNamed,
    All,
}

impl Scope {
    #[inline]
    pub(crate) fn contains(&self, graph: TermId) -> bool {
        match self {
            Self::One(one) => *one == graph,
            Self::Listed(graphs) => graphs.contains(&graph),
            Self::AllNamed => !graph.is_none(),
            Self::All => true,
        }
    }

    /// The graphs among `names` that exist.
    fn of(snapshot: &Snapshot, names: &[NamedNode]) -> Result<Self> {
        let mut graphs = HashSet::default();
        for name in names {
            graphs.extend(snapshot.graph_named(&encode(name))?);
        }
        Ok(match graphs.iter().next() {
            Some(graph) if graphs.len() == 1 => Self::One(*graph),
            _ => Self::Listed(graphs),
        })
    }
}

impl<'a> Context<'a> {
    pub(crate) fn new(
        snapshot: &'a Snapshot,
        options: &'a Options,
        declared: Option<&QueryDataset>,
        base: Option<&'a Iri<String>>,
    ) -> Result<Self> {
        let given = options.dataset.as_ref().map(|dataset| (&dataset.default, Some(&dataset.named)));
        let (default_graph, named_graphs) = match given.or(declared.map(|from| (&from.default, from.named.as_ref()))) {
            Some((default, named)) => {
                (Scope::of(snapshot, default)?, named.map_or(Ok(Scope::AllNamed), |named| Scope::of(snapshot, named))?)
            }
            None if options.union_default_graph => (Scope::All, Scope::AllNamed),
            None => (Scope::One(TermId::NONE), Scope::AllNamed),
        };
        Ok(Self::over(snapshot, options, [default_graph, named_graphs], base))
    }

    pub(crate) fn over(
        snapshot: &'a Snapshot,
        options: &'a Options,
        [default_graph, named_graphs]: [Scope; 2],
        base: Option<&'a Iri<String>>,
    ) -> Self {
        let (locals, memory, now, exchanged, waited, exceeded, has_failed) = Default::default();
        let salt = fastrand::u64(..);
        Self {
            snapshot,
            options,
            base,
            default_graph,
            named_graphs,
            locals,
            salt,
            exchanged,
            waited,
            now,
            memory,
            exceeded,
            has_failed,
        }
    }

    /// Takes up a query that another node has begun.
    pub(crate) fn continue_query(&mut self, constants: &[(String, TermId)], now: DateTime, salt: u64) {
        self.locals = LocalTerms::of(constants);
        self.now = now.into();
        self.salt = salt;
    }

    /// The same instant throughout the query.
    pub(crate) fn now(&self) -> DateTime {
        *self.now.get_or_init(DateTime::now)
    }

    /// Operators call this once per batch.
    pub(crate) fn check(&self) -> Result<()> {
        match self.exceeded.get() {
            Some(&(what, limit)) => Err(Error::TooLarge { what, limit }),
            None if self.has_failed.load(Relaxed) => Err(Error::Cancelled),
            None => self.options.cancellation.check(),
        }
    }

    /// For an expression, whose own errors only leave it unbound: past a limit, the whole query fails at its next check.
    pub(crate) fn within<T>(&self, outcome: Result<T>) -> Option<T> {
        if let Err(Error::TooLarge { what, limit }) = outcome {
            self.exceeded.get_or_init(|| (what, limit));
        }
        outcome.ok()
    }

    /// Counts memory that stays in use until the query ends.
    pub(crate) fn charge(&self, bytes: usize) -> Result<()> {
        let Options { memory: most, memory_in_use, .. } = self.options;
        let bytes = bytes.min(most.saturating_add(1));
        let [own, all] = [&self.memory, memory_in_use].map(|used| used.fetch_add(bytes, Relaxed).saturating_add(bytes));
        if all <= *most || own <= most / ASSURED_PARTS {
            return Ok(());
        }
        self.release(bytes);
        Err(match own > most / 4 * 3 {
            true => Error::OutOfMemory(*most),
            false => {
                let cause = format!("the running queries need more than their {} MiB of memory together", most >> 20);
                tropism_storage::Error::unavailable(cause).into()
            }
        })
    }

    fn release(&self, bytes: usize) {
        self.memory.fetch_sub(bytes, Relaxed);
        self.options.memory_in_use.fetch_sub(bytes, Relaxed);
    }

    pub(crate) fn reservation(&self) -> Reservation<'_> {
        Reservation { context: self, bytes: 0 }
    }

    /// Whether `graph` is one that `GRAPH` ranges over.
    pub(crate) fn has_named_graph(&self, graph: TermId) -> Result<bool> {
        Ok(self.named_graphs.contains(graph) && self.snapshot.graph_size(graph)?.is_some())
    }
}

impl Drop for Context<'_> {
    fn drop(&mut self) {
        self.release(self.memory.load(Relaxed));
    }
}

/// One operator's part of the query's memory, given back when it is dropped.
pub(crate) struct Reservation<'a> {
    context: &'a Context<'a>,
    bytes: usize,
}

impl Reservation<'_> {
    pub(crate) fn grow(&mut self, bytes: usize) -> Result<()> {
        self.resize(self.bytes + bytes)
    }

    pub(crate) fn resize(&mut self, bytes: usize) -> Result<()> {
        match bytes.checked_sub(self.bytes) {
            Some(0) => {}
            Some(more) => self.context.charge(more)?,
            None => self.context.release(self.bytes - bytes),
        }
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.context.release(self.bytes);
    }
}
