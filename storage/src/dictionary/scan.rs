//! A search of the dictionary in its own order, a whole block at a time.
//!
//! A block's terms lie end to end, so one pass of a vectorized search covers them all, and the kinds that the block has
//! let most searches skip it. That is far quicker than looking the same terms up by id.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use super::block::TermBlock;
use super::shard::TermBlockRef;
use super::term_dictionary::Dictionary;
use crate::bitmap::id_set::IdSet;
use crate::cancel::CancelToken;
use crate::error::Result;
use crate::term::id::TermId;
use crate::term::view::TermKind;

/// One block in so many is searched first, to tell whether the search would find too much.
const SAMPLE_STRIDE: usize = 31;
/// One thread searches this many blocks at a time.
const BLOCKS_PER_TASK: usize = 16;
/// Another thread is started for this many.
const BLOCKS_PER_THREAD: usize = 64;

/// Searches the text of a block's terms, all at once.
pub trait TextFinder: Sync {
    /// Visits the position of each term that is found, perhaps more than once.
    fn find(&self, block: BlockText<'_>, visit: &mut dyn FnMut(usize));
}

/// The encoded terms of one block.
#[derive(Clone, Copy)]
pub struct BlockText<'a>(&'a TermBlock);

impl<'a> BlockText<'a> {
    /// The terms, end to end.
    pub fn text(self) -> &'a [u8] {
        self.0.text().as_bytes()
    }

    /// The position of the term that has this byte of the text, and where that term ends.
    pub fn term_at(self, byte: usize) -> Option<(usize, usize)> {
        let position = self.0.position_at(byte);
        Some((position, self.0.span(position)?.end))
    }

    /// The terms that have a letter of [`crate::has_irregular_case`], with their positions.
    pub fn irregular_terms(self) -> impl Iterator<Item = (usize, &'a str)> {
        let positions = self.0.irregular_terms().iter().map(|position| *position as usize);
        positions.filter_map(move |position| Some((position, self.0.get(position)?)))
    }
}

/// What to look for among the dictionary's terms.
#[derive(Clone, Copy)]
pub enum TermSearch<'a> {
    /// The terms of these kinds.
    Kinds(&'a [TermKind]),
    /// The typed literals that spell a number in one of these ranges. `NaN` counts as infinity.
    Numbers(&'a [RangeInclusive<f64>]),
    /// The terms that this finds.
    Text(&'a dyn TextFinder),
}

/// The blocks that a search must read.
pub struct TermScan<'a> {
    among: Option<&'a IdSet>,
    blocks: Vec<ScannedBlock<'a>>,
    /// The difference between the ids of two terms that follow each other in a block.
    stride: u64,
}

struct ScannedBlock<'a> {
    first: TermId,
    place: &'a TermBlockRef,
}

impl Dictionary {
    pub(crate) fn blocks(&self) -> usize {
        self.shards.iter().map(|shard| shard.blocks.len()).sum()
    }

    /// A scan of the terms `among` a set, or of all.
    pub(crate) fn scan<'a>(&'a self, among: Option<&'a IdSet>) -> TermScan<'a> {
        let mut blocks = Vec::new();
        for (number, shard) in self.shards.iter().enumerate() {
            let mut members = among.map(|set| set.bitmap().iter());
            let mut next_member = 0;
            for (index, entry) in shard.entries().enumerate() {
                let first = self.id(number, entry.first);
                // Terms that arrive together lie together, so a set often has no member in most of the blocks.
                if let Some(members) = &mut members
                    && next_member < first.bits()
                {
                    members.advance_to(first.bits());
                    next_member = members.next().unwrap_or(u64::MAX);
                }
                let end = shard.firsts.get(index + 1).copied().unwrap_or(shard.next);
                if next_member < self.id(number, end).bits() {
                    blocks.push(ScannedBlock { first, place: entry.place });
                }
            }
        }
        TermScan { among, blocks, stride: self.shards() as u64 }
    }
}

impl TermScan<'_> {
    /// How many blocks it reads. Each has about 32 KiB of text.
    pub fn blocks(&self) -> usize {
        self.blocks.len()
    }

    /// The terms that `search` finds, in no order. It gives up if a sample shows that there are more than `most`.
    pub fn find(&self, search: TermSearch<'_>, most: usize, cancel: &CancelToken) -> Result<Option<Vec<TermId>>> {
        let sample = Vec::from_iter(self.blocks.iter().step_by(SAMPLE_STRIDE));
        let sampled = self.find_in(sample.iter().copied(), search)?.len();
        if sampled.saturating_mul(self.blocks.len()) > most.saturating_mul(sample.len()) {
            return Ok(None);
        }
        let next_task = AtomicUsize::new(0);
        let work = || -> Result<Vec<TermId>> {
            let mut found = Vec::new();
            while let Some(blocks) = self.blocks.chunks(BLOCKS_PER_TASK).nth(next_task.fetch_add(1, Relaxed)) {
                cancel.check()?;
                found.append(&mut self.find_in(blocks.iter(), search)?);
            }
            Ok(found)
        };
        // Only a search of the text takes long enough to be worth other threads.
        let worthwhile = if let TermSearch::Text(_) = search { self.blocks.len() / BLOCKS_PER_THREAD } else { 0 };
        // They are its own, since in the shared pool it would wait for the long tasks of a load or a build.
        thread::scope(|scope| {
            let spawn = |_| thread::Builder::new().name("term-scan".into()).spawn_scoped(scope, work).ok();
            let helpers = Vec::from_iter((1..worthwhile.min(rayon::current_num_threads())).filter_map(spawn));
            let mut found = work()?;
            for helper in helpers {
                found.append(&mut helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(Some(found))
        })
    }

    fn find_in<'b>(
        &self,
        blocks: impl Iterator<Item = &'b ScannedBlock<'b>>,
        search: TermSearch<'_>,
    ) -> Result<Vec<TermId>> {
        let mut found = Vec::new();
        for ScannedBlock { first, place } in blocks {
            search_block(&*place.block()?, search, |position| {
                let id = TermId::from_bits(first.bits() + position as u64 * self.stride);
                if self.among.is_none_or(|set| set.contains(id)) {
                    found.push(id);
                }
            });
        }
        Ok(found)
    }
}

/// Visits the position of each term that is found.
fn search_block(block: &TermBlock, search: TermSearch<'_>, mut visit: impl FnMut(usize)) {
    match search {
        TermSearch::Kinds(kinds) if kinds.iter().any(|kind| block.has_kind(*kind)) => {
            let is_wanted = |position: &usize| block.kind(*position).is_some_and(|kind| kinds.contains(&kind));
            (0..block.len()).filter(is_wanted).for_each(visit);
        }
        TermSearch::Kinds(_) => {}
        TermSearch::Numbers(ranges) => {
            for (position, number) in block.numbers().iter().enumerate() {
                if ranges.iter().any(|range| range.contains(number)) {
                    visit(position);
                }
            }
        }
        TermSearch::Text(finder) => finder.find(BlockText(block), &mut visit),
    }
}
