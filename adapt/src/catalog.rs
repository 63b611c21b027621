//! The derived tables that exist. Queries read it without a lock, and only the advisor changes it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use rkyv::rancor::Failure;
use tropism_query::{Correlation, DerivedTables, End, Reduction};
use tropism_storage::{Derived, Result, Side, Snapshot, Store, TermId, TermView, Version};

use crate::extvp::ExtVp;

/// A derived table, as an operator sees it.
#[derive(Clone, Debug)]
pub struct TableInfo {
    /// Its number, which it keeps when it is rebuilt.
    pub id: u64,
    /// The IRIs of the reduced predicate and of the one that reduces it.
    pub predicates: Vec<String>,
    /// `SS`, `SO`, `OS` or `OO`.
    pub correlation: &'static str,
    /// Whether it is right for the latest version. If not, queries pass it over until it is rebuilt.
    pub is_current: bool,
    /// Whether it has a copy of its rows, and not just a bitmap of their join terms.
    pub has_copy: bool,
    /// The rows that the semi-join keeps.
    pub rows: u64,
    /// Their share of the reduced predicate's rows.
    pub selectivity: f64,
    /// Its size on disk.
    pub bytes: u64,
    /// How many plans have read it.
    pub hits: u64,
}

pub(crate) struct Entry {
    pub id: u64,
    pub table: ExtVp,
    pub hits: AtomicU64,
    /// Set once reading it has failed.
    damaged: AtomicBool,
}

#[derive(Clone, Default)]
struct Entries {
    by_join: HashMap<Correlation, Arc<Entry>>,
    by_id: HashMap<u64, Arc<Entry>>,
}

#[derive(Default)]
pub(crate) struct Catalog {
    entries: ArcSwap<Entries>,
    unsaved: AtomicBool,
}

/// The first byte of a saved description. One that starts otherwise is dropped, which loses only speed.
const EXTVP_V1: u8 = 1;

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct Description {
    id: u64,
    ends: [(TermId, Side); 2],
    built: Version,
    rows: u64,
    base_rows: u64,
    hits: u64,
}

impl Entry {
    pub(crate) fn new(id: u64, table: ExtVp, hits: u64) -> Self {
        Self { id, table, hits: hits.into(), damaged: false.into() }
    }

    pub(crate) fn is_usable(&self, snapshot: &Snapshot) -> bool {
        !self.damaged.load(Relaxed) && self.table.is_right_for(snapshot)
    }

    fn to_saved(&self) -> Option<Derived> {
        let ExtVp { correlation, built, rows, base_rows, .. } = self.table;
        let ends = [correlation.reduced, correlation.by].map(|end| (end.predicate, end.side));
        let record = rkyv::to_bytes::<Failure>(&Description {
            id: self.id,
            ends,
            built,
            rows,
            base_rows,
            hits: self.hits.load(Relaxed),
        });
        let description = [&[EXTVP_V1], &record.ok()?[..]].concat();
        Some(Derived {
            description,
            tables: Vec::from_iter(self.table.copy.clone()),
            sets: vec![self.table.terms.clone()],
        })
    }

    fn from_saved(mut saved: Derived) -> Option<Self> {
        let mut record = rkyv::util::AlignedVec::<16>::new();
        record.extend_from_slice(saved.description.strip_prefix(&[EXTVP_V1])?);
        let Description { id, ends, built, rows, base_rows, hits } = rkyv::from_bytes::<_, Failure>(&record).ok()?;
        let [reduced, by] = ends.map(|(predicate, side)| End { predicate, side });
        let (terms, copy) = (saved.sets.pop()?, saved.tables.pop());
        Some(Self::new(
            id,
            ExtVp { correlation: Correlation { reduced, by }, built, rows, base_rows, terms, copy },
            hits,
        ))
    }
}

impl Catalog {
    pub(crate) fn load(store: &Store) -> Self {
        let catalog = Self::default();
        store.derived().into_iter().filter_map(Entry::from_saved).for_each(|entry| catalog.insert(entry));
        catalog.unsaved.store(false, Relaxed);
        catalog
    }

    pub(crate) fn save_if_changed(&self, store: &Store) -> Result<()> {
        if !self.unsaved.swap(false, Relaxed) {
            return Ok(());
        }
        let saved = store.save_derived(self.all().iter().filter_map(|entry| entry.to_saved()).collect());
        saved.inspect_err(|_| self.unsaved.store(true, Relaxed))
    }

    pub(crate) fn get(&self, join: Correlation) -> Option<Arc<Entry>> {
        self.entries.load().by_join.get(&join).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Entry>> {
        let mut entries: Vec<_> = self.entries.load().by_id.values().cloned().collect();
        entries.sort_by_key(|entry| entry.id);
        entries
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.entries.load().by_id.values().map(|entry| entry.table.bytes()).sum()
    }

    fn change(&self, change: impl FnOnce(&mut Entries)) {
        let mut entries = Entries::clone(&self.entries.load());
        change(&mut entries);
        self.entries.store(Arc::new(entries));
        self.unsaved.store(true, Relaxed);
    }

    pub(crate) fn insert(&self, entry: Entry) {
        let entry = Arc::new(entry);
        self.change(|entries| {
            entries.by_join.insert(entry.table.correlation, Arc::clone(&entry));
            entries.by_id.insert(entry.id, entry);
        });
    }

    pub(crate) fn remove(&self, entry: &Entry) {
        self.change(|entries| {
            entries.by_join.remove(&entry.table.correlation);
            entries.by_id.remove(&entry.id);
        });
    }

    pub(crate) fn count_hits(&self, ids: &[u64]) {
        let entries = self.entries.load();
        for entry in ids.iter().filter_map(|id| entries.by_id.get(id)) {
            entry.hits.fetch_add(1, Relaxed);
            self.unsaved.store(true, Relaxed);
            metrics::counter!("tropism_adapt_hits_total").increment(1);
        }
    }

    pub(crate) fn describe(&self, snapshot: &Snapshot) -> Result<Vec<TableInfo>> {
        let mut reader = snapshot.term_reader();
        let mut iri = |end: End| match TermView::of(reader.get(end.predicate)?) {
            TermView::Iri(iri) => Ok(iri.to_owned()),
            other => Ok(other.to_term().to_string()),
        };
        let describe = |entry: &Arc<Entry>| {
            let ExtVp { correlation, rows, base_rows, .. } = entry.table;
            Ok(TableInfo {
                id: entry.id,
                predicates: [correlation.reduced, correlation.by].into_iter().map(&mut iri).collect::<Result<_>>()?,
                correlation: correlation.name(),
                is_current: entry.is_usable(snapshot),
                has_copy: entry.table.copy.is_some(),
                rows,
                selectivity: rows as f64 / base_rows as f64,
                bytes: entry.table.bytes(),
                hits: entry.hits.load(Relaxed),
            })
        };
        // A table built since the snapshot was taken may name terms that the snapshot lacks.
        self.all().iter().filter(|entry| entry.table.built <= snapshot.version()).map(describe).collect()
    }
}

impl DerivedTables for Catalog {
    fn reduction(&self, snapshot: &Snapshot, correlation: Correlation) -> Option<Reduction> {
        let entries = self.entries.load();
        let entry = entries.by_join.get(&correlation).filter(|entry| entry.is_usable(snapshot))?;
        let terms = entry.table.terms.get().inspect_err(|error| {
            tracing::warn!("derived table {} is passed over until it is rebuilt: {error}", entry.id);
            entry.damaged.store(true, Relaxed);
        });
        Some(Reduction { id: entry.id, terms: terms.ok()?, copy: entry.table.copy.clone() })
    }
}
