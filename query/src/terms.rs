//! Ids for every term that a query meets, stored or not.
//!
//! A term that the store has gets the store's id, however the query came by it, and any other gets one local id. So
//! equal ids mean equal terms throughout a query, and joins never look at text.

use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::Mutex;
use tropism_storage::{Snapshot, TermId, TermReader, TermView};

use crate::algebra::Var;
use crate::error::Result;
use crate::memory::MemoryAccount;
use crate::rows::batch::Batch;
use crate::value::Value;
use crate::value::sort_key::SortKey;

/// A map entry and an `Arc` header.
const BYTES_PER_TERM: usize = 64;

/// The terms that have been looked up, with their ids. A local id is the term's position here.
#[derive(Default)]
pub(crate) struct LocalTerms(Mutex<IndexMap<Arc<str>, TermId, foldhash::fast::RandomState>>);

/// An encoded term with the id that a query has for it.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct KnownTerm {
    term: String,
    id: TermId,
}

impl LocalTerms {
    pub(crate) fn of(terms: &[KnownTerm]) -> Self {
        Self(Mutex::new(terms.iter().map(|known| (known.term.as_str().into(), known.id)).collect()))
    }

    pub(crate) fn to_vec(&self) -> Vec<KnownTerm> {
        self.0.lock().iter().map(|(term, id)| KnownTerm { term: term.to_string(), id: *id }).collect()
    }

    /// Those of `terms` that have not been looked up yet.
    pub(crate) fn unknown<'t>(&self, terms: &'t [String]) -> Vec<&'t str> {
        let known = self.0.lock();
        terms.iter().map(String::as_str).filter(|term| !known.contains_key(*term)).collect()
    }

    /// The id of an encoded term. `stored` gives the store's id for it, and is asked only the first time.
    pub(crate) fn intern(
        &self,
        term: &str,
        memory: &MemoryAccount<'_>,
        stored: impl FnOnce() -> tropism_storage::Result<Option<TermId>>,
    ) -> Result<TermId> {
        if let Some(id) = TermId::inline(term) {
            return Ok(id);
        }
        // The lock is held to the end, so that two threads cannot give one term two ids.
        let mut terms = self.0.lock();
        if let Some(id) = terms.get(term) {
            return Ok(*id);
        }
        memory.charge(term.len() + BYTES_PER_TERM)?;
        let id = stored()?.unwrap_or(TermId::local(terms.len()));
        terms.insert(term.into(), id);
        Ok(id)
    }
}

/// Turns ids back into terms, whether they are the store's or local to the query.
pub(crate) struct TermDecoder<'a> {
    stored: TermReader<'a>,
    locals: &'a LocalTerms,
    /// Keeps the latest local term alive while the caller borrows it, so that the lock need not be held.
    held: Option<Arc<str>>,
}

impl<'a> TermDecoder<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot, locals: &'a LocalTerms) -> Self {
        Self { stored: snapshot.term_reader(), locals, held: None }
    }

    /// The encoded term of any id but [`TermId::NONE`].
    #[inline]
    pub(crate) fn get(&mut self, id: TermId) -> Result<&str> {
        match id.as_local().and_then(|index| Some(Arc::clone(self.locals.0.lock().get_index(index)?.0))) {
            Some(term) => Ok(self.held.insert(term)),
            None => Ok(self.stored.get(id)?),
        }
    }

    /// Where a term comes in the order of `ORDER BY`.
    pub(crate) fn sort_key(&mut self, id: TermId) -> Result<SortKey<'_>> {
        Ok(match Value::of_id(id) {
            Some(value) => SortKey::of(value),
            None if id.is_none() => SortKey::Unbound,
            None => SortKey::of(Value::of(self.get(id)?)),
        })
    }

    /// See [`TermReader::fetch`].
    pub(crate) fn fetch(&mut self, batch: &Batch, vars: impl IntoIterator<Item = Var>) -> Result<()> {
        self.fetch_terms(vars.into_iter().flat_map(|var| batch.column(var)).copied())
    }

    /// As [`Self::fetch`], for ids that are in no batch.
    pub(crate) fn fetch_terms(&mut self, ids: impl Iterator<Item = TermId>) -> Result<()> {
        Ok(self.stored.fetch(ids)?)
    }

    /// See [`TermReader::prefetch`].
    pub(crate) fn prefetch(&mut self, ids: impl Iterator<Item = TermId>) -> Result<()> {
        Ok(self.stored.prefetch(ids)?)
    }

    #[inline]
    pub(crate) fn view(&mut self, id: TermId) -> Result<TermView<'_>> {
        self.get(id).map(TermView::of)
    }
}
