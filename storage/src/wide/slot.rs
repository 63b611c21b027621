//! One block of a wide table, with the changes made to it since it was written.

use std::sync::Arc;

use super::block::{WideBlock, decode_wide_block, encode_wide_block, even_wide_blocks};
use crate::cache::block_cache::{CacheHandle, MemorySize};
use crate::error::{Error, Result, require};
use crate::pages::address::ExtentAddress;
use crate::pages::page_store::{Extent, PageStore};
use crate::run::patch::{BaseBlock, PATCH_ROWS, RowChange, combine_patch, for_each_patched_row};
use crate::term::id::TermId;

/// A wide row to insert or to remove. The row is shared, since each version of a table copies the patches it touches.
pub type WideChange = RowChange<Arc<[TermId]>>;

pub(super) struct WideSlot {
    /// Bounds on the rows. A removal leaves them wider than they need be.
    pub first: Arc<[TermId]>,
    pub last: Arc<[TermId]>,
    pub rows: u32,
    base: BaseBlock<WideBlock>,
    patch: Vec<WideChange>,
    /// The cache entry of the base and the patch combined.
    cache_handle: CacheHandle,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct WideSlotRecord {
    first: Vec<TermId>,
    last: Vec<TermId>,
    rows: u32,
    address: ExtentAddress,
}

impl WideSlot {
    /// `ids` are sorted rows, and at least one.
    fn over(pages: &PageStore, width: usize, ids: &[TermId], base: BaseBlock<WideBlock>) -> Self {
        Self {
            first: ids[..width].into(),
            last: ids[ids.len() - width..].into(),
            rows: (ids.len() / width) as u32,
            base,
            patch: Vec::new(),
            cache_handle: pages.cache.new_handle(),
        }
    }

    pub(super) fn write(pages: &Arc<PageStore>, width: usize, ids: &[TermId]) -> Result<Self> {
        let extent = pages.write(&encode_wide_block(width, ids)?)?;
        Ok(Self::over(pages, width, ids, BaseBlock::Stored(extent)))
    }

    /// A slot with no rows, about to receive `row`.
    pub(super) fn blank(pages: &PageStore, row: &[TermId]) -> Self {
        let base = BaseBlock::Resident(Arc::new(WideBlock::new(row.len(), [])));
        Self { rows: 0, ..Self::over(pages, row.len(), row, base) }
    }

    fn width(&self) -> usize {
        self.first.len()
    }

    /// The extent that holds exactly this slot's rows.
    pub(super) fn extent(&self) -> Option<&Extent> {
        match &self.base {
            BaseBlock::Stored(extent) if self.patch.is_empty() => Some(extent),
            _ => None,
        }
    }

    /// The size of the base, on disk or in memory, and of the patch.
    pub(super) fn bytes(&self) -> u64 {
        let base = match &self.base {
            BaseBlock::Stored(extent) => extent.bytes(),
            BaseBlock::Resident(block) => block.bytes() as u64,
        };
        base + (self.patch.len() * (size_of::<WideChange>() + size_of_val(&*self.first))) as u64
    }

    fn base(&self) -> Result<Arc<WideBlock>> {
        self.base.block(|bytes| decode_wide_block(self.width(), bytes))
    }

    pub(super) fn block(&self) -> Result<Arc<WideBlock>> {
        if self.patch.is_empty() {
            return self.base();
        }
        self.cache_handle.get_or_load(|| Ok(WideBlock::new(self.width(), patched(&*self.base()?, &self.patch))))
    }

    /// Reads the base from disk, past the cache, and checks the rows against the slot. Returns the bytes read.
    pub(super) fn verify(&self) -> Result<u64> {
        let BaseBlock::Stored(extent) = &self.base else { return Ok(0) };
        let base =
            decode_wide_block(self.width(), &extent.read()?).ok_or_else(|| Error::damaged("a block is malformed"))?;
        let block = WideBlock::new(self.width(), patched(&base, &self.patch));
        require(block.row_count() == self.rows as usize, "a block is not of its recorded size")?;
        let is_within_bounds = block.rows().all(|row| *self.first <= *row && *row <= *self.last);
        require(is_within_bounds && block.rows().is_sorted_by(|a, b| a < b), "a row is out of order")?;
        Ok(extent.bytes())
    }

    /// Appends to `slots` what this slot becomes, and to `effective` the changes that made a difference.
    pub(super) fn apply(
        self: &Arc<Self>,
        pages: &PageStore,
        changes: &[WideChange],
        effective: &mut Vec<WideChange>,
        slots: &mut Vec<Arc<Self>>,
    ) -> Result<()> {
        let base = self.base()?;
        let effective_before = effective.len();
        let patch = combine_patch(&self.patch, changes, |row| base.contains(row), effective);
        let inserted = || patch.iter().filter(|change| change.present).map(|change| &change.row);
        let inserts = inserted().count();
        // Each entry of the patch that is not an insert is a delete.
        let rows = base.row_count() + inserts - (patch.len() - inserts);
        if rows == 0 {
            // A table has no empty slot.
            return Ok(());
        }
        if effective.len() == effective_before {
            slots.push(Arc::clone(self));
        } else if patch.len() > PATCH_ROWS {
            // The patch has grown too long, and becomes new blocks in memory.
            let width = self.width();
            for ids in even_wide_blocks(width, &patched(&base, &patch)) {
                let base = BaseBlock::Resident(Arc::new(WideBlock::new(width, ids)));
                slots.push(Arc::new(Self::over(pages, width, ids, base)));
            }
        } else {
            slots.push(Arc::new(Self {
                first: Arc::clone(inserted().fold(&self.first, Ord::min)),
                last: Arc::clone(inserted().fold(&self.last, Ord::max)),
                rows: rows as u32,
                base: self.base.clone(),
                cache_handle: pages.cache.new_handle(),
                patch,
            }));
        }
        Ok(())
    }

    /// `None` unless the slot is written.
    pub(super) fn to_record(&self) -> Option<WideSlotRecord> {
        let address = self.extent()?.address()?;
        Some(WideSlotRecord { first: self.first.to_vec(), last: self.last.to_vec(), rows: self.rows, address })
    }

    pub(super) fn from_record(pages: &Arc<PageStore>, record: WideSlotRecord) -> Self {
        Self {
            first: record.first.into(),
            last: record.last.into(),
            rows: record.rows,
            base: BaseBlock::Stored(pages.open_extent(record.address)),
            patch: Vec::new(),
            cache_handle: pages.cache.new_handle(),
        }
    }
}

/// The ids of the rows of `base` after `patch`.
fn patched(base: &WideBlock, patch: &[WideChange]) -> Vec<TermId> {
    let mut ids = Vec::new();
    for_each_patched_row(base.rows(), patch.iter().map(|change| &*change.row), |row| ids.extend_from_slice(row));
    ids
}
