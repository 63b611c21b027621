//! Terms to ids and back.
//!
//! A stable hash of a term picks its shard. Each shard numbers its terms in order of arrival and keeps them in that
//! order in compressed blocks, which answers "id to term". A run of (hash, id) rows answers "term to id"; a hit there is
//! confirmed against the term itself, so hashes may collide.
//!
//! A number is given out once. A `sweep` takes away the terms that no quad uses, and leaves gaps.

mod block;
mod foreign;
mod hints;
mod reader;
mod sweep;
mod transfer;

use std::sync::Arc;

use block::TermBlock;
pub use foreign::ForeignTerms;
pub(crate) use hints::Hints;
use rayon::prelude::*;
pub use reader::TermReader;

use crate::pages::{Address, Extent, Pages};
use crate::run::{Change, Row, Run, SlotRecord};
use crate::verify::require;
use crate::{Error, Result, Shards, TermId};

/// A block is closed once its terms take this many bytes uncompressed.
const BLOCK_BYTES: usize = 32 << 10;
/// The index keeps the top bits of the hash, and the shard comes from the bottom ones.
const INDEX_SHIFT: u32 = 28;

#[derive(Clone)]
pub(crate) struct Dictionary {
    pages: Arc<Pages>,
    /// A power of two of them. Those that are not held are empty.
    shards: Vec<Arc<Shard>>,
    pub held: Shards,
    pub foreign: Option<Arc<dyn ForeignTerms>>,
}

#[derive(Clone)]
struct Shard {
    /// The sequence number of each block's first term.
    firsts: Vec<u64>,
    blocks: Vec<Place>,
    /// How many terms each block has.
    counts: Vec<u32>,
    /// Sequence numbers start at 1, so that no term has the id 0.
    next: u64,
    terms: u64,
    index: Arc<Run>,
}

impl Shard {
    fn new(index: Arc<Run>, next: u64) -> Self {
        Self { firsts: Vec::new(), blocks: Vec::new(), counts: Vec::new(), next, terms: 0, index }
    }

    fn append(&mut self, first: u64, count: u32, place: Place) {
        self.firsts.push(first);
        self.counts.push(count);
        self.blocks.push(place);
        self.terms += u64::from(count);
    }

    fn pop(&mut self) -> Option<(u64, u32)> {
        let first = self.firsts.pop()?;
        let count = self.counts.pop()?;
        let _ = self.blocks.pop()?;
        self.terms -= u64::from(count);
        Some((first, count))
    }

    fn places(&self) -> impl Iterator<Item = (u64, u32, &Place)> {
        self.firsts.iter().zip(&self.counts).zip(&self.blocks).map(|((first, count), place)| (*first, *count, place))
    }
}

#[derive(Clone)]
enum Place {
    Stored(Arc<Extent>),
    Resident(Arc<TermBlock>),
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct ShardRecord {
    /// The first sequence number, the count of terms and the address of each.
    blocks: Vec<(u64, u32, Address)>,
    next: u64,
    index: Vec<SlotRecord>,
}

impl Place {
    /// Any number that is stored beside the way to the block.
    #[inline]
    fn stamp(&self) -> u64 {
        if let Self::Stored(extent) = self { extent.stamp() } else { 0 }
    }

    fn block(&self) -> Result<Arc<TermBlock>> {
        match self {
            Self::Stored(extent) => extent.decoded(TermBlock::decode),
            Self::Resident(block) => Ok(Arc::clone(block)),
        }
    }
}

impl Dictionary {
    pub(crate) fn new(pages: &Arc<Pages>, shards: usize, held: Shards) -> Self {
        let shard = Shard::new(Run::empty(pages), 1);
        Self {
            pages: Arc::clone(pages),
            shards: std::iter::repeat_n(Arc::new(shard), shards).collect(),
            held,
            foreign: None,
        }
    }

    pub(crate) fn shards(&self) -> usize {
        self.shards.len()
    }

    /// How many terms each shard has.
    pub(crate) fn lengths(&self) -> impl Iterator<Item = u64> {
        self.shards.iter().map(|shard| shard.terms)
    }

    fn id(&self, shard: usize, sequence: u64) -> TermId {
        TermId::from_bits(sequence * self.shards() as u64 + shard as u64)
    }

    #[inline]
    fn sequence_of(&self, id: TermId) -> u64 {
        id.bits() >> self.shards().trailing_zeros()
    }

    pub(crate) fn holds(&self, term: &str) -> bool {
        self.held == Shards::ALL || self.held.has(self.hash(term).0)
    }

    pub(crate) fn id_bound(&self) -> u64 {
        self.shards.iter().map(|shard| shard.next).max().unwrap_or(0) * self.shards() as u64
    }

    /// The shard of a term, and its key in that shard's index.
    pub(crate) fn hash(&self, term: &str) -> (usize, TermId) {
        let hash = xxhash_rust::xxh3::xxh3_64(term.as_bytes());
        (hash as usize & (self.shards() - 1), TermId::from_bits(hash >> INDEX_SHIFT))
    }

    #[inline]
    pub(crate) fn shard_of(&self, id: TermId) -> usize {
        id.bits() as usize & (self.shards() - 1)
    }

    /// The shard of an id, the block in that shard and the position in that block, which may have no term there.
    #[inline]
    fn locate(&self, id: TermId) -> Option<(usize, usize, usize)> {
        let number = self.shard_of(id);
        let sequence = self.sequence_of(id);
        let firsts = &self.shards[number].firsts;
        let block = firsts.partition_point(|first| *first <= sequence).checked_sub(1)?;
        Some((number, block, (sequence - firsts[block]) as usize))
    }

    /// The id of an encoded term that is not inline. It sees only terms that have been indexed.
    pub(crate) fn find(&self, term: &str) -> Result<Option<TermId>> {
        let (shard, key) = self.hash(term);
        let mut found = None;
        self.shards[shard].index.any(key, |row| {
            let (shard, block, position) = self.locate(row.value).ok_or_else(|| unknown(row.value))?;
            found = (self.shards[shard].blocks[block].block()?.get(position) == Some(term)).then_some(row.value);
            Ok(found.is_some())
        })?;
        Ok(found)
    }

    /// Reads a shard from disk, and checks that its index finds each term. Returns the bytes read.
    pub(crate) fn verify(&self, number: usize) -> Result<u64> {
        let shard = &self.shards[number];
        let mut bytes = shard.index.verify(|_| Ok(()))?;
        for (first, count, place) in shard.places() {
            if let Place::Stored(extent) = place {
                bytes += extent.read()?.len() as u64;
            }
            let block = place.block()?;
            let terms = || block.terms(self.id(number, first), self.shards());
            require(terms().count() == count as usize, "a block is not of its recorded size")?;
            terms()
                .try_for_each(|(id, term)| require(self.find(term)? == Some(id), "its index does not find a term"))?;
        }
        require(shard.index.rows() == shard.terms, "its index has a term too many").map(|()| bytes)
    }

    /// Visits the terms of a shard.
    pub(crate) fn each_term(&self, number: usize, mut visit: impl FnMut(TermId, &str)) -> Result<()> {
        for (first, _, place) in self.shards[number].places() {
            place.block()?.terms(self.id(number, first), self.shards()).for_each(|(id, term)| visit(id, term));
        }
        Ok(())
    }

    /// Numbers a new term. Returns its index row, whose value is its id, for [`Self::index`] or [`Self::index_in_bulk`].
    pub(crate) fn push(&mut self, term: &str) -> Result<Row> {
        let (number, key) = self.hash(term);
        let id = self.id(number, self.shards[number].next);
        let shard = Arc::make_mut(&mut self.shards[number]);
        let last = shard.blocks.last().map(Place::block).transpose()?.filter(|block| {
            block.text_bytes() + term.len() <= BLOCK_BYTES
                && shard.firsts.last() == Some(&(shard.next - block.len() as u64))
        });
        let (mut block, (first, count)) =
            last.and_then(|block| Some((block, shard.pop()?))).unwrap_or_else(|| (Arc::default(), (shard.next, 0)));
        Arc::make_mut(&mut block).push(term);
        shard.append(first, count + 1, Place::Resident(block));
        shard.next += 1;
        Ok(Row::pair(key, id))
    }

    fn by_shard(&self, rows: Vec<Row>) -> Vec<Vec<Row>> {
        let mut groups = vec![Vec::new(); self.shards()];
        rows.into_iter().for_each(|row| groups[self.shard_of(row.value)].push(row));
        groups
    }

    /// Makes pushed terms findable, through patches.
    pub(crate) fn index(&mut self, rows: Vec<Row>) -> Result<()> {
        for (rows, shard) in self.by_shard(rows).into_iter().zip(&mut self.shards).filter(|(rows, _)| !rows.is_empty())
        {
            let mut changes: Vec<Change> = rows.into_iter().map(|row| Change { row, present: true }).collect();
            changes.sort_unstable();
            Arc::make_mut(shard).index = shard.index.apply(&mut changes)?;
        }
        Ok(())
    }

    /// Makes pushed terms findable, through new blocks.
    pub(crate) fn index_in_bulk(&mut self, rows: Vec<Row>) -> Result<()> {
        self.by_shard(rows).into_par_iter().zip(&mut self.shards).filter(|(rows, _)| !rows.is_empty()).try_for_each(
            |(mut rows, shard)| {
                rows.sort_unstable();
                Arc::make_mut(shard).index = shard.index.merge(rows.into_iter().map(Ok), |_| Ok(()))?;
                Ok(())
            },
        )
    }

    /// Writes the resident blocks to pages: all of them, or all but the one that each shard is still filling.
    pub(crate) fn write(&mut self, keep_open: bool) -> Result<()> {
        self.shards.par_iter_mut().try_for_each(|shard| {
            let closed = shard.blocks.len().saturating_sub(keep_open.into());
            for index in 0..closed {
                if let Place::Resident(block) = &shard.blocks[index] {
                    let extent = self.pages.write(&block.encode()?)?;
                    Arc::make_mut(shard).blocks[index] = Place::Stored(extent);
                }
            }
            if !keep_open && !shard.index.is_written() {
                Arc::make_mut(shard).index = shard.index.written()?;
            }
            Ok(())
        })
    }

    /// `None` unless everything is written.
    pub(crate) fn record(&self) -> Option<Vec<ShardRecord>> {
        let record = |shard: &Arc<Shard>| {
            let blocks = shard.places().map(|(first, count, place)| match place {
                Place::Stored(extent) => Some((first, count, extent.address()?)),
                Place::Resident(_) => None,
            });
            Some(ShardRecord { blocks: blocks.collect::<Option<_>>()?, next: shard.next, index: shard.index.record()? })
        };
        self.shards.iter().map(record).collect()
    }

    pub(crate) fn adopt(pages: &Arc<Pages>, records: Vec<ShardRecord>, held: Shards) -> Result<Self> {
        if !records.len().is_power_of_two() {
            return Err(Error::damaged(format_args!("the manifest lists {} shards", records.len())));
        }
        let shard = |ShardRecord { blocks, next, index }| {
            let mut shard = Shard::new(Run::adopt(pages, index), next);
            blocks
                .into_iter()
                .for_each(|(first, count, at)| shard.append(first, count, Place::Stored(pages.adopt(at))));
            Arc::new(shard)
        };
        Ok(Self { pages: Arc::clone(pages), shards: records.into_iter().map(shard).collect(), held, foreign: None })
    }
}

#[cold]
fn unknown(id: TermId) -> Error {
    Error::damaged(format_args!("the dictionary has no term {id:?}"))
}
