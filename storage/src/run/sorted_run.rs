//! A run: its lookups, its patching, and its writer.

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;
use std::sync::Arc;

use foldhash::quality::FixedState;
use roaring::RoaringTreemap;

use super::block::Block;
use super::patch::{RowChange, even_blocks, route_changes};
use super::row::{BLOCK_ROWS, Row};
use super::slot::{RunSlot, SlotRecord};
use crate::bitmap::id_set::IdSet;
use crate::cache::block_cache::CacheKey;
use crate::cancel::CancelToken;
use crate::error::{Result, require};
use crate::pages::page_store::PageStore;
use crate::term::id::TermId;

/// The bitmap of a key with more blocks than this is cached in parts too.
const SLOTS_PER_PART: usize = 4;

/// Distinct rows of key, value and graph, in that order.
pub struct Run {
    pub(super) pages: Arc<PageStore>,
    pub(super) slots: Vec<Arc<RunSlot>>,
    /// Each slot's upper bound on keys, side by side for searching.
    pub(super) last_keys: Vec<TermId>,
    rows: u64,
    /// The graph of every row, if they are known to share one.
    graph: Option<TermId>,
}

impl Run {
    fn new(pages: &Arc<PageStore>, slots: Vec<Arc<RunSlot>>) -> Arc<Self> {
        let graph = slots.first().map_or(Some(TermId::NONE), |slot| slot.graph);
        let is_one_graph = slots.iter().all(|slot| slot.graph == graph);
        Arc::new(Self {
            pages: Arc::clone(pages),
            last_keys: slots.iter().map(|slot| slot.last.key).collect(),
            rows: slots.iter().map(|slot| u64::from(slot.rows)).sum(),
            graph: if is_one_graph { graph } else { None },
            slots,
        })
    }

    pub(crate) fn empty(pages: &Arc<PageStore>) -> Arc<Self> {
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

    /// The blocks that may hold rows with `key`.
    #[inline]
    pub fn blocks_of(&self, key: TermId) -> Range<usize> {
        let start = self.last_keys.partition_point(|last| *last < key);
        match self.last_keys.get(start) {
            None => start..start,
            Some(last) if *last > key => start..start + 1,
            // The key ends this block, so its rows may go on in the following ones.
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
            // A block that has only this key need not be read.
            let whole = slot.first.key == key && slot.last.key == key;
            Ok(sum + if whole { slot.rows.into() } else { slot.block()?.rows_of(key).len() as u64 })
        })
    }

    /// The attribute index of one key: its values that are in the dictionary.
    pub fn values_of(&self, key: TermId) -> Result<Arc<IdSet>> {
        self.values_in(&self.slots[self.blocks_of(key)], key)
    }

    fn values_in(&self, slots: &[Arc<RunSlot>], key: TermId) -> Result<Arc<IdSet>> {
        // A change to any of these slots gives it a higher cache id than all the others, or removes it.
        let Some(newest) = slots.iter().map(|slot| slot.cache_id()).max() else { return Ok(Arc::default()) };
        // The parts of a list shift as its blocks split, so two of them can have that one in common.
        let mut ids = FixedState::default().build_hasher();
        slots.iter().for_each(|slot| ids.write_u64(slot.cache_id()));
        self.pages.cache.get_or_load(CacheKey { source: newest, variant: [key.bits(), ids.finish()] }, || {
            // A long list is united from cached parts, so that after a write only the changed part is read again.
            if slots.len() > SLOTS_PER_PART {
                let parts = slots.chunks(SLOTS_PER_PART).map(|part| self.values_in(part, key));
                return Ok(IdSet::union(parts.collect::<Result<Vec<_>>>()?.iter().map(Arc::as_ref)));
            }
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

    /// The value of the first row that [`Self::any`] finds for `key`.
    pub fn first_value(&self, key: TermId) -> Result<Option<TermId>> {
        let mut value = None;
        self.any(key, |row| {
            value = Some(row.value);
            Ok(true)
        })?;
        Ok(value)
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
                let is_within_bounds =
                    (slot.first..=slot.last).contains(&row) && slot.graph.is_none_or(|graph| graph == row.graph);
                require(is_within_bounds && previous.replace(row) < Some(row), "a row is out of order")?;
                visit(row)?;
            }
            total += bytes;
        }
        Ok(total)
    }

    /// The run after `changes`, which are sorted and distinct. Those that change nothing are removed from the list.
    pub fn apply(self: &Arc<Self>, changes: &mut Vec<RowChange>) -> Result<Arc<Self>> {
        if changes.is_empty() {
            return Ok(Arc::clone(self));
        }
        // An empty run gets an empty slot to patch.
        let blank = self.slots.is_empty().then(|| Arc::new(RunSlot::blank(&self.pages, changes[0].row)));
        let old = if blank.is_some() { blank.as_slice() } else { &self.slots };
        let mut slots = Vec::with_capacity(old.len());
        let mut effective = Vec::new();
        route_changes(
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
            // A slot takes the new rows up to its bound, and the last takes all the rest.
            let is_last = index + 1 >= self.slots.len();
            let bound = if is_last { None } else { slot.map(|slot| slot.last) };
            // An error belongs wherever it is met, so that it is returned.
            let belongs = |row: &Result<Row>| row.as_ref().map_or(true, |row| bound.is_none_or(|bound| *row <= bound));
            if let Some(slot) = slot
                && !rows.peek().is_some_and(belongs)
            {
                writer.push_slot(slot)?;
                continue;
            }
            let block = slot.map(|slot| slot.block()).transpose()?;
            let mut old = block.iter().flat_map(|block| block.rows()).peekable();
            while let Some(row) = rows.next_if(belongs).transpose()? {
                while let Some(smaller) = old.next_if(|old| *old < row) {
                    writer.push(smaller)?;
                }
                // The input may repeat a row, or have one that the run has already.
                if previous.replace(row) != Some(row) && old.peek() != Some(&row) {
                    writer.push(row)?;
                    added(row)?;
                }
            }
            old.try_for_each(|row| writer.push(row))?;
        }
        writer.finish()
    }

    /// Whether nothing of it is left in memory.
    pub(crate) fn is_written(&self) -> bool {
        self.slots.iter().all(|slot| slot.extent().is_some())
    }

    /// The same rows with nothing left in memory.
    pub fn written(self: &Arc<Self>) -> Result<Arc<Self>> {
        self.written_unless(&CancelToken::default())
    }

    pub(crate) fn written_unless(self: &Arc<Self>, cancel: &CancelToken) -> Result<Arc<Self>> {
        if self.is_written() {
            return Ok(Arc::clone(self));
        }
        let mut writer = RunWriter::new(&self.pages);
        self.slots.iter().try_for_each(|slot| cancel.check().and_then(|()| writer.push_slot(slot)))?;
        writer.finish()
    }

    /// The bytes of the blocks that are written and have no patch.
    pub fn stored_bytes(&self) -> u64 {
        self.slots.iter().filter_map(|slot| slot.extent()).map(|extent| extent.bytes()).sum()
    }

    /// `None` unless the run is written.
    pub(crate) fn to_record(&self) -> Option<Vec<SlotRecord>> {
        self.slots.iter().map(|slot| slot.to_record()).collect()
    }

    pub(crate) fn from_record(pages: &Arc<PageStore>, record: Vec<SlotRecord>) -> Arc<Self> {
        Self::new(pages, record.into_iter().map(|slot| Arc::new(RunSlot::from_record(pages, slot))).collect())
    }
}

/// Writes sorted rows to pages as a [`Run`]. [`crate::Snapshot::run_writer`] makes one.
pub struct RunWriter {
    pages: Arc<PageStore>,
    slots: Vec<Arc<RunSlot>>,
    pending: Vec<Row>,
}

impl RunWriter {
    pub(crate) fn new(pages: &Arc<PageStore>) -> Self {
        Self { pages: Arc::clone(pages), slots: Vec::new(), pending: Vec::new() }
    }

    /// Adds a row, which must be greater than the one before.
    #[inline]
    pub fn push(&mut self, row: Row) -> Result<()> {
        self.pending.push(row);
        // A block's worth is held back, so that the last block is never a sliver.
        if self.pending.len() == 2 * BLOCK_ROWS {
            self.slots.push(Arc::new(RunSlot::write(&self.pages, &self.pending[..BLOCK_ROWS])?));
            self.pending.drain(..BLOCK_ROWS);
        }
        Ok(())
    }

    /// Keeps a written slot as it is, unless a few pending rows would be stranded in front of it.
    fn push_slot(&mut self, slot: &Arc<RunSlot>) -> Result<()> {
        if slot.extent().is_none() || (1..BLOCK_ROWS / 4).contains(&self.pending.len()) {
            return slot.block()?.rows().try_for_each(|row| self.push(row));
        }
        self.flush()?;
        self.slots.push(Arc::clone(slot));
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        for rows in even_blocks(&self.pending, BLOCK_ROWS) {
            self.slots.push(Arc::new(RunSlot::write(&self.pages, rows)?));
        }
        self.pending.clear();
        Ok(())
    }

    /// Writes the last rows.
    pub fn finish(mut self) -> Result<Arc<Run>> {
        self.flush()?;
        Ok(Run::new(&self.pages, self.slots))
    }
}
