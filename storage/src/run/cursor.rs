//! Repeated lookups in one run.

use std::ops::Range;
use std::sync::Arc;

use super::block::Block;
use super::sorted_run::Run;
use crate::cache::reader_cache::ReaderCache;
use crate::error::Result;
use crate::term::id::TermId;

/// A reader of one [`Run`] that remembers its recent blocks, and so seldom locks the shared cache.
pub struct RunCursor {
    run: Arc<Run>,
    recent_blocks: ReaderCache<Block>,
    /// The block of the previous lookup. Keys often arrive in order.
    current: usize,
}

impl Run {
    /// A reader for many lookups.
    pub fn cursor(self: &Arc<Self>) -> RunCursor {
        RunCursor {
            recent_blocks: ReaderCache::new(self.blocks(), &self.pages.cache),
            run: Arc::clone(self),
            current: 0,
        }
    }
}

impl RunCursor {
    /// The run that this reads.
    pub fn run(&self) -> &Run {
        &self.run
    }

    /// As [`Run::block`].
    #[inline]
    pub fn block(&mut self, index: usize) -> Result<&Block> {
        self.shared_block(index).map(Arc::as_ref)
    }

    /// As [`Self::block`], for a reader that keeps the block.
    #[inline]
    pub fn shared_block(&mut self, index: usize) -> Result<&Arc<Block>> {
        self.recent_blocks.get(index, || self.run.block(index))
    }

    /// As [`Run::blocks_of`].
    #[inline]
    pub fn blocks_of(&mut self, key: TermId) -> Range<usize> {
        let last_keys = &self.run.last_keys;
        let current = self.current;
        // A key that is strictly inside the current block's range needs no search.
        if last_keys.get(current).is_some_and(|last| key < *last) && (current == 0 || last_keys[current - 1] < key) {
            return current..current + 1;
        }
        let blocks = self.run.blocks_of(key);
        self.current = blocks.start;
        blocks
    }

    /// As [`Run::blocks_of_pair`].
    #[inline]
    pub fn blocks_of_pair(&mut self, key: TermId, value: TermId) -> Range<usize> {
        let blocks = self.blocks_of(key);
        if blocks.len() > 1 { self.run.blocks_of_pair(key, value) } else { blocks }
    }

    /// As [`Run::count`].
    #[inline]
    pub fn count(&mut self, key: TermId) -> Result<u64> {
        let blocks = self.blocks_of(key);
        match blocks.len() {
            1 => Ok(self.block(blocks.start)?.rows_of(key).len() as u64),
            _ => self.run.count(key),
        }
    }

    /// Whether a row has `key`, `value` and a graph that passes `in_scope`.
    #[inline]
    pub fn contains(&mut self, key: TermId, value: TermId, in_scope: impl Fn(TermId) -> bool) -> Result<bool> {
        for index in self.blocks_of_pair(key, value) {
            let block = self.block(index)?;
            if block.rows_of_pair(key, value).any(|row| in_scope(block.graphs().at(row))) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The values of `key`, once per graph.
    pub fn values(&mut self, key: TermId) -> Result<Vec<TermId>> {
        let mut values = Vec::new();
        for index in self.blocks_of(key) {
            let block = self.block(index)?;
            values.extend_from_slice(&block.values()[block.rows_of(key)]);
        }
        Ok(values)
    }
}
