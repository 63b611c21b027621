//! The dictionary over all shards: how ids are formed, found and given out.

use std::sync::Arc;

use rayon::prelude::*;

use super::remote_terms::RemoteTerms;
use super::shard::{BLOCK_BYTES, DictionaryShard, ShardRecord, TermBlockEntry, TermBlockRef};
use crate::error::{Error, Result, require};
use crate::pages::page_store::PageStore;
use crate::run::patch::RowChange;
use crate::run::row::Row;
use crate::run::sorted_run::Run;
use crate::term::id::TermId;
use crate::term::shards::Shards;

/// The index keeps the top bits of the hash, and the shard comes from the bottom ones.
const INDEX_SHIFT: u32 = 28;

/// One version of the dictionary. A clone shares every shard until it changes one.
#[derive(Clone)]
pub(crate) struct Dictionary {
    pub(super) pages: Arc<PageStore>,
    /// A power of two of them. Those that are not held are empty.
    pub(super) shards: Vec<Arc<DictionaryShard>>,
    pub held: Shards,
    /// The way to the terms of the shards that are not held.
    pub remote: Option<Arc<dyn RemoteTerms>>,
}

/// What a term's hash says about it.
pub(crate) struct TermHash {
    pub shard: usize,
    /// Its key in that shard's index.
    pub key: TermId,
}

/// Where the term of an id is, if it has one.
#[derive(Clone, Copy)]
pub(super) struct TermLocation {
    pub shard: usize,
    pub block: usize,
    pub position: usize,
}

impl Dictionary {
    pub(crate) fn new(pages: &Arc<PageStore>, shards: usize, held: Shards) -> Self {
        let shard = DictionaryShard::new(Run::empty(pages), 1);
        Self {
            pages: Arc::clone(pages),
            shards: std::iter::repeat_n(Arc::new(shard), shards).collect(),
            held,
            remote: None,
        }
    }

    pub(crate) fn shards(&self) -> usize {
        self.shards.len()
    }

    /// How many terms each shard has.
    pub(crate) fn term_counts(&self) -> impl Iterator<Item = u64> {
        self.shards.iter().map(|shard| shard.terms)
    }

    /// About how much memory all terms take when they are decoded, those of other nodes' shards too.
    pub(crate) fn decoded_bytes(&self) -> usize {
        let most_blocks = self.shards.iter().map(|shard| shard.blocks.len()).max().unwrap_or(0);
        // A shard's last block may be nearly empty, and the offsets of a block's terms add a third to its text.
        most_blocks.saturating_sub(1) * self.shards() * (BLOCK_BYTES + BLOCK_BYTES / 3)
    }

    /// The id of a shard's term with this sequence number.
    pub(super) fn id(&self, shard: usize, sequence: u64) -> TermId {
        TermId::from_bits(sequence * self.shards() as u64 + shard as u64)
    }

    #[inline]
    pub(super) fn sequence_of(&self, id: TermId) -> u64 {
        id.bits() >> self.shards().trailing_zeros()
    }

    /// Whether `term` belongs to a shard that is held.
    pub(crate) fn holds(&self, term: &str) -> bool {
        self.held == Shards::ALL || self.held.has(self.hash(term).shard)
    }

    /// Every id is below this.
    pub(crate) fn id_bound(&self) -> u64 {
        self.shards.iter().map(|shard| shard.next).max().unwrap_or(0) * self.shards() as u64
    }

    pub(crate) fn hash(&self, term: &str) -> TermHash {
        let hash = xxhash_rust::xxh3::xxh3_64(term.as_bytes());
        TermHash { shard: hash as usize & (self.shards() - 1), key: TermId::from_bits(hash >> INDEX_SHIFT) }
    }

    #[inline]
    pub(crate) fn shard_of(&self, id: TermId) -> usize {
        id.bits() as usize & (self.shards() - 1)
    }

    /// The position may be past the block's end, or be that of a term that has been swept away.
    #[inline]
    pub(super) fn locate(&self, id: TermId) -> Option<TermLocation> {
        let number = self.shard_of(id);
        let sequence = self.sequence_of(id);
        let firsts = &self.shards[number].firsts;
        let block = firsts.partition_point(|first| *first <= sequence).checked_sub(1)?;
        Some(TermLocation { shard: number, block, position: (sequence - firsts[block]) as usize })
    }

    /// The id of an encoded term that is not inline. It sees only terms that have been indexed.
    pub(crate) fn find(&self, term: &str) -> Result<Option<TermId>> {
        let TermHash { shard, key } = self.hash(term);
        let mut found = None;
        self.shards[shard].index.any(key, |row| {
            // Hashes may collide, so a hit is confirmed against the text.
            let TermLocation { shard, block, position } =
                self.locate(row.value).ok_or_else(|| unknown_term(row.value))?;
            found = (self.shards[shard].blocks[block].block()?.get(position) == Some(term)).then_some(row.value);
            Ok(found.is_some())
        })?;
        Ok(found)
    }

    /// Reads a shard from disk, and checks that its index finds each term. Returns the bytes read.
    pub(crate) fn verify(&self, number: usize) -> Result<u64> {
        let shard = &self.shards[number];
        let mut bytes = shard.index.verify(|_| Ok(()))?;
        for TermBlockEntry { first, count, place } in shard.entries() {
            if let TermBlockRef::Stored(extent) = place {
                // The block may be in the cache, so its checksums are tested by a read of its own.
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
        for TermBlockEntry { first, place, .. } in self.shards[number].entries() {
            place.block()?.terms(self.id(number, first), self.shards()).for_each(|(id, term)| visit(id, term));
        }
        Ok(())
    }

    /// Numbers a new term. Returns its index row, whose value is its id.
    ///
    /// It is found only once that row has gone to [`Self::index`] or [`Self::index_in_bulk`].
    pub(crate) fn push(&mut self, term: &str) -> Result<Row> {
        let TermHash { shard, key } = self.hash(term);
        let id = self.id(shard, self.shards[shard].next);
        Arc::make_mut(&mut self.shards[shard]).push(term)?;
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
            let mut changes: Vec<RowChange> = rows.into_iter().map(|row| RowChange { row, present: true }).collect();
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
            // A block that is written and then grows would have to be written again.
            let closed = shard.blocks.len().saturating_sub(keep_open.into());
            for index in 0..closed {
                if let TermBlockRef::Resident(block) = &shard.blocks[index] {
                    let extent = self.pages.write(&block.encode()?)?;
                    Arc::make_mut(shard).blocks[index] = TermBlockRef::Stored(extent);
                }
            }
            if !keep_open && !shard.index.is_written() {
                Arc::make_mut(shard).index = shard.index.written()?;
            }
            Ok(())
        })
    }

    /// `None` unless everything is written.
    pub(crate) fn to_record(&self) -> Option<Vec<ShardRecord>> {
        self.shards.iter().map(|shard| shard.to_record()).collect()
    }

    pub(crate) fn from_record(pages: &Arc<PageStore>, records: Vec<ShardRecord>, held: Shards) -> Result<Self> {
        if !records.len().is_power_of_two() {
            return Err(Error::damaged(format_args!("the manifest lists {} shards", records.len())));
        }
        let shards = records.into_iter().map(|record| Arc::new(DictionaryShard::from_record(pages, record))).collect();
        Ok(Self { pages: Arc::clone(pages), shards, held, remote: None })
    }
}

#[cold]
pub(super) fn unknown_term(id: TermId) -> Error {
    Error::damaged(format_args!("the dictionary has no term {id:?}"))
}
