//! One block of a wide table, with the changes made to it since it was written.

use std::sync::Arc;

use super::block::{self, WideBlock};
use crate::cache::{Ticket, Weigh};
use crate::pages::{Address, Extent, Pages};
use crate::run::patch::{self, Base, Change, PATCH_ROWS};
use crate::verify::require;
use crate::{Error, Result, TermId};

/// A wide row to insert or to remove. The row is shared, since each version of a table copies the patches it touches.
pub type WideChange = Change<Arc<[TermId]>>;

pub(super) struct WideSlot {
    /// Bounds on the rows. A removal leaves them wider than they need be.
    pub first: Arc<[TermId]>,
    pub last: Arc<[TermId]>,
    pub rows: u32,
    base: Base<WideBlock>,
    patch: Vec<WideChange>,
    /// The cache entry of the base and the patch combined.
    ticket: Ticket,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct WideSlotRecord {
    first: Vec<TermId>,
    last: Vec<TermId>,
    rows: u32,
    address: Address,
}

impl WideSlot {
    /// `ids` are sorted rows, and at least one.
    fn over(pages: &Pages, width: usize, ids: &[TermId], base: Base<WideBlock>) -> Self {
        Self {
            first: ids[..width].into(),
            last: ids[ids.len() - width..].into(),
            rows: (ids.len() / width) as u32,
            base,
            patch: Vec::new(),
            ticket: pages.cache.ticket(),
        }
    }

    pub(super) fn write(pages: &Arc<Pages>, width: usize, ids: &[TermId]) -> Result<Self> {
        let extent = pages.write(&block::encode(width, ids)?)?;
        Ok(Self::over(pages, width, ids, Base::Stored(extent)))
    }

    /// A slot with no rows, about to receive `row`.
    pub(super) fn blank(pages: &Pages, row: &[TermId]) -> Self {
        let base = Base::Resident(Arc::new(WideBlock::new(row.len(), [])));
        Self { rows: 0, ..Self::over(pages, row.len(), row, base) }
    }

    fn width(&self) -> usize {
        self.first.len()
    }

    /// The extent that holds exactly this slot's rows.
    pub(super) fn extent(&self) -> Option<&Extent> {
        match &self.base {
            Base::Stored(extent) if self.patch.is_empty() => Some(extent),
            _ => None,
        }
    }

    /// The size of the base, on disk or in memory, and of the patch.
    pub(super) fn bytes(&self) -> u64 {
        let base = match &self.base {
            Base::Stored(extent) => extent.bytes(),
            Base::Resident(block) => block.bytes() as u64,
        };
        base + (self.patch.len() * (size_of::<WideChange>() + size_of_val(&*self.first))) as u64
    }

    fn base(&self) -> Result<Arc<WideBlock>> {
        self.base.block(|bytes| block::decode(self.width(), bytes))
    }

    pub(super) fn block(&self) -> Result<Arc<WideBlock>> {
        if self.patch.is_empty() {
            return self.base();
        }
        self.ticket.get_or_load(|| Ok(WideBlock::new(self.width(), patched(&*self.base()?, &self.patch))))
    }

    /// Reads the base from disk, past the cache, and checks the rows against the slot. Returns the bytes read.
    pub(super) fn verify(&self) -> Result<u64> {
        let Base::Stored(extent) = &self.base else { return Ok(0) };
        let base =
            block::decode(self.width(), &extent.read()?).ok_or_else(|| Error::damaged("a block is malformed"))?;
        let block = WideBlock::new(self.width(), patched(&base, &self.patch));
        require(block.row_count() == self.rows as usize, "a block is not of its recorded size")?;
        let is_within_bounds = block.rows().all(|row| *self.first <= *row && *row <= *self.last);
        require(is_within_bounds && block.rows().is_sorted_by(|a, b| a < b), "a row is out of order")?;
        Ok(extent.bytes())
    }

    /// Appends to `slots` what this slot becomes, and to `effective` the changes that made a difference.
    pub(super) fn apply(
        self: &Arc<Self>,
        pages: &Pages,
        changes: &[WideChange],
        effective: &mut Vec<WideChange>,
        slots: &mut Vec<Arc<Self>>,
    ) -> Result<()> {
        let base = self.base()?;
        let effective_before = effective.len();
        let patch = patch::combine(&self.patch, changes, |row| base.contains(row), effective);
        let inserted = || patch.iter().filter(|change| change.present).map(|change| &change.row);
        let inserts = inserted().count();
        let rows = base.row_count() + inserts - (patch.len() - inserts);
        if rows == 0 {
            // A table has no empty slot.
            return Ok(());
        }
        if effective.len() == effective_before {
            slots.push(Arc::clone(self));
        } else if patch.len() > PATCH_ROWS {
            let width = self.width();
            for ids in block::even_blocks(width, &patched(&base, &patch)) {
                let base = Base::Resident(Arc::new(WideBlock::new(width, ids)));
                slots.push(Arc::new(Self::over(pages, width, ids, base)));
            }
        } else {
            slots.push(Arc::new(Self {
                first: Arc::clone(inserted().fold(&self.first, Ord::min)),
                last: Arc::clone(inserted().fold(&self.last, Ord::max)),
                rows: rows as u32,
                base: self.base.clone(),
                ticket: pages.cache.ticket(),
                patch,
            }));
        }
        Ok(())
    }

    /// `None` unless the slot is written.
    pub(super) fn record(&self) -> Option<WideSlotRecord> {
        let address = self.extent()?.address()?;
        Some(WideSlotRecord { first: self.first.to_vec(), last: self.last.to_vec(), rows: self.rows, address })
    }

    pub(super) fn adopt(pages: &Arc<Pages>, record: WideSlotRecord) -> Self {
        Self {
            first: record.first.into(),
            last: record.last.into(),
            rows: record.rows,
            base: Base::Stored(pages.adopt(record.address)),
            patch: Vec::new(),
            ticket: pages.cache.ticket(),
        }
    }
}

/// The ids of the rows of `base` after `patch`.
fn patched(base: &WideBlock, patch: &[WideChange]) -> Vec<TermId> {
    let mut ids = Vec::new();
    patch::for_each_row(base.rows(), patch.iter().map(|change| &*change.row), |row| ids.extend_from_slice(row));
    ids
}
