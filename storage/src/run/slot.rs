//! One block of a run, with the changes made to it since it was written.

use std::sync::Arc;

use super::block::{Block, GraphColumn};
use super::codec::{decode_block, encode_block};
use super::patch::{BaseBlock, PATCH_ROWS, RowChange, combine_patch, even_blocks, for_each_patched_row};
use super::row::{BLOCK_ROWS, Row};
use crate::cache::block_cache::CacheHandle;
use crate::error::{Error, Result};
use crate::pages::address::ExtentAddress;
use crate::pages::page_store::{Extent, PageStore};
use crate::term::id::TermId;

/// A position in a run: an immutable block, its bounds, and a patch of the changes since.
pub(super) struct RunSlot {
    /// Bounds on the rows. A removal leaves them wider than they need be.
    pub first: Row,
    pub last: Row,
    pub rows: u32,
    /// The graph of every row, if they are known to share one.
    pub graph: Option<TermId>,
    base: BaseBlock<Block>,
    /// Sorted. It inserts only rows that the base lacks, and removes only rows that the base has.
    patch: Vec<RowChange>,
    /// The cache entry of the base and the patch combined.
    cache_handle: CacheHandle,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct SlotRecord {
    first: Row,
    last: Row,
    rows: u32,
    graph: Option<TermId>,
    address: ExtentAddress,
}

impl RunSlot {
    /// `rows` are sorted and not empty.
    fn over(pages: &PageStore, rows: &[Row], base: BaseBlock<Block>) -> Self {
        let first = rows[0];
        let last = rows[rows.len() - 1];
        let graph = rows.iter().all(|row| row.graph == first.graph).then_some(first.graph);
        Self {
            first,
            last,
            rows: rows.len() as u32,
            graph,
            base,
            patch: Vec::new(),
            cache_handle: pages.cache.new_handle(),
        }
    }

    pub(super) fn write(pages: &Arc<PageStore>, rows: &[Row]) -> Result<Self> {
        Ok(Self::over(pages, rows, BaseBlock::Stored(pages.write(&encode_block(rows)?)?)))
    }

    /// A slot with no rows, about to receive `row`.
    pub(super) fn blank(pages: &PageStore, row: Row) -> Self {
        Self { rows: 0, ..Self::over(pages, &[row], BaseBlock::Resident(Arc::default())) }
    }

    /// Identifies this slot's content. A newer slot has a larger one.
    pub(super) fn cache_id(&self) -> u64 {
        self.cache_handle.number()
    }

    /// The extent that holds exactly this slot's rows.
    pub(super) fn extent(&self) -> Option<&Extent> {
        match &self.base {
            BaseBlock::Stored(extent) if self.patch.is_empty() => Some(extent),
            _ => None,
        }
    }

    fn base(&self) -> Result<Arc<Block>> {
        self.base.block(decode_block)
    }

    /// The rows with the patch applied. The first reader merges the two into the cache.
    pub(super) fn block(&self) -> Result<Arc<Block>> {
        if self.patch.is_empty() {
            return self.base();
        }
        self.cache_handle.get_or_load(|| Ok(Block::from_rows(&patched(&*self.base()?, &self.patch))))
    }

    /// The rows as they are on disk and not in the cache, with the patch, and the bytes read.
    pub(super) fn reread(&self) -> Result<(Vec<Row>, u64)> {
        let BaseBlock::Stored(extent) = &self.base else { return Ok((self.block()?.rows().collect(), 0)) };
        let block = decode_block(&extent.read()?).ok_or_else(|| Error::damaged("a block is malformed"))?;
        Ok((patched(&block, &self.patch), extent.bytes()))
    }

    /// Whether a row with `key` passes `test`. It looks at the patch and the base apart, and in no order.
    pub(super) fn any(&self, key: TermId, test: &mut impl FnMut(Row) -> Result<bool>) -> Result<bool> {
        let patch = &self.patch[self.patch.partition_point(|change| change.row.key < key)..];
        let patch = &patch[..patch.partition_point(|change| change.row.key == key)];
        let base = self.base()?;
        let kept = base.rows_of(key).map(|index| base.row(key, index));
        // A row of the base that the patch names has been removed.
        let kept = kept.filter(|row| patch.binary_search_by_key(row, |change| change.row).is_err());
        for row in patch.iter().filter(|change| change.present).map(|change| change.row).chain(kept) {
            if test(row)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn each_of_pair(&self, key: TermId, value: TermId, visit: &mut impl FnMut(Row)) -> Result<()> {
        let pair = |change: &RowChange| (change.row.key, change.row.value);
        let patch = &self.patch[self.patch.partition_point(|change| pair(change) < (key, value))..];
        let patch = &patch[..patch.partition_point(|change| pair(change) == (key, value))];
        let base = self.base()?;
        let kept = base.rows_of_pair(key, value).map(|index| base.row(key, index));
        let kept = kept.filter(|row| patch.binary_search_by_key(row, |change| change.row).is_err());
        patch.iter().filter(|change| change.present).map(|change| change.row).chain(kept).for_each(visit);
        Ok(())
    }

    /// Appends to `slots` what this slot becomes, and to `effective` the changes that made a difference.
    pub(super) fn apply(
        self: &Arc<Self>,
        pages: &PageStore,
        changes: &[RowChange],
        effective: &mut Vec<RowChange>,
        slots: &mut Vec<Arc<Self>>,
    ) -> Result<()> {
        let base = self.base()?;
        let effective_before = effective.len();
        let patch = combine_patch(&self.patch, changes, |row| base.contains(*row), effective);

        let inserted = || patch.iter().filter(|change| change.present).map(|change| change.row);
        // Each entry of the patch that is not an insert is a delete.
        let rows = base.values().len() + 2 * inserted().count() - patch.len();
        if effective.len() == effective_before {
            // Nothing has changed. A blank slot that got no row is left out.
            if rows > 0 {
                slots.push(Arc::clone(self));
            }
        } else if patch.len() > PATCH_ROWS {
            // The patch has grown too long, and becomes new blocks in memory.
            let rows = patched(&base, &patch);
            let resident = |rows| Self::over(pages, rows, BaseBlock::Resident(Arc::new(Block::from_rows(rows))));
            slots.extend(even_blocks(&rows, BLOCK_ROWS).map(|rows| Arc::new(resident(rows))));
        } else if rows > 0 {
            let graph = match base.graphs() {
                GraphColumn::Same(graph) => Some(graph),
                // The base is blank.
                GraphColumn::Each([]) => inserted().next().map(|row| row.graph),
                GraphColumn::Each(_) => None,
            };
            slots.push(Arc::new(Self {
                first: inserted().fold(self.first, Row::min),
                last: inserted().fold(self.last, Row::max),
                rows: rows as u32,
                graph: graph.filter(|graph| inserted().all(|row| row.graph == *graph)),
                base: self.base.clone(),
                cache_handle: pages.cache.new_handle(),
                patch,
            }));
        }
        Ok(())
    }

    /// If both slots patch the same block, appends what this one changes about `old` and returns true.
    pub(super) fn patch_since(&self, old: &Self, changes: &mut Vec<RowChange>) -> bool {
        let shares_base = match (&self.base, &old.base) {
            (BaseBlock::Stored(mine), BaseBlock::Stored(theirs)) => Arc::ptr_eq(mine, theirs),
            (BaseBlock::Resident(mine), BaseBlock::Resident(theirs)) => Arc::ptr_eq(mine, theirs),
            _ => false,
        };
        if shares_base {
            let undo = |change: &RowChange| RowChange { present: !change.present, ..*change };
            let mut earlier = old.patch.iter().peekable();
            for change in &self.patch {
                // An entry that only the old patch has was undone since.
                while let Some(undone) = earlier.next_if(|old| old.row < change.row) {
                    changes.push(undo(undone));
                }
                if earlier.next_if_eq(&change).is_none() {
                    changes.push(*change);
                }
            }
            changes.extend(earlier.map(undo));
        }
        shares_base
    }

    pub(super) fn to_record(&self) -> Option<SlotRecord> {
        let Self { first, last, rows, graph, .. } = *self;
        Some(SlotRecord { first, last, rows, graph, address: self.extent()?.address()? })
    }

    pub(super) fn from_record(pages: &Arc<PageStore>, record: SlotRecord) -> Self {
        let SlotRecord { first, last, rows, graph, address } = record;
        let base = BaseBlock::Stored(pages.open_extent(address));
        Self { first, last, rows, graph, base, patch: Vec::new(), cache_handle: pages.cache.new_handle() }
    }
}

fn patched(base: &Block, patch: &[RowChange]) -> Vec<Row> {
    let mut rows = Vec::with_capacity(base.values().len() + patch.len());
    for_each_patched_row(base.rows(), patch.iter().map(|change| change.row), |row| rows.push(row));
    rows
}
