//! Sorted rows of ids: the one structure behind tables, directories and the dictionary's hash index.
//!
//! A [`Run`] is an immutable list of slots, each a block of up to 4,096 rows with its bounds. A commit does not rewrite
//! a block. It makes a new run that shares the untouched slots, and gives each touched one a small sorted patch. The
//! first reader of a patched slot merges the two into the cache, so operators only ever see plain blocks and pay
//! nothing per row for recent writes. A merge later writes the patched slots out as new blocks.

mod block;
mod codec;
mod column;
mod cursor;
mod difference;
mod patch;
mod slot;
pub(crate) mod wide;
mod writer;

use std::ops::Range;
use std::sync::Arc;

pub use block::{Block, Graphs};
pub(crate) use codec::{decode, encode};
pub use cursor::Cursor;
pub use patch::Change;
use roaring::RoaringTreemap;
use slot::Slot;
pub(crate) use slot::SlotRecord;
pub use writer::RunWriter;

use crate::cache::CacheKey;
use crate::pages::Pages;
use crate::verify::require;
use crate::{IdSet, Result, Stop, TermId};

pub(crate) const BLOCK_ROWS: usize = 4096;

/// One row of a [`Run`].
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Row {
    /// In a table, the term on the side that the run is sorted by.
    pub key: TermId,
    /// In a table, the term on the other side.
    pub value: TermId,
    /// In a table, the graph. Other runs keep what they like here.
    pub graph: TermId,
}

impl Row {
    pub(crate) fn pair(key: TermId, value: TermId) -> Self {
        Self { key, value, graph: TermId::NONE }
    }

    /// With the key and the value exchanged.
    pub fn flipped(self) -> Self {
        Self { key: self.value, value: self.key, graph: self.graph }
    }
}

/// The rows of each chunk in turn, with an error in the place of a chunk that failed.
pub fn rows_of_chunks(chunks: impl Iterator<Item = Result<Vec<Row>>>) -> impl Iterator<Item = Result<Row>> {
    chunks.flat_map(|chunk| {
        let (rows, error) = chunk.map_or_else(|error| (Vec::new(), Some(Err(error))), |rows| (rows, None));
        rows.into_iter().map(Ok).chain(error)
    })
}

/// Distinct rows of key, value and graph, in that order.
pub struct Run {
    pages: Arc<Pages>,
    slots: Vec<Arc<Slot>>,
    /// Each slot's upper bound on keys, side by side for searching.
    last_keys: Vec<TermId>,
    rows: u64,
    graph: Option<TermId>,
}

impl Run {
    fn new(pages: &Arc<Pages>, slots: Vec<Arc<Slot>>) -> Arc<Self> {
        let graph = slots.first().map_or(Some(TermId::NONE), |slot| slot.graph);
        Arc::new(Self {
            pages: Arc::clone(pages),
            last_keys: slots.iter().map(|slot| slot.last.key).collect(),
            rows: slots.iter().map(|slot| u64::from(slot.rows)).sum(),
            graph: graph.filter(|_| slots.iter().all(|slot| slot.graph == graph)),
            slots,
        })
    }

    pub(crate) fn empty(pages: &Arc<Pages>) -> Arc<Self> {
        Self::new(pages, Vec::new())
    }

    /// How many rows there are.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// How many blocks there are.
    pub fn blocks(&self) -> usize {
        self.slots.len()
    }

    /// The graph of every row, if they are known to share one.
    pub fn sole_graph(&self) -> Option<TermId> {
        self.graph
    }

    /// The block at `index`, which is below [`Self::blocks`].
    pub fn block(&self, index: usize) -> Result<Arc<Block>> {
        self.slots[index].block()
    }

    /// A reader for many lookups.
    pub fn cursor(self: &Arc<Self>) -> Cursor {
        Cursor::new(Arc::clone(self))
    }

    /// The blocks that may hold rows with `key`.
    #[inline]
    pub fn blocks_of(&self, key: TermId) -> Range<usize> {
        let start = self.last_keys.partition_point(|last| *last < key);
        match self.last_keys.get(start) {
            None => start..start,
            Some(last) if *last > key => start..start + 1,
            Some(_) => start..start + self.slots[start..].partition_point(|slot| slot.first.key <= key),
        }
    }

    /// The blocks that may hold rows with `key` and `value`.
    pub fn blocks_of_pair(&self, key: TermId, value: TermId) -> Range<usize> {
        let blocks = self.blocks_of(key);
        if blocks.len() <= 1 {
            return blocks;
        }
        let slots = &self.slots[blocks.clone()];
        let start = slots.partition_point(|slot| (slot.last.key, slot.last.value) < (key, value));
        let end = slots.partition_point(|slot| (slot.first.key, slot.first.value) <= (key, value));
        blocks.start + start..blocks.start + end.max(start)
    }

    /// How many rows have `key`. It reads at most two blocks.
    pub fn count(&self, key: TermId) -> Result<u64> {
        self.slots[self.blocks_of(key)].iter().try_fold(0, |sum, slot| {
            let whole = slot.first.key == key && slot.last.key == key;
            Ok(sum + if whole { slot.rows.into() } else { slot.block()?.rows_of(key).len() as u64 })
        })
    }

    /// The attribute index of one key: its values that are in the dictionary.
    pub fn values_of(&self, key: TermId) -> Result<Arc<IdSet>> {
        let slots = &self.slots[self.blocks_of(key)];
        // A change to any of these slots gives it a newer stamp than all the others, or removes it.
        let Some(newest) = slots.iter().map(|slot| slot.stamp()).max() else { return Ok(Arc::default()) };
        let stamps = slots.iter().fold(1_u64, |sum, slot| sum.wrapping_add(slot.stamp() + 1));
        self.pages.cache.get_or_load(CacheKey(newest, [key.bits(), stamps]), || {
            let mut ids = RoaringTreemap::new();
            for slot in slots {
                let block = slot.block()?;
                let values = &block.values()[block.rows_of(key)];
                // A value repeats once per graph, and pushing it again is refused.
                values.iter().take_while(|id| id.is_in_dictionary()).for_each(|id| _ = ids.try_push(id.bits()));
            }
            Ok(IdSet::new(ids))
        })
    }

    /// Visits the rows with `key` and `value`. As [`Self::any`], it merges no patch.
    pub fn each_of_pair(&self, key: TermId, value: TermId, mut visit: impl FnMut(Row)) -> Result<()> {
        self.slots[self.blocks_of_pair(key, value)]
            .iter()
            .try_for_each(|slot| slot.each_of_pair(key, value, &mut visit))
    }

    /// An upper bound on the keys.
    pub(crate) fn last_key(&self) -> TermId {
        self.last_keys.last().copied().unwrap_or_default()
    }

    /// Whether a row with `key` passes `test`. It merges no patch, so it suits writers.
    pub fn any(&self, key: TermId, mut test: impl FnMut(Row) -> Result<bool>) -> Result<bool> {
        for slot in &self.slots[self.blocks_of(key)] {
            if slot.any(key, &mut test)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Every row in order, a block at a time.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(Row) -> Result<()>) -> Result<()> {
        self.slots.iter().try_for_each(|slot| slot.block()?.rows().try_for_each(&mut visit))
    }

    /// As [`Self::for_each`], but it reads from disk and checks the order and the bounds. Returns the bytes read.
    pub(crate) fn verify(&self, mut visit: impl FnMut(Row) -> Result<()>) -> Result<u64> {
        let mut total = 0;
        let mut previous = None;
        for slot in &self.slots {
            let (rows, bytes) = slot.reread()?;
            require(rows.len() == slot.rows as usize, "a block is not of its recorded size")?;
            for row in rows {
                let is_placed =
                    (slot.first..=slot.last).contains(&row) && slot.graph.is_none_or(|graph| graph == row.graph);
                require(is_placed && previous.replace(row) < Some(row), "a row is out of order")?;
                visit(row)?;
            }
            total += bytes;
        }
        Ok(total)
    }

    /// The run after `changes`, which are sorted and distinct. Those that change nothing are removed from the list.
    pub fn apply(self: &Arc<Self>, changes: &mut Vec<Change>) -> Result<Arc<Self>> {
        if changes.is_empty() {
            return Ok(Arc::clone(self));
        }
        let blank = self.slots.is_empty().then(|| Arc::new(Slot::blank(&self.pages, changes[0].row)));
        let old = if blank.is_some() { blank.as_slice() } else { &self.slots };
        let mut slots = Vec::with_capacity(old.len());
        let mut effective = Vec::new();
        patch::route(
            old,
            |slot| &slot.last,
            changes,
            &mut slots,
            |slot, own, slots| slot.apply(&self.pages, own, &mut effective, slots),
        )?;
        *changes = effective;
        Ok(if changes.is_empty() { Arc::clone(self) } else { Self::new(&self.pages, slots) })
    }

    /// The run with the sorted `rows` added, written to pages as it goes. `added` sees each row that was not there.
    pub(crate) fn merge(
        &self,
        rows: impl Iterator<Item = Result<Row>>,
        mut added: impl FnMut(Row) -> Result<()>,
    ) -> Result<Arc<Self>> {
        let mut writer = RunWriter::new(&self.pages);
        let mut rows = rows.peekable();
        let mut previous = None;
        for index in 0..self.slots.len().max(1) {
            let slot = self.slots.get(index);
            let bound = slot.filter(|_| index + 1 < self.slots.len()).map(|slot| slot.last);
            let belongs = |row: &Result<Row>| row.as_ref().map_or(true, |row| bound.is_none_or(|bound| *row <= bound));
            if let Some(slot) = slot.filter(|_| !rows.peek().is_some_and(belongs)) {
                writer.push_slot(slot)?;
                continue;
            }
            let block = slot.map(|slot| slot.block()).transpose()?;
            let mut old = block.iter().flat_map(|block| block.rows()).peekable();
            while let Some(row) = rows.next_if(belongs).transpose()? {
                while let Some(smaller) = old.next_if(|old| *old < row) {
                    writer.push(smaller)?;
                }
                if previous.replace(row) != Some(row) && old.peek() != Some(&row) {
                    writer.push(row)?;
                    added(row)?;
                }
            }
            old.try_for_each(|row| writer.push(row))?;
        }
        writer.finish()
    }

    pub(crate) fn is_written(&self) -> bool {
        self.slots.iter().all(|slot| slot.extent().is_some())
    }

    /// The same rows with nothing left in memory.
    pub fn written(self: &Arc<Self>) -> Result<Arc<Self>> {
        self.written_unless(&Stop::default())
    }

    pub(crate) fn written_unless(self: &Arc<Self>, stop: &Stop) -> Result<Arc<Self>> {
        if self.is_written() {
            return Ok(Arc::clone(self));
        }
        let mut writer = RunWriter::new(&self.pages);
        self.slots.iter().try_for_each(|slot| stop.check().and_then(|()| writer.push_slot(slot)))?;
        writer.finish()
    }

    /// The bytes of the blocks that are written and have no patch.
    pub fn stored_bytes(&self) -> u64 {
        self.slots.iter().filter_map(|slot| slot.extent()).map(|extent| extent.bytes()).sum()
    }

    /// `None` unless the run is written.
    pub(crate) fn record(&self) -> Option<Vec<SlotRecord>> {
        self.slots.iter().map(|slot| slot.record()).collect()
    }

    pub(crate) fn adopt(pages: &Arc<Pages>, record: Vec<SlotRecord>) -> Arc<Self> {
        Self::new(pages, record.into_iter().map(|slot| Arc::new(Slot::adopt(pages, slot))).collect())
    }
}

#[cfg(test)]
mod tests;
