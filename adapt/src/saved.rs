//! The tables, the heat and the history across a restart.
//!
//! Each is a record after one byte that names its layout. A record of another layout is dropped, which loses only speed.
//! Replicas, and the tables that read them, are not saved: nothing on this node's disk could show that they are still right.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rkyv::rancor::Failure;
use rkyv::util::AlignedVec;
use tropism_query::Group;
use tropism_storage::{Derived, Result, Snapshot, Store, Version};

use crate::Shared;
use crate::entry::{Entry, Ledger, Written};
use crate::heat::Now;
use crate::history::History;
use crate::monitor::Record;
use crate::shape::Shape;
use crate::table::{Content, Definition, ExtVp, Sources, State};

const TABLE: u8 = 1;
const MEMORY: u8 = 2;

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct SavedTable {
    id: u64,
    definition: Definition,
    /// A version that it is right for.
    version: Version,
    /// The rows of an ExtVP table, or the keys of a group.
    count: u64,
    hits: u64,
    ledger: Ledger,
}

#[derive(Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Memory {
    pub last_id: u64,
    pub now: Now,
    pub shapes: Vec<(Shape, Record)>,
    pub history: History,
}

fn tagged(tag: u8, record: Result<AlignedVec, Failure>) -> Option<Vec<u8>> {
    Some([&[tag], &record.ok()?[..]].concat())
}

fn untagged(tag: u8, saved: &Derived) -> Option<AlignedVec> {
    let mut record = AlignedVec::new();
    record.extend_from_slice(saved.description.strip_prefix(&[tag])?);
    Some(record)
}

fn save_table(entry: &Entry, snapshot: &Snapshot) -> Option<Derived> {
    // A table that writes have passed by is right for a later version than the one it was written at.
    let unpatched = entry.state().filter(|state| state.patched == 0 && state.sources.are_in(snapshot));
    let Written { content, version } = unpatched.map_or_else(
        || entry.written(),
        |state| Written { content: state.content.clone(), version: snapshot.version() },
    );
    let (count, parts) = match content {
        Content::Replica(_) => return None,
        Content::ExtVp(table) => {
            (table.rows, Derived { sets: vec![table.terms], tables: Vec::from_iter(table.copy), ..Derived::default() })
        }
        Content::Group(group) => {
            (group.keys, Derived { runs: [vec![group.rows], group.cells].concat(), ..Derived::default() })
        }
    };
    let definition = entry.definition.clone();
    let hits = entry.hits.load(Relaxed);
    let ledger = entry.ledger.lock().clone();
    let record = SavedTable { id: entry.id, definition, version, count, hits, ledger };
    Some(Derived { description: tagged(TABLE, rkyv::to_bytes(&record))?, ..parts })
}

/// Without a snapshot, or if the data has changed since it was saved, the table has no state.
fn load_table(mut saved: Derived, snapshot: Option<&Snapshot>) -> Option<Arc<Entry>> {
    let SavedTable { id, definition, version, count, hits, ledger } =
        rkyv::from_bytes::<_, Failure>(&untagged(TABLE, &saved)?).ok()?;
    let predicates = definition.predicates();
    let content = match definition {
        Definition::Replica(_) => return None,
        Definition::ExtVp(correlation) => {
            Content::ExtVp(ExtVp { correlation, rows: count, terms: saved.sets.pop()?, copy: saved.tables.pop() })
        }
        Definition::Group(star) => {
            let (rows, cells) = saved.runs.split_first()?;
            Content::Group(Group { id, star, rows: Arc::clone(rows), cells: cells.to_vec(), keys: count })
        }
    };
    let is_right_for = |snapshot: &&Snapshot| {
        version <= snapshot.version()
            && predicates
                .iter()
                .all(|predicate| snapshot.table(*predicate).is_some_and(|table| table.changed() <= version))
    };
    let state = snapshot.filter(is_right_for).map(|snapshot| State {
        content: content.clone(),
        sources: Sources::of(snapshot, predicates.clone()),
        version: snapshot.version(),
        patched: 0,
    });
    Some(Arc::new(Entry::new(id, Written { content, version }, state, ledger, hits)))
}

/// Tables that will not be `used` hold on to no version of the data.
pub(crate) fn load(store: &Store, used: bool) -> (Vec<Arc<Entry>>, Memory) {
    let saved = store.derived();
    let snapshot = store.snapshot();
    let memory = saved.iter().find_map(|saved| rkyv::from_bytes::<Memory, Failure>(&untagged(MEMORY, saved)?).ok());
    let entries = saved.into_iter().filter_map(|saved| load_table(saved, used.then_some(&snapshot))).collect();
    (entries, memory.unwrap_or_default())
}

pub(crate) fn save(shared: &Shared, last_id: u64) -> Result<()> {
    let (now, shapes) = {
        let monitor = shared.monitor.lock();
        (monitor.now, monitor.repeated().map(|(shape, record)| (shape.clone(), record.clone())).collect())
    };
    let memory = Memory { last_id, now, shapes, history: shared.history.lock().clone() };
    let memory =
        tagged(MEMORY, rkyv::to_bytes(&memory)).map(|description| Derived { description, ..Derived::default() });
    let entries = shared.catalog.all();
    let snapshot = shared.store.snapshot();
    shared.store.save_derived(
        entries
            .iter()
            .filter(|entry| entry.definition.is_local())
            .filter_map(|entry| save_table(entry, &snapshot))
            .chain(memory)
            .collect(),
    )
}
