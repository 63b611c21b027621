//! Tables and sets that can be computed again from the data.
//!
//! They have a root of their own, so saving them holds up no writer, and damage to them costs only speed.

use std::sync::Arc;

use crate::pages::{Extent, Pages};
use crate::record::{archive, unarchive};
use crate::run::SlotRecord;
use crate::stored_set::SetRecord;
use crate::table::TableRecord;
use crate::{Change, IdSet, Result, Row, Run, RunWriter, Side, Snapshot, StoredSet, Table, TermId, rows_of_chunks};

const ROOT: &str = "derived";

/// One piece of derived data. Its meaning is its maker's business.
#[derive(Clone, Default)]
pub struct Derived {
    /// What the maker needs to recognise it.
    pub description: Vec<u8>,
    /// Its tables.
    pub tables: Vec<Arc<Table>>,
    /// Its sets.
    pub sets: Vec<StoredSet>,
    /// Its runs.
    pub runs: Vec<Arc<Run>>,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct DerivedRecord {
    description: Vec<u8>,
    tables: Vec<TableRecord>,
    sets: Vec<SetRecord>,
    runs: Vec<Vec<SlotRecord>>,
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
                runs: entry.runs.iter().map(|run| run.record()).collect::<Option<_>>()?,
                sets: entry.sets.iter().map(StoredSet::record).collect::<Option<_>>()?,
            })
        };
        // An entry whose blocks went with a failed write is left out.
        let root = pages.set_root(ROOT, || archive(&Vec::from_iter(entries.iter().filter_map(record))))?;
        Ok(Self { entries, _root: Some(root) })
    }

    pub(crate) fn load(pages: &Arc<Pages>) -> Self {
        let entry = |record: DerivedRecord| Derived {
            description: record.description,
            tables: record.tables.into_iter().map(|table| Arc::new(Table::adopt(pages, table))).collect(),
            runs: record.runs.into_iter().map(|run| Run::adopt(pages, run)).collect(),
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

    /// A writer of a new run.
    pub fn run_writer(&self) -> RunWriter {
        RunWriter::new(&self.pages)
    }

    /// Writes a table from its rows, sorted by subject and by object.
    pub fn store_table(&self, rows: [impl Iterator<Item = Result<Row>>; 2]) -> Result<Table> {
        let mut table = Table::empty(&self.pages);
        for (half, rows) in table.halves.iter_mut().zip(rows) {
            *half = half.merge(&self.pages, rows, |_, _| Ok(()))?;
        }
        Ok(table)
    }

    /// Writes a copy of `table` with only the rows that have one of `terms` on `side`. It streams block by block.
    pub fn store_reduced(&self, table: &Table, side: Side, terms: &IdSet) -> Result<Table> {
        self.store_table(Side::BOTH.map(|order| {
            let run = table.by(order);
            let kept = move |index| {
                Ok(run
                    .block(index)?
                    .select(|key| order != side || terms.contains(key), |value| order == side || terms.contains(value)))
            };
            rows_of_chunks((0..run.blocks()).map(kept))
        }))
    }

    /// `set` with some ids added (`true`) or removed, in memory. Each change must be a real one.
    pub fn patch_set(&self, set: &StoredSet, changes: &[(TermId, bool)]) -> StoredSet {
        let mut set = set.clone();
        set.apply(&self.pages, changes);
        set
    }

    /// `table` with `changes` in memory. Their keys are subjects, and no row occurs twice.
    pub fn patch_table(&self, table: &Table, mut changes: Vec<Change>) -> Result<Table> {
        let mut table = table.clone();
        for half in &mut table.halves {
            changes.sort_unstable();
            half.apply(&self.pages, &mut changes)?;
            changes.iter_mut().for_each(|change| change.row = change.row.flipped());
        }
        Ok(table)
    }

    /// `set` with its patches written.
    pub fn written_set(&self, set: &StoredSet) -> Result<StoredSet> {
        set.written(&self.pages)
    }

    /// `table` with its patches written.
    pub fn written_table(&self, table: &Table) -> Result<Table> {
        table.written(&self.pages, &Default::default())
    }

    /// Every id in the dictionary is below this.
    pub fn id_bound(&self) -> u64 {
        self.dictionary.id_bound()
    }
}
