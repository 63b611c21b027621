//! The vertical partition of one predicate.

use std::sync::Arc;

use roaring::RoaringTreemap;

use crate::pages::Pages;
use crate::run::{Change, Row, Run, SlotRecord};
use crate::stored_set::{SetRecord, StoredSet};
use crate::{IdSet, Result, Stop, TermId, Version};

/// One end of a predicate.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub enum Side {
    /// The subject.
    Subject,
    /// The object.
    Object,
}

impl Side {
    /// Both sides, in the order of their indexes.
    pub const BOTH: [Self; 2] = [Self::Subject, Self::Object];

    /// The opposite end.
    pub fn other(self) -> Self {
        match self {
            Self::Subject => Self::Object,
            Self::Object => Self::Subject,
        }
    }
}

/// The quads of one predicate, sorted by subject and by object, with the attribute index of each side.
#[derive(Clone)]
pub struct Table {
    pub(crate) halves: [Half; 2],
    pub(crate) changed: Version,
}

/// A table as seen from one side.
#[derive(Clone)]
pub(crate) struct Half {
    pub run: Arc<Run>,
    /// The run's keys that are in the dictionary.
    pub keys: StoredSet,
    /// About how many distinct keys are inline literals. Only estimates use it.
    inline_keys: u64,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct TableRecord {
    halves: [(Vec<SlotRecord>, SetRecord, u64); 2],
    changed: Version,
}

impl Half {
    /// Applies sorted changes, keeping the effective ones. Returns the keys that appeared (`true`) or vanished.
    pub(crate) fn apply(&mut self, pages: &Pages, changes: &mut Vec<Change>) -> Result<Vec<(TermId, bool)>> {
        let after = self.run.apply(changes)?;
        let mut keys = Vec::new();
        for group in changes.chunk_by(|a, b| a.row.key == b.row.key) {
            let key = group[0].row.key;
            let was_there = group.iter().any(|change| !change.present) || self.run.any(key, |_| Ok(true))?;
            let is_there = group.iter().any(|change| change.present) || after.any(key, |_| Ok(true))?;
            if was_there != is_there {
                keys.push((key, is_there));
            }
        }
        let (named, inline) = keys.split_at(keys.partition_point(|(key, _)| key.is_in_dictionary()));
        self.keys.apply(pages, named);
        for (_, appeared) in inline {
            self.inline_keys = if *appeared { self.inline_keys + 1 } else { self.inline_keys.saturating_sub(1) };
        }
        self.run = after;
        Ok(keys)
    }

    /// Adds sorted rows through new blocks. `added` sees each new row, and whether it is the first new one of its key.
    pub(crate) fn merge(
        &self,
        pages: &Arc<Pages>,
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
    pub(crate) fn empty(pages: &Arc<Pages>) -> Self {
        let half = Half { run: Run::empty(pages), keys: StoredSet::default(), inline_keys: 0 };
        Self { halves: [half.clone(), half], changed: Version::default() }
    }

    /// How many quads there are.
    pub fn rows(&self) -> u64 {
        self.halves[0].run.rows()
    }

    /// The version that last changed the rows.
    pub fn changed(&self) -> Version {
        self.changed
    }

    /// The rows with `side` as their key and the other side as their value.
    pub fn by(&self, side: Side) -> &Arc<Run> {
        &self.halves[side as usize].run
    }

    /// The attribute index of a side: its terms, in any graph, other than inline literals.
    pub fn terms(&self, side: Side) -> Result<Arc<IdSet>> {
        self.halves[side as usize].keys.get()
    }

    /// Whether [`Self::terms`] is known to leave nothing out.
    pub fn is_fully_indexed(&self, side: Side) -> bool {
        self.by(side).last_key().is_in_dictionary()
    }

    /// How many distinct terms a side has. It is exact if the side is fully indexed.
    pub fn distinct(&self, side: Side) -> u64 {
        let half = &self.halves[side as usize];
        let inline = if self.is_fully_indexed(side) { 0 } else { half.inline_keys.max(1) };
        (half.keys.len() + inline).min(self.rows())
    }

    /// Whether each term on a side is known to have just one row.
    pub fn is_unique(&self, side: Side) -> bool {
        self.halves[side as usize].keys.len() == self.rows()
    }

    /// The bytes of its written blocks and bitmaps.
    pub fn stored_bytes(&self) -> u64 {
        self.halves.iter().map(|half| half.run.stored_bytes() + half.keys.stored_bytes()).sum()
    }

    pub(crate) fn is_written(&self) -> bool {
        self.halves.iter().all(|half| half.run.is_written() && half.keys.is_written())
    }

    pub(crate) fn written(&self, pages: &Arc<Pages>, stop: &Stop) -> Result<Self> {
        let mut table = self.clone();
        for half in &mut table.halves {
            half.run = half.run.written_unless(stop)?;
            half.keys = half.keys.written(pages)?;
        }
        Ok(table)
    }

    /// `None` unless the table is written.
    pub(crate) fn record(&self) -> Option<TableRecord> {
        let record = |half: &Half| Some((half.run.record()?, half.keys.record()?, half.inline_keys));
        Some(TableRecord { halves: [record(&self.halves[0])?, record(&self.halves[1])?], changed: self.changed })
    }

    pub(crate) fn adopt(pages: &Arc<Pages>, record: TableRecord) -> Self {
        let half = |(run, keys, inline_keys)| Half {
            run: Run::adopt(pages, run),
            keys: StoredSet::adopt(pages, keys),
            inline_keys,
        };
        Self { halves: record.halves.map(half), changed: record.changed }
    }
}
