//! The terms of shards that other nodes hold.
//!
//! An id never changes its meaning, so terms are fetched a page of neighbours at a time and kept in the block cache.
//! `hints` lead from a term to its cached page, which often spares a query the round trip for its constants.
//! A term that is swept away and comes back has another id, so what is cached counts only until the next sweep.

use std::sync::Arc;

use super::block::TermBlock;
use super::{Dictionary, TermReader, unknown};
use crate::cache::{CacheKey, Weigh};
use crate::record::aligned;
use crate::{Error, IdSet, Result, Shards, TermId, Version};

/// A page is this many consecutive terms of one shard.
const PAGE_TERMS: u64 = 128;
/// No block of this node has this in its cache key.
const FOREIGN: u64 = u64::MAX;

/// Asks the nodes that hold them.
pub trait ForeignTerms: Send + Sync {
    /// The id of each encoded term, or [`TermId::NONE`]. Each comes with the number of its shard.
    fn find(&self, terms: &[(usize, &str)]) -> Result<Vec<TermId>>;

    /// [`crate::Snapshot::term_page`] of each id.
    fn pages(&self, ids: &[TermId]) -> Result<Vec<Vec<u8>>>;

    /// The version that the answers are for, if it is a committed one, so that they may be kept.
    fn version(&self) -> Option<Version>;

    /// A number that is the same for two versions only if no sweep lies between them.
    fn era(&self) -> u64;

    /// [`crate::Snapshot::own_used_terms`] of nodes that together hold `shards`.
    fn used(&self, shards: Shards) -> Result<Vec<IdSet>>;
}

/// A page in the cache, and a version that has all of its terms.
struct CachedPage(Arc<TermBlock>, Version);

impl Weigh for CachedPage {
    fn bytes(&self) -> usize {
        self.0.bytes()
    }
}

impl Dictionary {
    fn key(&self, first: TermId) -> CacheKey {
        CacheKey(first.bits(), [FOREIGN, self.foreign.as_ref().map_or(0, |foreign| foreign.era())])
    }

    /// The first id of the page that has `id`, and its position there.
    #[inline]
    pub(super) fn page_of(&self, id: TermId) -> (TermId, usize) {
        let position = self.sequence_of(id).saturating_sub(1) % PAGE_TERMS;
        (TermId::from_bits(id.bits() - position * self.shards() as u64), position as usize)
    }

    pub(crate) fn page(&self, id: TermId) -> Result<Vec<u8>> {
        let mut reader = TermReader::new(self);
        let mut page = TermBlock::default();
        let shard = self.shard_of(id);
        let first = self.sequence_of(self.page_of(id).0);
        for sequence in first..self.shards[shard].next.min(first + PAGE_TERMS) {
            page.push(reader.find(self.id(shard, sequence))?.unwrap_or_default());
        }
        Ok(page.encode()?.into_vec())
    }

    pub(super) fn foreign(&self) -> Result<&dyn ForeignTerms> {
        self.foreign.as_deref().ok_or_else(|| Error::unavailable("a term is on another node of the cluster"))
    }

    /// The pages that have these ids.
    pub(super) fn foreign_pages(&self, ids: &[TermId]) -> Result<Vec<Arc<TermBlock>>> {
        let cached = |id: &TermId| {
            let (first, position) = self.page_of(*id);
            // A shard's last page may have grown since it was fetched.
            self.pages
                .cache
                .get::<CachedPage>(self.key(first))
                .map(|page| Arc::clone(&page.0))
                .filter(|page| page.span(position).is_some())
        };
        let found: Vec<_> = ids.iter().map(cached).collect();
        let mut missing: Vec<TermId> =
            ids.iter().zip(&found).filter(|(_, page)| page.is_none()).map(|(id, _)| self.page_of(*id).0).collect();
        missing.sort_unstable();
        missing.dedup();
        let mut fetched = Vec::new();
        if !missing.is_empty() {
            let foreign = self.foreign()?;
            for (first, bytes) in missing.iter().zip(foreign.pages(&missing)?) {
                let page = Arc::new(TermBlock::decode(&aligned(&bytes)).ok_or_else(|| unknown(*first))?);
                if let Some(version) = foreign.version() {
                    page.terms(*first, self.shards()).for_each(|(id, term)| self.pages.hints.note(term, id));
                    self.pages.cache.put(self.key(*first), Arc::new(CachedPage(Arc::clone(&page), version)));
                }
                fetched.push(page);
            }
        }
        let fresh = |id: TermId| fetched.get(missing.binary_search(&self.page_of(id).0).ok()?).cloned();
        ids.iter().zip(found).map(|(id, page)| page.or_else(|| fresh(*id)).ok_or_else(|| unknown(*id))).collect()
    }

    /// The id of another node's term, if a cached page shows that this version has it.
    fn find_cached(&self, term: &str) -> Option<TermId> {
        let version = self.foreign.as_ref()?.version()?;
        let id = self.pages.hints.guess(term)?;
        let (first, position) = self.page_of(id);
        let page = self.pages.cache.get::<CachedPage>(self.key(first))?;
        (page.1 <= version && page.0.get(position) == Some(term)).then_some(id)
    }

    /// The id of each encoded term, with one question to the other nodes for all of theirs.
    pub(crate) fn find_all(&self, terms: &[&str]) -> Result<Vec<Option<TermId>>> {
        let mut ids = Vec::with_capacity(terms.len());
        let mut places = Vec::new();
        let mut asked = Vec::new();
        for (place, &term) in terms.iter().enumerate() {
            ids.push(TermId::inline(term));
            if ids[place].is_none() && self.holds(term) {
                ids[place] = self.find(term)?;
            } else if ids[place].is_none()
                && let Some(id) = self.find_cached(term)
            {
                ids[place] = Some(id);
            } else if ids[place].is_none() {
                places.push(place);
                asked.push((self.hash(term).0, term));
            }
        }
        if !asked.is_empty() {
            let found = self.foreign()?.find(&asked)?;
            places.into_iter().zip(found).for_each(|(place, id)| ids[place] = Some(id).filter(|id| !id.is_none()));
        }
        Ok(ids)
    }
}
