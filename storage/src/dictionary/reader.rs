//! Ids to terms, many times over.

use std::hint::black_box;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::block::TermBlock;
use super::remote_pages::{PAGE_TERMS, PagePosition};
use super::term_dictionary::{Dictionary, TermLocation, unknown_term};
use crate::cache::reader_cache::ReaderCache;
use crate::error::Result;
use crate::term::id::TermId;
use crate::term::shards::Shards;
use crate::term::view::TermKind;

/// Bounds what one reader keeps alive of other nodes' terms.
const MAX_REMOTE_PAGES: usize = 4096;

/// Turns ids into encoded terms, and remembers its recent blocks.
pub struct TermReader<'a> {
    dictionary: &'a Dictionary,
    /// Made at the first lookup: most readers of a query never need one.
    recent_blocks: Option<ReaderCache<TermBlock>>,
    /// The pages of other nodes' terms, by their first ids.
    remote: HashMap<TermId, Arc<TermBlock>>,
    /// The text of the latest inline id.
    inline: String,
}

impl<'a> TermReader<'a> {
    pub(crate) fn new(dictionary: &'a Dictionary) -> Self {
        Self { dictionary, recent_blocks: None, remote: HashMap::default(), inline: String::new() }
    }

    /// The encoded term of a dictionary id or an inline id.
    #[inline]
    pub fn get(&mut self, id: TermId) -> Result<&str> {
        self.find(id)?.ok_or_else(|| unknown_term(id))
    }

    /// The kind of the term of a dictionary id or an inline id. The text of a held term is not read.
    #[inline]
    pub fn kind(&mut self, id: TermId) -> Result<TermKind> {
        if !id.is_in_dictionary() {
            return Ok(TermKind::Typed);
        } else if !self.dictionary.held.owns(id) {
            return self.get(id).map(TermKind::of);
        }
        let TermLocation { shard, block, position } = self.dictionary.locate(id).ok_or_else(|| unknown_term(id))?;
        self.block(shard, block)?.kind(position).ok_or_else(|| unknown_term(id))
    }

    /// As [`Self::get`], for an id whose term may have been swept away.
    #[inline]
    pub fn find(&mut self, id: TermId) -> Result<Option<&str>> {
        if !id.is_in_dictionary() {
            self.inline.clear();
            return Ok(id.write_inline(&mut self.inline).then_some(&self.inline));
        } else if !self.dictionary.held.owns(id) {
            self.fetch(std::iter::once(id))?;
            let PagePosition { first, position } = self.dictionary.page_of(id);
            return Ok(self.remote.get(&first).and_then(|page| page.get(position)));
        }
        let Some(TermLocation { shard, block, position }) = self.dictionary.locate(id) else { return Ok(None) };
        Ok(self.block(shard, block)?.get(position))
    }

    #[inline]
    fn block(&mut self, shard: usize, block: usize) -> Result<&Arc<TermBlock>> {
        let Dictionary { shards, pages, .. } = self.dictionary;
        let recent_blocks =
            self.recent_blocks.get_or_insert_with(|| ReaderCache::new(self.dictionary.blocks(), &pages.cache));
        // Interleaving the shards gives their blocks small, distinct numbers.
        recent_blocks.get(block * shards.len() + shard, || shards[shard].blocks[block].block())
    }

    /// Gets those of the terms that other nodes hold, all at once, for the calls to [`Self::get`] that follow.
    pub fn fetch(&mut self, ids: impl Iterator<Item = TermId>) -> Result<()> {
        let dictionary = self.dictionary;
        if dictionary.held == Shards::ALL {
            return Ok(());
        } else if self.remote.len() > MAX_REMOTE_PAGES {
            self.remote.clear();
        }
        let is_known = |PagePosition { first, position }| {
            self.remote.get(&first).is_some_and(|page| page.span(position).is_some())
        };
        let wanted: Vec<TermId> = ids
            .filter(|id| id.is_in_dictionary() && !dictionary.held.owns(*id) && !is_known(dictionary.page_of(*id)))
            .collect();
        if !wanted.is_empty() {
            self.remote
                .extend(wanted.iter().map(|id| dictionary.page_of(*id).first).zip(dictionary.remote_pages(&wanted)?));
        }
        Ok(())
    }

    /// Brings the terms of some ids into the processor's cache, for the calls to [`Self::get`] that follow.
    ///
    /// A term is at the end of a chain of loads that each miss. Taking one link at a time for many terms lets the
    /// misses overlap.
    pub fn prefetch(&mut self, ids: impl Iterator<Item = TermId>) -> Result<()> {
        let dictionary = self.dictionary;
        let locations = ids
            .filter(|id| id.is_in_dictionary() && dictionary.held.owns(*id))
            .filter_map(|id| dictionary.locate(id))
            .collect::<Vec<_>>();
        // The links are the block's handle, the block, the term's offsets, and its text.
        black_box(locations.iter().fold(0, |sum, at| sum ^ dictionary.shards[at.shard].blocks[at.block].cache_id()));
        let blocks = locations.iter().map(|at| self.block(at.shard, at.block).cloned()).collect::<Result<Vec<_>>>()?;
        let spans: Vec<_> =
            blocks.iter().zip(&locations).map(|(block, at)| block.span(at.position).unwrap_or_default()).collect();
        let ends = |(block, span): (&Arc<TermBlock>, &Range<usize>)| {
            [span.start, span.end].map(|at| block.text().as_bytes().get(at).copied().unwrap_or(0))
        };
        black_box(blocks.iter().zip(&spans).map(ends).fold(0, |sum, [first, last]| sum ^ first ^ last));
        Ok(())
    }
}

impl Dictionary {
    /// The encoded page of terms that has `id`, for another node.
    pub(crate) fn page(&self, id: TermId) -> Result<Vec<u8>> {
        let mut reader = TermReader::new(self);
        let mut page = TermBlock::default();
        let shard = self.shard_of(id);
        let first = self.sequence_of(self.page_of(id).first);
        for sequence in first..self.shards[shard].next.min(first + PAGE_TERMS) {
            // A term that has been swept away keeps its position, as an empty one.
            page.push(reader.find(self.id(shard, sequence))?.unwrap_or_default());
        }
        Ok(page.encode()?.into_vec())
    }
}
