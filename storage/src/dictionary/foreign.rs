//! The terms of shards that other nodes hold.
//!
//! An id never changes its meaning, so terms are fetched a page of neighbours at a time and kept in the block cache.

use std::sync::Arc;

use super::block::TermBlock;
use super::{Dictionary, TermReader, unknown};
use crate::cache::CacheKey;
use crate::pages::aligned;
use crate::{Error, Result, TermId};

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

    /// Whether the answers are those of a committed version, and so may be kept.
    fn is_committed(&self) -> bool;
}

impl Dictionary {
    /// The first id of the page that has `id`, and its position there.
    #[inline]
    pub(super) fn page_of(&self, id: TermId) -> (TermId, usize) {
        let position = (id.bits() >> self.shards().trailing_zeros()).saturating_sub(1) % PAGE_TERMS;
        (TermId::from_bits(id.bits() - position * self.shards() as u64), position as usize)
    }

    pub(crate) fn page(&self, id: TermId) -> Result<Vec<u8>> {
        let (mut reader, mut page) = (TermReader::new(self), TermBlock::default());
        let first = self.page_of(id).0.bits() / self.shards() as u64;
        for id in self.ids(self.shard_of(id)).skip(first.saturating_sub(1) as usize).take(PAGE_TERMS as usize) {
            page.push(reader.get(id)?);
        }
        Ok(page.encode()?.into_vec())
    }

    pub(super) fn foreign(&self) -> Result<&dyn ForeignTerms> {
        self.foreign.as_deref().ok_or_else(|| Error::unavailable("a term is on another node of the cluster"))
    }

    /// The pages that have these ids.
    pub(super) fn foreign_pages(&self, ids: &[TermId]) -> Result<Vec<Arc<TermBlock>>> {
        let key = |first: TermId| CacheKey(first.bits(), [FOREIGN; 2]);
        let cached = |id: &TermId| {
            let (first, position) = self.page_of(*id);
            // A shard's last page may have grown since it was fetched.
            self.pages.cache.get::<TermBlock>(key(first)).filter(|page| page.span(position).is_some())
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
                if foreign.is_committed() {
                    self.pages.cache.put(key(*first), Arc::clone(&page));
                }
                fetched.push(page);
            }
        }
        let fresh = |id: TermId| fetched.get(missing.binary_search(&self.page_of(id).0).ok()?).cloned();
        ids.iter().zip(found).map(|(id, page)| page.or_else(|| fresh(*id)).ok_or_else(|| unknown(*id))).collect()
    }

    /// The id of each encoded term, with one question to the other nodes for all of theirs.
    pub(crate) fn find_all(&self, terms: &[&str]) -> Result<Vec<Option<TermId>>> {
        let (mut ids, mut places, mut asked) = (Vec::with_capacity(terms.len()), Vec::new(), Vec::new());
        for (place, &term) in terms.iter().enumerate() {
            ids.push(TermId::inline(term));
            if ids[place].is_none() && self.holds(term) {
                ids[place] = self.find(term)?;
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
