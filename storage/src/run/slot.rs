//! One block of a run, with the changes made to it since it was written.

use std::sync::Arc;

use super::patch::{self, Base, Change, PATCH_ROWS, even_blocks};
use super::{BLOCK_ROWS, Block, Graphs, Row, codec};
use crate::cache::Ticket;
use crate::pages::{Address, Extent, Pages};
use crate::{Error, Result, TermId};

pub(super) struct Slot {
    /// Bounds on the rows. A removal leaves them wider than they need be.
    pub first: Row,
    pub last: Row,
    pub rows: u32,
    /// The graph of every row, if they are known to share one.
    pub graph: Option<TermId>,
    base: Base<Block>,
    /// Sorted. It inserts only rows that the base lacks, and removes only rows that the base has.
    patch: Vec<Change>,
    ticket: Ticket,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct SlotRecord {
    first: Row,
    last: Row,
    rows: u32,
    graph: Option<TermId>,
    address: Address,
}

impl Slot {
    /// `rows` are sorted and not empty.
    fn over(pages: &Pages, rows: &[Row], base: Base<Block>) -> Self {
        let first = rows[0];
        let last = rows[rows.len() - 1];
        let graph = rows.iter().all(|row| row.graph == first.graph).then_some(first.graph);
        Self { first, last, rows: rows.len() as u32, graph, base, patch: Vec::new(), ticket: pages.cache.ticket() }
    }

    pub(super) fn write(pages: &Arc<Pages>, rows: &[Row]) -> Result<Self> {
        Ok(Self::over(pages, rows, Base::Stored(pages.write(&codec::encode(rows)?)?)))
    }

    /// A slot with no rows, about to receive `row`.
    pub(super) fn blank(pages: &Pages, row: Row) -> Self {
        Self { rows: 0, ..Self::over(pages, &[row], Base::Resident(Arc::default())) }
    }

    /// Identifies this slot's content. A newer slot has a larger stamp.
    pub(super) fn stamp(&self) -> u64 {
        self.ticket.number()
    }

    /// The extent that holds exactly this slot's rows.
    pub(super) fn extent(&self) -> Option<&Extent> {
        match &self.base {
            Base::Stored(extent) if self.patch.is_empty() => Some(extent),
            _ => None,
        }
    }

    fn base(&self) -> Result<Arc<Block>> {
        self.base.block(codec::decode)
    }

    pub(super) fn block(&self) -> Result<Arc<Block>> {
        if self.patch.is_empty() {
            return self.base();
        }
        self.ticket.get_or_load(|| Ok(Block::from_rows(&patched(&*self.base()?, &self.patch))))
    }

    /// The rows as they are on disk and not in the cache, with the patch, and the bytes read.
    pub(super) fn reread(&self) -> Result<(Vec<Row>, u64)> {
        let Base::Stored(extent) = &self.base else { return Ok((self.block()?.rows().collect(), 0)) };
        let block = codec::decode(&extent.read()?).ok_or_else(|| Error::damaged("a block is malformed"))?;
        Ok((patched(&block, &self.patch), extent.bytes()))
    }

    pub(super) fn any(&self, key: TermId, test: &mut impl FnMut(Row) -> Result<bool>) -> Result<bool> {
        let patch = &self.patch[self.patch.partition_point(|change| change.row.key < key)..];
        let patch = &patch[..patch.partition_point(|change| change.row.key == key)];
        let base = self.base()?;
        let kept = base.rows_of(key).map(|index| base.row(key, index));
        let kept = kept.filter(|row| patch.binary_search_by_key(row, |change| change.row).is_err());
        for row in patch.iter().filter(|change| change.present).map(|change| change.row).chain(kept) {
            if test(row)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(super) fn each_of_pair(&self, key: TermId, value: TermId, visit: &mut impl FnMut(Row)) -> Result<()> {
        let pair = |change: &Change| (change.row.key, change.row.value);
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
        pages: &Pages,
        changes: &[Change],
        effective: &mut Vec<Change>,
        slots: &mut Vec<Arc<Self>>,
    ) -> Result<()> {
        let base = self.base()?;
        let unchanged = effective.len();
        let patch = patch::combine(&self.patch, changes, |row| base.contains(*row), effective);

        let inserted = || patch.iter().filter(|change| change.present).map(|change| change.row);
        let rows = base.values().len() + 2 * inserted().count() - patch.len();
        if effective.len() == unchanged {
            slots.extend((rows > 0).then(|| Arc::clone(self)));
        } else if patch.len() > PATCH_ROWS {
            let rows = patched(&base, &patch);
            let resident = |rows| Self::over(pages, rows, Base::Resident(Arc::new(Block::from_rows(rows))));
            slots.extend(even_blocks(&rows, BLOCK_ROWS).map(|rows| Arc::new(resident(rows))));
        } else if rows > 0 {
            let graph = match base.graphs() {
                Graphs::Same(graph) => Some(graph),
                Graphs::Each([]) => inserted().next().map(|row| row.graph),
                Graphs::Each(_) => None,
            };
            slots.push(Arc::new(Self {
                first: inserted().fold(self.first, Row::min),
                last: inserted().fold(self.last, Row::max),
                rows: rows as u32,
                graph: graph.filter(|graph| inserted().all(|row| row.graph == *graph)),
                base: self.base.clone(),
                ticket: pages.cache.ticket(),
                patch,
            }));
        }
        Ok(())
    }

    /// If both slots patch the same block, appends what this one changes about `old` and returns true.
    pub(super) fn patch_since(&self, old: &Self, changes: &mut Vec<Change>) -> bool {
        let shares_base = match (&self.base, &old.base) {
            (Base::Stored(mine), Base::Stored(theirs)) => Arc::ptr_eq(mine, theirs),
            (Base::Resident(mine), Base::Resident(theirs)) => Arc::ptr_eq(mine, theirs),
            _ => false,
        };
        if shares_base {
            let undo = |change: &Change| Change { present: !change.present, ..*change };
            let mut earlier = old.patch.iter().peekable();
            for change in &self.patch {
                changes.extend(std::iter::from_fn(|| earlier.next_if(|old| old.row < change.row)).map(undo));
                changes.extend(earlier.next_if_eq(&change).is_none().then_some(change));
            }
            changes.extend(earlier.map(undo));
        }
        shares_base
    }

    pub(super) fn record(&self) -> Option<SlotRecord> {
        let Self { first, last, rows, graph, .. } = *self;
        Some(SlotRecord { first, last, rows, graph, address: self.extent()?.address()? })
    }

    pub(super) fn adopt(pages: &Arc<Pages>, record: SlotRecord) -> Self {
        let SlotRecord { first, last, rows, graph, address } = record;
        let base = Base::Stored(pages.adopt(address));
        Self { first, last, rows, graph, base, patch: Vec::new(), ticket: pages.cache.ticket() }
    }
}

fn patched(base: &Block, patch: &[Change]) -> Vec<Row> {
    let mut rows = Vec::with_capacity(base.values().len() + patch.len());
    patch::for_each_row(base.rows(), patch.iter().map(|change| change.row), |row| rows.push(row));
    rows
}
