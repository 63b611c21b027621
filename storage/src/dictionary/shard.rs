//! One shard of the dictionary: its terms in order of arrival, and their hash index.

use std::sync::Arc;

use super::block::TermBlock;
use crate::error::Result;
use crate::pages::address::ExtentAddress;
use crate::pages::page_store::{Extent, PageStore};
use crate::run::slot::SlotRecord;
use crate::run::sorted_run::Run;

/// A block is closed once its terms take this many bytes uncompressed.
pub(super) const BLOCK_BYTES: usize = 32 << 10;

#[derive(Clone)]
pub(super) struct DictionaryShard {
    /// The sequence number of each block's first term, side by side for searching.
    pub firsts: Vec<u64>,
    pub blocks: Vec<TermBlockRef>,
    /// How many terms each block has.
    pub counts: Vec<u32>,
    /// The sequence number of the next new term. They start at 1, so that no term has the id 0.
    pub next: u64,
    pub terms: u64,
    /// Rows of (hash, id).
    pub index: Arc<Run>,
}

/// Where a block of terms is.
#[derive(Clone)]
pub(super) enum TermBlockRef {
    Stored(Arc<Extent>),
    /// It exists only in memory, until it is written.
    Resident(Arc<TermBlock>),
}

/// What a shard knows of one of its blocks without reading it.
pub(super) struct TermBlockEntry<'a> {
    /// The sequence number of its first term.
    pub first: u64,
    pub count: u32,
    pub place: &'a TermBlockRef,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ShardRecord {
    blocks: Vec<TermBlockRecord>,
    next: u64,
    index: Vec<SlotRecord>,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct TermBlockRecord {
    first: u64,
    count: u32,
    address: ExtentAddress,
}

impl DictionaryShard {
    pub(super) fn new(index: Arc<Run>, next: u64) -> Self {
        Self { firsts: Vec::new(), blocks: Vec::new(), counts: Vec::new(), next, terms: 0, index }
    }

    pub(super) fn append(&mut self, first: u64, count: u32, place: TermBlockRef) {
        self.firsts.push(first);
        self.counts.push(count);
        self.blocks.push(place);
        self.terms += u64::from(count);
    }

    /// Gives `term` the next sequence number, and adds it to the last block or to a new one.
    pub(super) fn push(&mut self, term: &str) -> Result<()> {
        let last = self.blocks.last().map(TermBlockRef::block).transpose()?;
        // A position in a block implies a sequence number, so a block that is followed by a gap takes no more.
        let takes_term = |block: &TermBlock| {
            block.text_bytes() + term.len() <= BLOCK_BYTES
                && self.firsts.last() == Some(&(self.next - block.len() as u64))
        };
        let mut block = match last {
            Some(block) if takes_term(&block) => {
                // With the shard's own handle gone, the block is copied only if another version shares it.
                self.blocks.pop();
                block
            }
            _ => {
                self.firsts.push(self.next);
                self.counts.push(0);
                Arc::default()
            }
        };
        Arc::make_mut(&mut block).push(term);
        self.blocks.push(TermBlockRef::Resident(block));
        self.counts[self.blocks.len() - 1] += 1;
        self.terms += 1;
        self.next += 1;
        Ok(())
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = TermBlockEntry<'_>> {
        let blocks = self.firsts.iter().zip(&self.counts).zip(&self.blocks);
        blocks.map(|((&first, &count), place)| TermBlockEntry { first, count, place })
    }

    /// `None` unless everything is written.
    pub(super) fn to_record(&self) -> Option<ShardRecord> {
        let blocks = self.entries().map(|TermBlockEntry { first, count, place }| match place {
            TermBlockRef::Stored(extent) => Some(TermBlockRecord { first, count, address: extent.address()? }),
            TermBlockRef::Resident(_) => None,
        });
        Some(ShardRecord { blocks: blocks.collect::<Option<_>>()?, next: self.next, index: self.index.to_record()? })
    }

    pub(super) fn from_record(pages: &Arc<PageStore>, record: ShardRecord) -> Self {
        let mut shard = Self::new(Run::from_record(pages, record.index), record.next);
        for TermBlockRecord { first, count, address } in record.blocks {
            shard.append(first, count, TermBlockRef::Stored(pages.open_extent(address)));
        }
        shard
    }
}

impl TermBlockRef {
    /// A number that is stored beside the way to the block. Reading it brings that into the processor's cache.
    #[inline]
    pub(super) fn cache_id(&self) -> u64 {
        if let Self::Stored(extent) = self { extent.cache_id() } else { 0 }
    }

    pub(super) fn block(&self) -> Result<Arc<TermBlock>> {
        match self {
            Self::Stored(extent) => extent.decoded(TermBlock::decode),
            Self::Resident(block) => Ok(Arc::clone(block)),
        }
    }
}
