//! Ids to terms, many times over.

use std::hint::black_box;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;

use super::block::TermBlock;
use super::{Dictionary, unknown};
use crate::cache::Memo;
use crate::{Result, Shards, TermId};

/// Bounds what one reader keeps alive of other nodes' terms.
const MOST_FOREIGN_PAGES: usize = 4096;

/// Turns ids into encoded terms, and remembers its recent blocks.
pub struct TermReader<'a> {
    dictionary: &'a Dictionary,
    /// Made at the first lookup: most readers of a query never need one.
    memo: Option<Memo<TermBlock>>,
    /// The pages of other nodes' terms, by their first ids.
    foreign: HashMap<TermId, Arc<TermBlock>>,
    inline: String,
}

impl<'a> TermReader<'a> {
    pub(crate) fn new(dictionary: &'a Dictionary) -> Self {
        Self { dictionary, memo: None, foreign: HashMap::default(), inline: String::new() }
    }

    /// The encoded term of a dictionary id or an inline id.
    #[inline]
    pub fn get(&mut self, id: TermId) -> Result<&str> {
        self.find(id)?.ok_or_else(|| unknown(id))
    }

    /// As [`Self::get`], for an id whose term may have been swept away.
    #[inline]
    pub fn find(&mut self, id: TermId) -> Result<Option<&str>> {
        if !id.is_in_dictionary() {
            self.inline.clear();
            return Ok(id.write_inline(&mut self.inline).then_some(&self.inline));
        } else if !self.dictionary.held.owns(id) {
            self.fetch(std::iter::once(id))?;
            let (first, position) = self.dictionary.page_of(id);
            return Ok(self.foreign.get(&first).and_then(|page| page.get(position)));
        }
        let Some((shard, block, position)) = self.dictionary.locate(id) else { return Ok(None) };
        Ok(self.block(shard, block)?.get(position))
    }

    #[inline]
    fn block(&mut self, shard: usize, block: usize) -> Result<&Arc<TermBlock>> {
        let shards = &self.dictionary.shards;
        let memo = self.memo.get_or_insert_with(|| Memo::new(shards.iter().map(|shard| shard.blocks.len()).sum()));
        memo.get(block * shards.len() + shard, || shards[shard].blocks[block].block())
    }

    /// Gets those of the terms that other nodes hold, all at once, for the calls to [`Self::get`] that follow.
    pub fn fetch(&mut self, ids: impl Iterator<Item = TermId>) -> Result<()> {
        let dictionary = self.dictionary;
        if dictionary.held == Shards::ALL {
            return Ok(());
        } else if self.foreign.len() > MOST_FOREIGN_PAGES {
            self.foreign.clear();
        }
        let is_known = |(first, position)| self.foreign.get(&first).is_some_and(|page| page.span(position).is_some());
        let wanted: Vec<TermId> = ids
            .filter(|id| id.is_in_dictionary() && !dictionary.held.owns(*id) && !is_known(dictionary.page_of(*id)))
            .collect();
        if !wanted.is_empty() {
            self.foreign
                .extend(wanted.iter().map(|id| dictionary.page_of(*id).0).zip(dictionary.foreign_pages(&wanted)?));
        }
        Ok(())
    }

    /// Brings the terms of some ids into the processor's cache, for the calls to [`Self::get`] that follow.
    ///
    /// A term is at the end of a chain of loads that each miss. Taking one link at a time for many terms lets the misses
    /// overlap.
    pub fn prefetch(&mut self, ids: impl Iterator<Item = TermId>) -> Result<()> {
        let dictionary = self.dictionary;
        let places = ids
            .filter(|id| id.is_in_dictionary() && dictionary.held.owns(*id))
            .filter_map(|id| dictionary.locate(id))
            .collect::<Vec<_>>();
        black_box(
            places.iter().fold(0, |sum, (shard, block, _)| sum ^ dictionary.shards[*shard].blocks[*block].stamp()),
        );
        let blocks =
            places.iter().map(|(shard, block, _)| self.block(*shard, *block).cloned()).collect::<Result<Vec<_>>>()?;
        let spans: Vec<_> =
            blocks.iter().zip(&places).map(|(block, place)| block.span(place.2).unwrap_or_default()).collect();
        let ends = |(block, span): (&Arc<TermBlock>, &Range<usize>)| {
            [span.start, span.end].map(|at| block.text().as_bytes().get(at).copied().unwrap_or(0))
        };
        black_box(blocks.iter().zip(&spans).map(ends).fold(0, |sum, [first, last]| sum ^ first ^ last));
        Ok(())
    }
}
