//! Fetches and caches the terms of shards that other nodes hold.
//!
//! An id never changes its meaning, so terms are fetched a page of neighbours at a time and kept in the block cache.
//! Hints lead from a term to its cached page, which often spares a query the round trip for its constants.
//! A term that is swept away and comes back has another id, so what is cached counts only until the next sweep.

use std::sync::Arc;

use super::block::TermBlock;
use super::remote_terms::RemoteTerms;
use super::term_dictionary::{Dictionary, unknown_term};
use crate::cache::block_cache::{CacheKey, MemorySize};
use crate::error::{Error, Result};
use crate::record::aligned;
use crate::term::id::TermId;
use crate::version::Version;

/// A page is this many consecutive terms of one shard.
pub(super) const PAGE_TERMS: u64 = 128;

/// No block of this node has this in its cache key.
const REMOTE: u64 = u64::MAX;

struct CachedPage {
    terms: Arc<TermBlock>,
    /// A version that has all of them.
    version: Version,
}

/// Where an id is among the pages of its shard.
#[derive(Clone, Copy)]
pub(super) struct PagePosition {
    /// The first id of its page.
    pub first: TermId,
    pub position: usize,
}

impl MemorySize for CachedPage {
    fn bytes(&self) -> usize {
        self.terms.bytes()
    }
}

impl Dictionary {
    fn page_key(&self, first: TermId) -> CacheKey {
        let era = self.remote.as_ref().map_or(0, |remote| remote.era());
        CacheKey { source: first.bits(), variant: [REMOTE, era] }
    }

    #[inline]
    pub(super) fn page_of(&self, id: TermId) -> PagePosition {
        let position = self.sequence_of(id).saturating_sub(1) % PAGE_TERMS;
        PagePosition {
            first: TermId::from_bits(id.bits() - position * self.shards() as u64),
            position: position as usize,
        }
    }

    pub(crate) fn remote(&self) -> Result<&dyn RemoteTerms> {
        self.remote.as_deref().ok_or_else(|| Error::unavailable("a term is on another node of the cluster"))
    }

    /// The pages that have these ids.
    pub(super) fn remote_pages(&self, ids: &[TermId]) -> Result<Vec<Arc<TermBlock>>> {
        let cached = |id: &TermId| {
            let PagePosition { first, position } = self.page_of(*id);
            // A shard's last page may have grown since it was fetched.
            self.pages
                .cache
                .get::<CachedPage>(self.page_key(first))
                .map(|page| Arc::clone(&page.terms))
                .filter(|page| page.span(position).is_some())
        };
        let found: Vec<_> = ids.iter().map(cached).collect();
        let mut missing: Vec<TermId> =
            ids.iter().zip(&found).filter(|(_, page)| page.is_none()).map(|(id, _)| self.page_of(*id).first).collect();
        missing.sort_unstable();
        missing.dedup();
        let mut fetched = Vec::new();
        if !missing.is_empty() {
            let remote = self.remote()?;
            for (first, bytes) in missing.iter().zip(remote.pages(&missing)?) {
                let page = Arc::new(TermBlock::decode(&aligned(&bytes)).ok_or_else(|| unknown_term(*first))?);
                // A write that is not committed may be taken back, and its ids be given to other terms.
                if let Some(version) = remote.version() {
                    page.terms(*first, self.shards()).for_each(|(id, term)| self.pages.hints.insert(term, id));
                    self.pages
                        .cache
                        .put(self.page_key(*first), Arc::new(CachedPage { terms: Arc::clone(&page), version }));
                }
                fetched.push(page);
            }
        }
        let just_fetched = |id: TermId| fetched.get(missing.binary_search(&self.page_of(id).first).ok()?).cloned();
        ids.iter()
            .zip(found)
            .map(|(id, page)| page.or_else(|| just_fetched(*id)).ok_or_else(|| unknown_term(*id)))
            .collect()
    }

    /// The id of another node's term, if a cached page shows that this version has it.
    fn find_cached(&self, term: &str) -> Option<TermId> {
        let version = self.remote.as_ref()?.version()?;
        let id = self.pages.hints.guess(term)?;
        let PagePosition { first, position } = self.page_of(id);
        let page = self.pages.cache.get::<CachedPage>(self.page_key(first))?;
        (page.version <= version && page.terms.get(position) == Some(term)).then_some(id)
    }

    /// The id of each encoded term, with one question to the other nodes for all of theirs.
    pub(crate) fn find_all(&self, terms: &[&str]) -> Result<Vec<Option<TermId>>> {
        let mut ids = Vec::with_capacity(terms.len());
        // The terms that other nodes are asked for, and their positions among `terms`.
        let mut asked = Vec::new();
        let mut positions = Vec::new();
        for (position, &term) in terms.iter().enumerate() {
            let id = if let Some(id) = TermId::inline(term) {
                Some(id)
            } else if self.holds(term) {
                self.find(term)?
            } else if let Some(id) = self.find_cached(term) {
                Some(id)
            } else {
                positions.push(position);
                asked.push((self.hash(term).shard, term));
                None
            };
            ids.push(id);
        }
        if !asked.is_empty() {
            for (position, id) in positions.into_iter().zip(self.remote()?.find(&asked)?) {
                ids[position] = (!id.is_none()).then_some(id);
            }
        }
        Ok(ids)
    }
}
