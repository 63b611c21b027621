//! The vertical partition of one predicate.

use std::sync::Arc;

use roaring::RoaringTreemap;

use super::side::Side;
use crate::bitmap::id_set::IdSet;
use crate::bitmap::stored_set::{SetRecord, StoredSet};
use crate::cancel::CancelToken;
use crate::error::Result;
use crate::pages::page_store::PageStore;
use crate::run::patch::RowChange;
use crate::run::row::Row;
use crate::run::slot::SlotRecord;
use crate::run::sorted_run::Run;
use crate::term::id::TermId;
use crate::version::Version;

/// The quads of one predicate, sorted by subject and by object, with the attribute index of each side.
#[derive(Clone)]
pub struct Table {
    pub(crate) indexes: [SideIndex; 2],
    pub(crate) changed: Version,
}

/// A table's rows in the order of one side, and the set of that side's terms.
#[derive(Clone)]
pub(crate) struct SideIndex {
    pub run: Arc<Run>,
    /// The run's keys that are in the dictionary.
    pub keys: StoredSet,
    /// About how many distinct keys are inline literals. Only estimates use it.
    inline_keys: u64,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct TableRecord {
    indexes: [SideIndexRecord; 2],
    changed: Version,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct SideIndexRecord {
    run: Vec<SlotRecord>,
    keys: SetRecord,
    inline_keys: u64,
}

impl SideIndex {
    /// Applies sorted changes, keeping the effective ones. Returns the keys that appeared (`true`) or vanished.
    pub(crate) fn apply(&mut self, pages: &PageStore, changes: &mut Vec<RowChange>) -> Result<Vec<(TermId, bool)>> {
        let after = self.run.apply(changes)?;
        let mut keys = Vec::new();
        for group in changes.chunk_by(|a, b| a.row.key == b.row.key) {
            let key = group[0].row.key;
            // Only effective changes are left. A removal proves that the key was there, and an insert that it is.
            let was_there = group.iter().any(|change| !change.present) || self.run.any(key, |_| Ok(true))?;
            let is_there = group.iter().any(|change| change.present) || after.any(key, |_| Ok(true))?;
            if was_there != is_there {
                keys.push((key, is_there));
            }
        }
        // Dictionary ids sort before inline ones.
        let (in_dictionary, inline) = keys.split_at(keys.partition_point(|(key, _)| key.is_in_dictionary()));
        self.keys.apply(pages, in_dictionary);
        for (_, appeared) in inline {
            self.inline_keys = if *appeared { self.inline_keys + 1 } else { self.inline_keys.saturating_sub(1) };
        }
        self.run = after;
        Ok(keys)
    }

    /// Adds sorted rows through new blocks. `added` sees each new row, and whether it is the first new one of its key.
    pub(crate) fn merge(
        &self,
        pages: &Arc<PageStore>,
        rows: impl Iterator<Item = Result<Row>>,
        mut added: impl FnMut(Row, bool) -> Result<()>,
    ) -> Result<Self> {
        let mut keys = RoaringTreemap::new();
        let mut inline_keys = self.inline_keys;
        let mut previous = TermId::NONE;
        let run = self.run.merge(rows, |row| {
            let first = std::mem::replace(&mut previous, row.key) != row.key;
            if first && row.key.is_in_dictionary() {
                _ = keys.try_push(row.key.bits());
            } else if first {
                inline_keys += 1;
            }
            added(row, first)
        })?;
        keys |= self.keys.get()?.bitmap();
        Ok(Self { run, keys: StoredSet::write(pages, keys)?, inline_keys })
    }
}

impl Table {
    pub(crate) fn empty(pages: &Arc<PageStore>) -> Self {
        let index = SideIndex { run: Run::empty(pages), keys: StoredSet::default(), inline_keys: 0 };
        Self { indexes: [index.clone(), index], changed: Version::default() }
    }

    /// How many quads there are.
    pub fn rows(&self) -> u64 {
        self.indexes[0].run.rows()
    }

    /// The version that last changed the rows.
    pub fn changed(&self) -> Version {
        self.changed
    }

    /// The rows with `side` as their key and the other side as their value.
    pub fn by(&self, side: Side) -> &Arc<Run> {
        &self.indexes[side as usize].run
    }

    /// The attribute index of a side: its terms, in any graph, other than inline literals.
    pub fn terms(&self, side: Side) -> Result<Arc<IdSet>> {
        self.indexes[side as usize].keys.get()
    }

    /// Whether [`Self::terms`] is known to leave nothing out.
    pub fn is_fully_indexed(&self, side: Side) -> bool {
        // Inline literals sort last, so the last key tells whether there are any.
        self.by(side).last_key().is_in_dictionary()
    }

    /// How many distinct terms a side has. It is exact if the side is fully indexed.
    pub fn distinct(&self, side: Side) -> u64 {
        let index = &self.indexes[side as usize];
        let inline = if self.is_fully_indexed(side) { 0 } else { index.inline_keys.max(1) };
        (index.keys.len() + inline).min(self.rows())
    }

    /// Whether each term on a side is known to have just one row.
    pub fn is_unique(&self, side: Side) -> bool {
        self.indexes[side as usize].keys.len() == self.rows()
    }

    /// The bytes of its written blocks and bitmaps.
    pub fn stored_bytes(&self) -> u64 {
        self.indexes.iter().map(|index| index.run.stored_bytes() + index.keys.stored_bytes()).sum()
    }

    pub(crate) fn is_written(&self) -> bool {
        self.indexes.iter().all(|index| index.run.is_written() && index.keys.is_written())
    }

    pub(crate) fn written(&self, pages: &Arc<PageStore>, cancel: &CancelToken) -> Result<Self> {
        let mut table = self.clone();
        for index in &mut table.indexes {
            index.run = index.run.written_unless(cancel)?;
            index.keys = index.keys.written(pages)?;
        }
        Ok(table)
    }

    /// `None` unless the table is written.
    pub(crate) fn to_record(&self) -> Option<TableRecord> {
        let record = |index: &SideIndex| {
            Some(SideIndexRecord {
                run: index.run.to_record()?,
                keys: index.keys.to_record()?,
                inline_keys: index.inline_keys,
            })
        };
        Some(TableRecord { indexes: [record(&self.indexes[0])?, record(&self.indexes[1])?], changed: self.changed })
    }

    pub(crate) fn from_record(pages: &Arc<PageStore>, record: TableRecord) -> Self {
        let index = |SideIndexRecord { run, keys, inline_keys }| SideIndex {
            run: Run::from_record(pages, run),
            keys: StoredSet::from_record(pages, keys),
            inline_keys,
        };
        Self { indexes: record.indexes.map(index), changed: record.changed }
    }
}
