//! Tables and sets that can be computed again from the data.
//!
//! They have a root of their own, so saving them holds up no writer, and damage to them costs only speed.
//!
//! The root has two layouts. The first is an archived list of `DerivedRecord`s, and is written whenever it suffices.
//! The second adds each entry's wide tables, and ends in `SECOND_LAYOUT`. A release that knows only the first finds
//! the second malformed, and builds its derived data again.

use std::sync::Arc;

use rkyv::util::AlignedVec;

use crate::pages::{Extent, Pages};
use crate::record::{aligned, archive, unarchive};
use crate::run::SlotRecord;
use crate::run::wide::{WideTable, WideTableRecord, WideTableWriter};
use crate::stored_set::SetRecord;
use crate::table::TableRecord;
use crate::{Change, IdSet, Result, Row, Run, RunWriter, Side, Snapshot, StoredSet, Table, TermId, rows_of_chunks};

const ROOT: &str = "derived";
/// A root of the first layout ends in the length of its list, which cannot be as large as these bytes would make it.
const SECOND_LAYOUT: &[u8] = b"layout-2";

/// One piece of derived data. Its meaning is its maker's business.
///
/// It is saved only if all its parts are written, with no patch left in memory.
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
    /// Its tables with rows of any width.
    pub wide_tables: Vec<Arc<WideTable>>,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct DerivedRecord {
    description: Vec<u8>,
    tables: Vec<TableRecord>,
    sets: Vec<SetRecord>,
    runs: Vec<Vec<SlotRecord>>,
}

/// An entry of the root's second layout.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct WideDerivedRecord {
    narrow: DerivedRecord,
    wide_tables: Vec<WideTableRecord>,
}

impl Derived {
    /// `None` if a part is not written, or its blocks went with a failed write.
    fn record(&self) -> Option<WideDerivedRecord> {
        let narrow = DerivedRecord {
            description: self.description.clone(),
            tables: self.tables.iter().map(|table| table.record()).collect::<Option<_>>()?,
            runs: self.runs.iter().map(|run| run.record()).collect::<Option<_>>()?,
            sets: self.sets.iter().map(StoredSet::record).collect::<Option<_>>()?,
        };
        let wide_tables = self.wide_tables.iter().map(|table| table.record()).collect::<Option<_>>()?;
        Some(WideDerivedRecord { narrow, wide_tables })
    }

    fn adopt(pages: &Arc<Pages>, record: WideDerivedRecord) -> Self {
        let WideDerivedRecord { narrow, wide_tables } = record;
        Self {
            description: narrow.description,
            tables: narrow.tables.into_iter().map(|table| Arc::new(Table::adopt(pages, table))).collect(),
            runs: narrow.runs.into_iter().map(|run| Run::adopt(pages, run)).collect(),
            sets: narrow.sets.into_iter().map(|set| StoredSet::adopt(pages, set)).collect(),
            wide_tables: wide_tables.into_iter().map(|table| WideTable::adopt(pages, table)).collect(),
        }
    }
}

fn encode_root(records: Vec<WideDerivedRecord>) -> Result<AlignedVec> {
    if records.iter().all(|record| record.wide_tables.is_empty()) {
        return archive(&Vec::from_iter(records.into_iter().map(|record| record.narrow)));
    }
    let mut bytes = archive(&records)?;
    bytes.extend_from_slice(SECOND_LAYOUT);
    Ok(bytes)
}

fn decode_root(bytes: &AlignedVec) -> Result<Vec<WideDerivedRecord>> {
    if let Some(body) = bytes.strip_suffix(SECOND_LAYOUT) {
        return unarchive(&aligned(body), ROOT);
    }
    let records: Vec<DerivedRecord> = unarchive(bytes, ROOT)?;
    Ok(records.into_iter().map(|narrow| WideDerivedRecord { narrow, wide_tables: Vec::new() }).collect())
}

/// What the root on disk names. Holding it keeps those pages from being freed.
#[derive(Default)]
pub(crate) struct SavedDerived {
    pub entries: Vec<Derived>,
    _root: Option<Arc<Extent>>,
}

impl SavedDerived {
    pub(crate) fn save(pages: &Arc<Pages>, entries: Vec<Derived>) -> Result<Self> {
        // An entry whose blocks went with a failed write is left out.
        let root = pages.set_root(ROOT, || encode_root(entries.iter().filter_map(Derived::record).collect()))?;
        Ok(Self { entries, _root: Some(root) })
    }

    pub(crate) fn load(pages: &Arc<Pages>) -> Self {
        let load = || -> Result<Self> {
            let Some((bytes, root)) = pages.root(ROOT)? else { return Ok(Self::default()) };
            let entries = decode_root(&bytes)?.into_iter().map(|record| Derived::adopt(pages, record)).collect();
            Ok(Self { entries, _root: Some(root) })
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

    /// A writer of a new table whose rows have `width` ids, which must be at least one.
    pub fn wide_table_writer(&self, width: usize) -> Result<WideTableWriter> {
        WideTableWriter::new(&self.pages, width)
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
