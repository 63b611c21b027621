//! A block of wide rows: row by row in memory, and column by column on disk.

use std::ops::Range;

use rkyv::util::AlignedVec;

use crate::cache::block_cache::MemorySize;
use crate::error::Result;
use crate::record::archive;
use crate::run::column::PackedColumn;
use crate::run::patch::even_block_rows;
use crate::run::row::BLOCK_ROWS;
use crate::term::id::TermId;

/// Blocks of wider rows have fewer of them, so that a lookup decodes about as much at any width.
const BLOCK_IDS: usize = 3 * BLOCK_ROWS;

/// Consecutive rows of a [`crate::WideTable`].
pub struct WideBlock {
    width: usize,
    ids: Box<[TermId]>,
}

#[derive(rkyv::Archive, rkyv::Serialize)]
struct StoredWideBlock {
    columns: Vec<PackedColumn>,
}

impl WideBlock {
    /// `ids` are sorted rows of `width`, one after another.
    pub(super) fn new(width: usize, ids: impl Into<Box<[TermId]>>) -> Self {
        Self { width, ids: ids.into() }
    }

    /// How many rows there are.
    #[inline]
    pub fn row_count(&self) -> usize {
        self.ids.len() / self.width
    }

    /// The row at `index`, which is below [`Self::row_count`].
    #[inline]
    pub fn row(&self, index: usize) -> &[TermId] {
        &self.ids[index * self.width..][..self.width]
    }

    /// Every row, in order.
    #[inline]
    pub fn rows(&self) -> std::slice::ChunksExact<'_, TermId> {
        self.ids.chunks_exact(self.width)
    }

    /// The indexes of the rows that start with `prefix`.
    pub fn rows_of(&self, prefix: &[TermId]) -> Range<usize> {
        // A slice sorts before the longer ones that start with it.
        let start = self.partition_point(0, |row| row < prefix);
        start..self.partition_point(start, |row| row.starts_with(prefix))
    }

    pub(super) fn contains(&self, row: &[TermId]) -> bool {
        let index = self.partition_point(0, |other| other < row);
        index < self.row_count() && self.row(index) == row
    }

    /// A binary search for the first row from `start` on that fails `is_before`.
    fn partition_point(&self, mut start: usize, is_before: impl Fn(&[TermId]) -> bool) -> usize {
        let mut end = self.row_count();
        while start < end {
            let middle = start.midpoint(end);
            if is_before(self.row(middle)) {
                start = middle + 1;
            } else {
                end = middle;
            }
        }
        start
    }
}

impl MemorySize for WideBlock {
    fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&*self.ids)
    }
}

/// The most rows that are written as one block.
pub(super) fn max_block_rows(width: usize) -> usize {
    (BLOCK_IDS / width).clamp(1, BLOCK_ROWS)
}

/// Cuts the ids of whole rows into blocks of about equal size.
pub(super) fn even_wide_blocks(width: usize, ids: &[TermId]) -> std::slice::Chunks<'_, TermId> {
    ids.chunks(width * even_block_rows(ids.len() / width, max_block_rows(width)))
}

/// `ids` are at most [`max_block_rows`] rows.
pub(super) fn encode_wide_block(width: usize, ids: &[TermId]) -> Result<AlignedVec> {
    let pack =
        |column: usize| PackedColumn::pack(&Vec::from_iter(ids.chunks_exact(width).map(|row| row[column].bits())));
    archive(&StoredWideBlock { columns: (0..width).map(pack).collect() })
}

/// `bytes` are aligned for rkyv. Returns `None` if they are not a block of `width`.
pub(super) fn decode_wide_block(width: usize, bytes: &[u8]) -> Option<WideBlock> {
    let stored = rkyv::access::<ArchivedStoredWideBlock, rkyv::rancor::Failure>(bytes).ok()?;
    let columns: Vec<Vec<u64>> = stored.columns.iter().map(|column| column.unpack()).collect::<Option<_>>()?;
    let rows = columns.first()?.len();
    if columns.len() != width || columns.iter().any(|column| column.len() != rows) {
        return None;
    }
    let mut ids = Vec::with_capacity(rows * width);
    for row in 0..rows {
        ids.extend(columns.iter().map(|column| TermId::from_bits(column[row])));
    }
    Some(WideBlock::new(width, ids))
}
