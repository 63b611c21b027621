//! Tables and sets that can be computed again from the data.
//!
//! They have a root of their own, so saving them holds up no writer, and damage to them costs only speed.

use std::sync::Arc;

use crate::pages::{Extent, Pages, archive, unarchive};
use crate::run::Row;
use crate::stored_set::SetRecord;
use crate::table::TableRecord;
use crate::{Error, IdSet, Result, Side, Snapshot, StoredSet, Table};

const ROOT: &str = "derived";

/// One piece of derived data. Its meaning is its maker's business.
#[derive(Clone)]
pub struct Derived {
    /// What the maker needs to recognise it.
    pub description: Vec<u8>,
    /// Its tables.
    pub tables: Vec<Arc<Table>>,
    /// Its sets.
    pub sets: Vec<StoredSet>,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct DerivedRecord {
    description: Vec<u8>,
    tables: Vec<TableRecord>,
    sets: Vec<SetRecord>,
}

/// What the root on disk names. Holding it keeps those pages from being freed.
#[derive(Default)]
pub(crate) struct SavedDerived {
    pub entries: Vec<Derived>,
    _root: Option<Arc<Extent>>,
}

impl SavedDerived {
    pub(crate) fn save(pages: &Arc<Pages>, entries: Vec<Derived>) -> Result<Self> {
        let record = |entry: &Derived| {
            Some(DerivedRecord {
                description: entry.description.clone(),
                tables: entry.tables.iter().map(|table| table.record()).collect::<Option<_>>()?,
                sets: entry.sets.iter().map(StoredSet::record).collect::<Option<_>>()?,
            })
        };
        let records: Option<Vec<DerivedRecord>> = entries.iter().map(record).collect();
        let records = records.ok_or_else(|| Error::damaged("derived data has unwritten blocks"))?;
        Ok(Self { entries, _root: Some(pages.set_root(ROOT, archive(&records)?.to_vec())?) })
    }

    pub(crate) fn load(pages: &Arc<Pages>) -> Self {
        let entry = |record: DerivedRecord| Derived {
            description: record.description,
            tables: record.tables.into_iter().map(|table| Arc::new(Table::adopt(pages, table))).collect(),
            sets: record.sets.into_iter().map(|set| StoredSet::adopt(pages, set)).collect(),
        };
        let load = || -> Result<Self> {
            let Some((bytes, root)) = pages.root(ROOT)? else { return Ok(Self::default()) };
            let records: Vec<DerivedRecord> = unarchive(&bytes, ROOT)?;
            Ok(Self { entries: records.into_iter().map(entry).collect(), _root: Some(root) })
        };
        load().unwrap_or_else(|error| {
            tracing::warn!("the derived tables are dropped, and will be built again: {error}");
            Self::default()
        })
    }
}

impl Snapshot {
    /// Writes a set to pages.
    pub fn store_set(&self, set: &IdSet) -> Result<StoredSet> {
        StoredSet::write(&self.pages, set.bitmap().clone())
    }

    /// Writes a copy of `table` with only the rows that have one of `terms` on `side`. It streams block by block.
    pub fn store_reduced(&self, table: &Table, side: Side, terms: &IdSet) -> Result<Table> {
        let mut copy = Table::empty(&self.pages);
        for order in Side::BOTH {
            let kept = |row: &Row| terms.contains(if order == side { row.key } else { row.value });
            let run = table.by(order);
            let rows = (0..run.blocks()).flat_map(|index| match run.block(index) {
                Ok(block) => block.rows().filter(kept).map(Ok).collect(),
                Err(error) => vec![Err(error)],
            });
            let half = &mut copy.halves[order as usize];
            *half = half.merge(&self.pages, rows, |_, _| Ok(()))?;
        }
        copy.changed = self.version;
        Ok(copy)
    }
}
