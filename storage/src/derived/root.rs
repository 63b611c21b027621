//! Saves derived data under its root, and loads it again.
//!
//! The root has two layouts. The first is an archived list of `DerivedRecord`s, and is written whenever it suffices.
//! The second adds each entry's wide tables, and ends in `SECOND_LAYOUT`. A release that knows only the first finds
//! the second malformed, and builds its derived data again.

use std::sync::Arc;

use rkyv::util::AlignedVec;

use crate::bitmap::stored_set::{SetRecord, StoredSet};
use crate::error::Result;
use crate::pages::page_store::{Extent, PageStore};
use crate::record::{aligned, archive, unarchive};
use crate::run::slot::SlotRecord;
use crate::run::sorted_run::Run;
use crate::table::predicate_table::{Table, TableRecord};
use crate::wide::table::{WideTable, WideTableRecord};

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
    fn to_record(&self) -> Option<WideDerivedRecord> {
        let narrow = DerivedRecord {
            description: self.description.clone(),
            tables: self.tables.iter().map(|table| table.to_record()).collect::<Option<_>>()?,
            runs: self.runs.iter().map(|run| run.to_record()).collect::<Option<_>>()?,
            sets: self.sets.iter().map(StoredSet::to_record).collect::<Option<_>>()?,
        };
        let wide_tables = self.wide_tables.iter().map(|table| table.to_record()).collect::<Option<_>>()?;
        Some(WideDerivedRecord { narrow, wide_tables })
    }

    fn from_record(pages: &Arc<PageStore>, record: WideDerivedRecord) -> Self {
        let WideDerivedRecord { narrow, wide_tables } = record;
        Self {
            description: narrow.description,
            tables: narrow.tables.into_iter().map(|table| Arc::new(Table::from_record(pages, table))).collect(),
            runs: narrow.runs.into_iter().map(|run| Run::from_record(pages, run)).collect(),
            sets: narrow.sets.into_iter().map(|set| StoredSet::from_record(pages, set)).collect(),
            wide_tables: wide_tables.into_iter().map(|table| WideTable::from_record(pages, table)).collect(),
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
    pub(crate) fn save(pages: &Arc<PageStore>, entries: Vec<Derived>) -> Result<Self> {
        // An entry whose blocks went with a failed write is left out.
        let root = pages.set_root(ROOT, || encode_root(entries.iter().filter_map(Derived::to_record).collect()))?;
        Ok(Self { entries, _root: Some(root) })
    }

    pub(crate) fn load(pages: &Arc<PageStore>) -> Self {
        let load = || -> Result<Self> {
            let Some((bytes, root)) = pages.root(ROOT)? else { return Ok(Self::default()) };
            let entries = decode_root(&bytes)?.into_iter().map(|record| Derived::from_record(pages, record)).collect();
            Ok(Self { entries, _root: Some(root) })
        };
        load().unwrap_or_else(|error| {
            tracing::warn!("the derived tables are dropped, and will be built again: {error}");
            Self::default()
        })
    }
}
