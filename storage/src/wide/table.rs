//! The wide table, its scan and its writer.

use std::ops::Range;
use std::sync::Arc;

use super::block::{WideBlock, even_wide_blocks, max_block_rows};
use super::slot::{WideChange, WideSlot, WideSlotRecord};
use crate::error::{ErrorKind, Result};
use crate::pages::page_store::PageStore;
use crate::run::patch::route_changes;
use crate::term::id::TermId;

/// Distinct rows of a fixed number of ids, in lexicographic order. It is immutable: a change makes a new table that
/// shares the untouched blocks.
///
/// [`crate::Snapshot::wide_table_writer`] makes one, and [`crate::Derived`] saves it.
pub struct WideTable {
    pages: Arc<PageStore>,
    width: usize,
    slots: Vec<Arc<WideSlot>>,
    rows: u64,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct WideTableRecord {
    width: u64,
    slots: Vec<WideSlotRecord>,
}

impl WideTable {
    fn new(pages: &Arc<PageStore>, width: usize, slots: Vec<Arc<WideSlot>>) -> Arc<Self> {
        let rows = slots.iter().map(|slot| u64::from(slot.rows)).sum();
        Arc::new(Self { pages: Arc::clone(pages), width, slots, rows })
    }

    /// How many ids each row has.
    pub fn width(&self) -> usize {
        self.width
    }

    /// How many rows there are.
    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// The bytes of its blocks on disk, and of whatever is still in memory.
    pub fn bytes(&self) -> u64 {
        self.slots.iter().map(|slot| slot.bytes()).sum()
    }

    /// How many blocks there are.
    pub fn blocks(&self) -> usize {
        self.slots.len()
    }

    /// The block at `index`, which is below [`Self::blocks`].
    pub fn block(&self, index: usize) -> Result<Arc<WideBlock>> {
        self.slots[index].block()
    }

    /// The blocks that may hold rows that start with `prefix`.
    pub fn blocks_of(&self, prefix: &[TermId]) -> Range<usize> {
        let start = self.slots.partition_point(|slot| *slot.last < *prefix);
        let may_hold = |slot: &Arc<WideSlot>| *slot.first < *prefix || slot.first.starts_with(prefix);
        start..start + self.slots[start..].partition_point(may_hold)
    }

    /// How many rows start with `prefix`. It reads at most two blocks.
    pub fn count(&self, prefix: &[TermId]) -> Result<u64> {
        let mut count = 0;
        for slot in &self.slots[self.blocks_of(prefix)] {
            let is_whole = slot.first.starts_with(prefix) && slot.last.starts_with(prefix);
            count += if is_whole { slot.rows.into() } else { slot.block()?.rows_of(prefix).len() as u64 };
        }
        Ok(count)
    }

    /// Reads the rows that start with `prefix`, in order. An empty prefix gives every row.
    pub fn scan(self: &Arc<Self>, prefix: &[TermId]) -> WideScan {
        let blocks = self.blocks_of(prefix);
        WideScan { table: Arc::clone(self), prefix: prefix.into(), blocks, block: None, rows: 0..0 }
    }

    /// The table after `changes`, which stay in memory until [`Self::written`]. Of two changes to one row, the later
    /// wins. Afterwards the list is sorted, and holds only the changes that made a difference.
    pub fn apply(self: &Arc<Self>, changes: &mut Vec<WideChange>) -> Result<Arc<Self>> {
        changes.iter().try_for_each(|change| check_width(self.width, &change.row))?;
        // The sort is stable, so after the reversal each row's last change comes first, and is the one that is kept.
        changes.reverse();
        changes.sort_by(|a, b| a.row.cmp(&b.row));
        changes.dedup_by(|a, b| a.row == b.row);
        let Some(first) = changes.first() else { return Ok(Arc::clone(self)) };

        let blank = self.slots.is_empty().then(|| Arc::new(WideSlot::blank(&self.pages, &first.row)));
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
        Ok(if changes.is_empty() { Arc::clone(self) } else { Self::new(&self.pages, self.width, slots) })
    }

    /// Whether nothing of it is left in memory.
    pub fn is_written(&self) -> bool {
        self.slots.iter().all(|slot| slot.extent().is_some())
    }

    /// The same rows with nothing left in memory. Only the patched blocks are written again.
    pub fn written(self: &Arc<Self>) -> Result<Arc<Self>> {
        if self.is_written() {
            return Ok(Arc::clone(self));
        }
        let mut writer = WideTableWriter::new(&self.pages, self.width)?;
        self.slots.iter().try_for_each(|slot| writer.push_slot(slot))?;
        writer.finish()
    }

    /// Checks every block on disk, and returns the bytes read.
    pub(crate) fn verify(&self) -> Result<u64> {
        self.slots.iter().map(|slot| slot.verify()).sum()
    }

    /// `None` unless the table is written.
    pub(crate) fn to_record(&self) -> Option<WideTableRecord> {
        let slots = self.slots.iter().map(|slot| slot.to_record()).collect::<Option<_>>()?;
        Some(WideTableRecord { width: self.width as u64, slots })
    }

    pub(crate) fn from_record(pages: &Arc<PageStore>, record: WideTableRecord) -> Arc<Self> {
        let slots = record.slots.into_iter().map(|slot| Arc::new(WideSlot::from_record(pages, slot))).collect();
        Self::new(pages, record.width as usize, slots)
    }
}

fn check_width(width: usize, row: &[TermId]) -> Result<()> {
    if row.len() == width {
        return Ok(());
    }
    Err(ErrorKind::InvalidOption(format!("a row of {} ids does not fit a table of width {width}", row.len())).into())
}

/// The rows of a [`WideTable`] with one prefix. It holds one block at a time.
pub struct WideScan {
    table: Arc<WideTable>,
    prefix: Box<[TermId]>,
    /// The blocks that are still to be read.
    blocks: Range<usize>,
    block: Option<Arc<WideBlock>>,
    /// The rows of `block` that are still to be returned.
    rows: Range<usize>,
}

impl WideScan {
    /// The next row, or `None` after the last.
    #[inline]
    pub fn next_row(&mut self) -> Result<Option<&[TermId]>> {
        while self.rows.is_empty() && !self.blocks.is_empty() {
            // A block that fails is not passed over, so a later call cannot leave its rows out in silence.
            let block = self.table.block(self.blocks.start)?;
            self.blocks.start += 1;
            self.rows = block.rows_of(&self.prefix);
            self.block = Some(block);
        }
        Ok(self.block.as_ref().zip(self.rows.next()).map(|(block, index)| block.row(index)))
    }
}

/// Writes sorted rows to pages as a [`WideTable`]. It holds at most two blocks of rows in memory.
pub struct WideTableWriter {
    pages: Arc<PageStore>,
    width: usize,
    slots: Vec<Arc<WideSlot>>,
    /// The ids of the rows that are not yet written. After a `push` it ends in that row.
    pending: Vec<TermId>,
}

impl WideTableWriter {
    pub(crate) fn new(pages: &Arc<PageStore>, width: usize) -> Result<Self> {
        if width == 0 {
            return Err(ErrorKind::InvalidOption("a table needs at least one column".into()).into());
        }
        Ok(Self { pages: Arc::clone(pages), width, slots: Vec::new(), pending: Vec::new() })
    }

    /// Adds a row. One of another width, or one that is not greater than the row before, is refused.
    pub fn push(&mut self, row: &[TermId]) -> Result<()> {
        check_width(self.width, row)?;
        if self.pending.rchunks_exact(self.width).next().is_some_and(|previous| previous >= row) {
            return Err(ErrorKind::InvalidOption("a table's rows must be written in increasing order".into()).into());
        }
        self.pending.extend_from_slice(row);
        // A block's worth is held back, so that the last block is never a sliver.
        let block_ids = max_block_rows(self.width) * self.width;
        if self.pending.len() >= 2 * block_ids {
            self.slots.push(Arc::new(WideSlot::write(&self.pages, self.width, &self.pending[..block_ids])?));
            self.pending.drain(..block_ids);
        }
        Ok(())
    }

    /// Keeps a written slot as it is, unless a few pending rows would be stranded in front of it.
    fn push_slot(&mut self, slot: &Arc<WideSlot>) -> Result<()> {
        let would_strand = (1..max_block_rows(self.width) / 4).contains(&(self.pending.len() / self.width));
        if slot.extent().is_none() || would_strand {
            return slot.block()?.rows().try_for_each(|row| self.push(row));
        }
        self.flush()?;
        self.slots.push(Arc::clone(slot));
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        for ids in even_wide_blocks(self.width, &self.pending) {
            self.slots.push(Arc::new(WideSlot::write(&self.pages, self.width, ids)?));
        }
        self.pending.clear();
        Ok(())
    }

    /// Writes the last rows.
    pub fn finish(mut self) -> Result<Arc<WideTable>> {
        self.flush()?;
        Ok(WideTable::new(&self.pages, self.width, self.slots))
    }
}
