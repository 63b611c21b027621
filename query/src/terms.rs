//! Ids for every term that a query meets, stored or not.
//!
//! A term that the store has gets the store's id, however the query came by it, and any other gets one local id. So
//! equal ids mean equal terms throughout a query, and joins never look at text. Terms that have no room in memory
//! are spilled.

use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::{Mutex, MutexGuard};
use tropism_storage::{Snapshot, TermId, TermKind, TermReader, TermView};

use crate::algebra::Var;
use crate::error::Result;
use crate::memory::MemoryAccount;
use crate::rows::batch::Batch;
use crate::spill::file::SpillAccount;
use crate::spill::terms::SpilledTerms;
use crate::value::Value;
use crate::value::sort_key::SortKey;

/// A map entry and an `Arc` header.
const BYTES_PER_TERM: usize = 64;

/// The terms that have been looked up, with their ids. A local id is the term's position here.
#[derive(Default)]
pub(crate) struct LocalTerms(Mutex<TermMap>);

#[derive(Default)]
struct TermMap {
    resident: IndexMap<Arc<str>, TermId, foldhash::fast::RandomState>,
    resident_bytes: usize,
    /// Once it is there, it takes all further terms.
    spilled: Option<Box<SpilledTerms>>,
}

impl TermMap {
    fn find(&mut self, term: &str) -> Result<Option<TermId>> {
        match (self.resident.get(term), &mut self.spilled) {
            (None, Some(spilled)) => spilled.find(term),
            (id, _) => Ok(id.copied()),
        }
    }

    fn len(&self) -> usize {
        self.resident.len() + self.spilled.as_ref().map_or(0, |spilled| spilled.len())
    }

    fn text(&mut self, index: usize) -> Result<Option<Arc<str>>> {
        let len = self.len();
        Ok(match (self.resident.get_index(index), &mut self.spilled) {
            (None, Some(spilled)) if index < len => Some(spilled.text(index - self.resident.len())?.into()),
            (entry, _) => entry.map(|(term, _)| Arc::clone(term)),
        })
    }
}

/// An encoded term with the id that a query has for it.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct KnownTerm {
    term: String,
    id: TermId,
}

impl LocalTerms {
    pub(crate) fn of(terms: &[KnownTerm]) -> Self {
        let resident = terms.iter().map(|known| (known.term.as_str().into(), known.id)).collect();
        Self(Mutex::new(TermMap { resident, ..TermMap::default() }))
    }

    /// Only those in memory, which the query's constants always are.
    pub(crate) fn to_vec(&self) -> Vec<KnownTerm> {
        self.0.lock().resident.iter().map(|(term, id)| KnownTerm { term: term.to_string(), id: *id }).collect()
    }

    /// Those of `terms` that may not have been looked up yet.
    pub(crate) fn unknown<'t>(&self, terms: &'t [String]) -> Vec<&'t str> {
        let known = self.0.lock();
        terms.iter().map(String::as_str).filter(|term| !known.resident.contains_key(*term)).collect()
    }

    /// The id of an encoded term. `stored` gives the store's id for it, and is asked only if the term is new. Without
    /// `spill`, the term stays in memory unless others have gone to disk.
    pub(crate) fn intern(
        &self,
        term: &str,
        memory: &MemoryAccount<'_>,
        spill: Option<&SpillAccount<'_>>,
        stored: impl FnOnce() -> tropism_storage::Result<Option<TermId>>,
    ) -> Result<TermId> {
        if let Some(id) = TermId::inline(term) {
            return Ok(id);
        }
        let mut terms = self.0.lock();
        if let Some(id) = terms.find(term)? {
            return Ok(id);
        }
        // The store is asked without the lock. If another thread brings the same term meanwhile, the first id stays.
        let known = terms.len();
        let stored = MutexGuard::unlocked(&mut terms, stored)?;
        if terms.len() != known
            && let Some(id) = terms.find(term)?
        {
            return Ok(id);
        }
        let id = stored.unwrap_or(TermId::local(terms.len()));
        let bytes = term.len() + BYTES_PER_TERM;
        if terms.spilled.is_none()
            && let Some(spill) = spill.filter(|_| memory.has_enough_terms(terms.resident_bytes + bytes))
        {
            terms.spilled = Some(Box::new(SpilledTerms::new(spill.create_file()?)));
        }
        if let Some(spilled) = &mut terms.spilled {
            return spilled.push(term, id, memory).map(|()| id);
        }
        // Where terms may spill, they have just been found to be few enough.
        if spill.is_some() { memory.charge_essential(bytes, terms.resident_bytes) } else { memory.charge(bytes) }?;
        terms.resident_bytes += bytes;
        terms.resident.insert(term.into(), id);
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
        match id.as_local().map_or(Ok(None), |index| self.locals.0.lock().text(index))? {
            Some(term) => Ok(self.held.insert(term)),
            None => Ok(self.stored.get(id)?),
        }
    }

    /// The kind of any id but [`TermId::NONE`].
    #[inline]
    pub(crate) fn kind(&mut self, id: TermId) -> Result<TermKind> {
        if id.as_local().is_some() { self.get(id).map(TermKind::of) } else { Ok(self.stored.kind(id)?) }
    }

    /// The value of any id but [`TermId::NONE`].
    pub(crate) fn value(&mut self, id: TermId) -> Result<Value<'_>> {
        Value::of_id(id).map_or_else(|| self.get(id).map(Value::of), Ok)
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
