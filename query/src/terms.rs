//! Ids for every term that a query meets, stored or not.
//!
//! A term that the store has gets the store's id, however the query came by it, and any other gets one local id. So
//! equal ids mean equal terms throughout a query, and joins never look at text.

use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::Mutex;
use tropism_storage::{TermId, TermReader, TermView};

use crate::Result;
use crate::algebra::Var;
use crate::context::Context;
use crate::exec::Batch;

/// A map entry and an `Arc` header.
const BYTES_PER_TERM: usize = 64;

/// The terms that have been looked up, with their ids. A local id is the term's position here.
#[derive(Default)]
pub(crate) struct LocalTerms(Mutex<IndexMap<Arc<str>, TermId, foldhash::fast::RandomState>>);

impl LocalTerms {
    pub(crate) fn of(terms: &[(String, TermId)]) -> Self {
        Self(Mutex::new(terms.iter().map(|(term, id)| (term.as_str().into(), *id)).collect()))
    }
}

impl Context<'_> {
    /// The id of an encoded term.
    pub(crate) fn intern(&self, term: &str) -> Result<TermId> {
        self.intern_with(term, || self.snapshot.id_of(term))
    }

    /// The id of an encoded term that the store is known to lack.
    pub(crate) fn intern_unstored(&self, term: &str) -> Result<TermId> {
        self.intern_with(term, || Ok(None))
    }

    /// As [`Self::intern`], with one question to the other nodes for all of the terms.
    pub(crate) fn intern_all(&self, terms: &[String]) -> Result<Vec<TermId>> {
        let known = self.locals.0.lock();
        let new: Vec<&str> = terms.iter().map(String::as_str).filter(|term| !known.contains_key(*term)).collect();
        drop(known);
        new.iter()
            .zip(self.snapshot.ids_of(&new)?)
            .try_for_each(|(term, id)| self.intern_with(term, || Ok(id)).map(drop))?;
        terms.iter().map(|term| self.intern(term)).collect()
    }

    fn intern_with(
        &self,
        term: &str,
        stored: impl FnOnce() -> tropism_storage::Result<Option<TermId>>,
    ) -> Result<TermId> {
        if let Some(id) = TermId::inline(term) {
            return Ok(id);
        }
        let mut terms = self.locals.0.lock();
        if let Some(id) = terms.get(term) {
            return Ok(*id);
        }
        self.charge(term.len() + BYTES_PER_TERM)?;
        let id = stored()?.unwrap_or(TermId::local(terms.len()));
        terms.insert(term.into(), id);
        Ok(id)
    }

    /// The terms that have been looked up so far, for [`LocalTerms::of`].
    pub(crate) fn constants(&self) -> Vec<(String, TermId)> {
        self.locals.0.lock().iter().map(|(term, id)| (term.to_string(), *id)).collect()
    }

    pub(crate) fn reader(&self) -> Reader<'_> {
        Reader { stored: self.snapshot.term_reader(), locals: &self.locals, held: None }
    }
}

pub(crate) struct Reader<'a> {
    stored: TermReader<'a>,
    locals: &'a LocalTerms,
    held: Option<Arc<str>>,
}

impl Reader<'_> {
    /// The encoded term of any id but [`TermId::NONE`].
    #[inline]
    pub(crate) fn get(&mut self, id: TermId) -> Result<&str> {
        match id.as_local().and_then(|index| Some(Arc::clone(self.locals.0.lock().get_index(index)?.0))) {
            Some(term) => Ok(self.held.insert(term)),
            None => Ok(self.stored.get(id)?),
        }
    }

    /// See [`TermReader::fetch`].
    pub(crate) fn fetch(&mut self, batch: &Batch, vars: impl IntoIterator<Item = Var>) -> Result<()> {
        self.fetch_terms(vars.into_iter().flat_map(|var| batch.column(var)).copied())
    }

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
