//! A private cache in front of the shared one.

use std::sync::Arc;

use super::block_cache::BlockCache;
use crate::error::Result;

/// One reader's recent blocks, in a direct-mapped table that needs no lock. It grows with the reader's misses, since
/// most readers touch very few blocks.
pub(crate) struct ReaderCache<T> {
    entries: Vec<Option<RecentBlock<T>>>,
    max_entries: usize,
    misses: usize,
}

struct RecentBlock<T> {
    index: usize,
    block: Arc<T>,
}

impl<T> ReaderCache<T> {
    const MAX_ENTRIES: usize = 2048;
    const INITIAL_ENTRIES: usize = 16;
    /// A reader keeps its blocks alive after the shared cache has let go of them. So it has one entry for this many
    /// bytes of that cache's budget, which is about ten times what a block takes.
    const BUDGET_PER_ENTRY: usize = 512 << 10;

    pub(crate) fn new(blocks: usize, shared: &BlockCache) -> Self {
        let affordable = (shared.budget() / Self::BUDGET_PER_ENTRY).clamp(Self::INITIAL_ENTRIES, Self::MAX_ENTRIES);
        let max_entries = blocks.min(affordable).next_power_of_two();
        Self { entries: Self::empty_entries(max_entries.min(Self::INITIAL_ENTRIES)), max_entries, misses: 0 }
    }

    fn empty_entries(count: usize) -> Vec<Option<RecentBlock<T>>> {
        std::iter::repeat_with(|| None).take(count).collect()
    }

    #[cold]
    fn grow(&mut self) {
        let size = (self.entries.len() * 8).min(self.max_entries);
        for recent in std::mem::replace(&mut self.entries, Self::empty_entries(size)).into_iter().flatten() {
            let at = recent.index & (size - 1);
            self.entries[at] = Some(recent);
        }
    }

    /// The block at `index`, from `load` if it is not among the recent ones.
    #[inline]
    pub(crate) fn get(&mut self, index: usize, load: impl FnOnce() -> Result<Arc<T>>) -> Result<&Arc<T>> {
        if self.misses > self.entries.len() && self.entries.len() < self.max_entries {
            self.grow();
        }
        // The length is a power of two. Of two blocks that map to one entry, the later replaces the earlier.
        let mask = self.entries.len() - 1;
        let entry = &mut self.entries[index & mask];
        if entry.as_ref().is_some_and(|recent| recent.index != index) {
            *entry = None;
        }
        match entry {
            Some(recent) => Ok(&recent.block),
            None => {
                self.misses += 1;
                Ok(&entry.insert(RecentBlock { index, block: load()? }).block)
            }
        }
    }
}
