//! What every stage of one query shares: its snapshot and dataset, its terms, its memory, and whether it must stop.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use oxiri::Iri;
use oxsdatatypes::DateTime;
use spargebra::algebra::QueryDataset;
use tropism_storage::{Snapshot, TermId};

use crate::error::{Error, Result};
use crate::memory::MemoryAccount;
use crate::options::Options;
use crate::scope::{DatasetScopes, Scope};
use crate::spill::file::SpillAccount;
use crate::terms::{KnownTerm, LocalTerms, TermDecoder};
use crate::value::Value;

pub(crate) struct Context<'a> {
    pub snapshot: &'a Snapshot,
    pub options: &'a Options,
    pub base: Option<&'a Iri<String>>,
    pub default_graph: Scope,
    pub named_graphs: Scope,
    pub memory: MemoryAccount<'a>,
    pub spill: SpillAccount<'a>,
    /// Tells this query's made-up blank nodes from all others.
    pub salt: u64,
    /// The bytes of keys and rows that it has sent to and had from other nodes.
    pub exchanged: AtomicU64,
    /// The nanoseconds that it has waited for those.
    pub waited: AtomicU64,
    /// Tells the other threads of a query that it has failed.
    pub has_failed: AtomicBool,
    /// Whether its plan has begun to run.
    pub is_running: AtomicBool,
    /// Whether each step's time is measured. Only adaptation reads it, so without that no clock is read.
    pub is_timed: bool,
    locals: LocalTerms,
    now: OnceLock<DateTime>,
    exceeded: OnceLock<ExceededLimit>,
}

/// An [`Error::TooLarge`] that arose where no error can be returned.
struct ExceededLimit {
    what: &'static str,
    limit: u64,
}

impl<'a> Context<'a> {
    /// `declared` is the request's own `FROM` or `USING` clauses, which a dataset in `options` overrides.
    pub(crate) fn new(
        snapshot: &'a Snapshot,
        options: &'a Options,
        declared: Option<&QueryDataset>,
        base: Option<&'a Iri<String>>,
    ) -> Result<Self> {
        let listed = |names| Scope::of(snapshot, names);
        let scopes = match (&options.dataset, declared) {
            (Some(given), _) => DatasetScopes { default: listed(&given.default)?, named: listed(&given.named)? },
            (None, Some(declared)) => DatasetScopes {
                default: listed(&declared.default)?,
                named: declared.named.as_deref().map_or(Ok(Scope::AllNamed), listed)?,
            },
            (None, None) if options.union_default_graph => {
                DatasetScopes { default: Scope::All, named: Scope::AllNamed }
            }
            (None, None) => DatasetScopes { default: Scope::One(TermId::NONE), named: Scope::AllNamed },
        };
        Ok(Self::over(snapshot, options, scopes, base))
    }

    /// For a dataset whose graphs have been resolved to ids already.
    pub(crate) fn over(
        snapshot: &'a Snapshot,
        options: &'a Options,
        scopes: DatasetScopes,
        base: Option<&'a Iri<String>>,
    ) -> Self {
        Self {
            snapshot,
            options,
            base,
            default_graph: scopes.default,
            named_graphs: scopes.named,
            memory: MemoryAccount::new(options.memory, &options.memory_in_use).spilling(options.spill_limit > 0),
            spill: SpillAccount::new(snapshot, options),
            salt: fastrand::u64(..),
            exchanged: AtomicU64::new(0),
            waited: AtomicU64::new(0),
            has_failed: AtomicBool::new(false),
            is_running: AtomicBool::new(false),
            is_timed: options.derived.is_some(),
            locals: LocalTerms::default(),
            now: OnceLock::new(),
            exceeded: OnceLock::new(),
        }
    }

    /// Takes up a query that another node has begun.
    pub(crate) fn continue_query(&mut self, constants: &[KnownTerm], now: DateTime, salt: u64) {
        self.locals = LocalTerms::of(constants);
        self.now = now.into();
        self.salt = salt;
    }

    /// The same instant throughout the query.
    pub(crate) fn now(&self) -> DateTime {
        *self.now.get_or_init(DateTime::now)
    }

    /// Fails if the query must stop. Operators call this once per batch.
    pub(crate) fn check(&self) -> Result<()> {
        match self.exceeded.get() {
            Some(&ExceededLimit { what, limit }) => Err(Error::TooLarge { what, limit }),
            None if self.has_failed.load(Relaxed) => Err(Error::Cancelled),
            None => self.options.cancellation.check(),
        }
    }

    /// For an expression, whose own errors only leave it unbound: past a limit, the whole query fails at its next
    /// check.
    pub(crate) fn within<T>(&self, outcome: Result<T>) -> Option<T> {
        if let Err(Error::TooLarge { what, limit }) = outcome {
            self.exceeded.get_or_init(|| ExceededLimit { what, limit });
        }
        outcome.ok()
    }

    /// Whether `graph` is one that `GRAPH` ranges over.
    pub(crate) fn has_named_graph(&self, graph: TermId) -> Result<bool> {
        Ok(self.named_graphs.contains(graph) && self.snapshot.graph_size(graph)?.is_some())
    }

    /// A query's constants are sent to other nodes with its parts, so no term is spilled before the query runs.
    fn spill_for_terms(&self) -> Option<&SpillAccount<'_>> {
        self.is_running.load(Relaxed).then_some(&self.spill)
    }

    /// The id of an encoded term.
    pub(crate) fn intern(&self, term: &str) -> Result<TermId> {
        self.locals.intern(term, &self.memory, self.spill_for_terms(), || self.snapshot.id_of(term))
    }

    /// The id of an encoded term that the store is known to lack.
    pub(crate) fn intern_unstored(&self, term: &str) -> Result<TermId> {
        self.locals.intern(term, &self.memory, self.spill_for_terms(), || Ok(None))
    }

    /// As [`Self::intern`], with one question to the other nodes for all of the terms.
    pub(crate) fn intern_all(&self, terms: &[String]) -> Result<Vec<TermId>> {
        let unknown = self.locals.unknown(terms);
        for (term, stored) in unknown.iter().zip(self.snapshot.ids_of(&unknown)?) {
            self.locals.intern(term, &self.memory, self.spill_for_terms(), || Ok(stored))?;
        }
        // Every term is known by now, so this asks nobody.
        terms.iter().map(|term| self.intern(term)).collect()
    }

    /// The id of a computed value.
    pub(crate) fn intern_value(&self, value: &Value<'_>) -> Result<TermId> {
        match value.inline_id() {
            Some(id) => Ok(id),
            None => self.intern(&value.encoded()),
        }
    }

    /// The terms that have been looked up so far, for [`Self::continue_query`].
    pub(crate) fn constants(&self) -> Vec<KnownTerm> {
        self.locals.to_vec()
    }

    pub(crate) fn reader(&self) -> TermDecoder<'_> {
        TermDecoder::new(self.snapshot, &self.locals)
    }
}
