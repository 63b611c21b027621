//! The tables, the heat and the history across a restart.
//!
//! Tables that take rows from other nodes, and those built on them, are not saved: nothing on this node's disk could
//! show that they are still right.

use std::sync::Arc;

use tropism_storage::{Derived, Result, Snapshot, Store};

use super::entry::{CatalogEntry, WrittenTable};
use super::format_1::Format1Reader;
use super::history::HistoryEvent;
use super::records::{self, MEMORY, SavedDefinition, SavedMemory, SavedTable, TABLE};
use super::tables::Catalog;
use super::version::TableVersion;
use crate::kind::{Definition, Inputs, RegisteredKind};
use crate::workload::{Moment, SavedShape};

/// What the advisor remembers apart from its tables.
#[derive(Default)]
pub(crate) struct AdvisorMemory {
    /// No id is given twice, even if its table has gone.
    pub last_id: u64,
    pub now: Moment,
    pub shapes: Vec<SavedShape>,
    pub history: Vec<HistoryEvent<Definition>>,
}

fn saved_table(entry: &CatalogEntry, snapshot: &Snapshot) -> Result<Derived> {
    // A table that writes have passed by is right for a later version than the one it was written at.
    let unpatched = entry.current().filter(|current| current.patched_rows == 0 && current.inputs.are_in(snapshot));
    let WrittenTable { content, version } = match unpatched {
        Some(current) => WrittenTable { content: current.content.clone(), version: snapshot.version() },
        None => entry.written(),
    };
    let stored = content.stored();
    let record = SavedTable {
        id: entry.id,
        definition: SavedDefinition::of(&entry.definition)?,
        version,
        description: stored.description,
        hits: entry.hits(),
        accounting: entry.accounting.lock().clone(),
    };
    Ok(Derived { description: records::encode(TABLE, &record)?, ..stored })
}

/// Without a snapshot, or if its inputs have changed since it was saved, the table waits to be built again.
fn loaded_table(saved: Derived, kinds: &[RegisteredKind], snapshot: Option<&Snapshot>) -> Option<CatalogEntry> {
    let SavedTable { id, definition, version, description, hits, accounting } = records::decode(TABLE, &saved)?;
    let definition = definition.decode(kinds)?;
    let content = definition.restore(Derived { description, ..saved })?;
    let is_right_for = |snapshot: &&Snapshot| {
        let is_unchanged = |input| snapshot.table(input).is_some_and(|table| table.changed() <= version);
        version <= snapshot.version() && definition.inputs().into_iter().all(is_unchanged)
    };
    let current = snapshot.filter(is_right_for).map(|snapshot| TableVersion {
        content: content.clone(),
        inputs: Inputs::of(snapshot, definition.inputs()),
        version: snapshot.version(),
        patched_rows: 0,
    });
    Some(CatalogEntry::restored(id, WrittenTable { content, version }, current, accounting, hits))
}

fn loaded_memory(saved: &Derived, kinds: &[RegisteredKind]) -> Option<AdvisorMemory> {
    let SavedMemory { last_id, now, shapes, history } = records::decode(MEMORY, saved)?;
    let history = history.into_iter().filter_map(|event| event.convert(|saved| saved.decode(kinds))).collect();
    Some(AdvisorMemory { last_id, now, shapes, history })
}

/// Tables that will not be used hold on to no version of the data.
pub(crate) fn load(
    store: &Store,
    kinds: &[RegisteredKind],
    read_format_1: Format1Reader,
    will_be_used: bool,
) -> (Catalog, AdvisorMemory) {
    let mut saved = store.derived();
    for record in &mut saved {
        if let Some(upgraded) = read_format_1(record) {
            record.description = upgraded;
        }
    }
    let snapshot = store.snapshot();
    let memory = saved.iter().find_map(|saved| loaded_memory(saved, kinds));
    let entries = saved.into_iter().filter_map(|saved| loaded_table(saved, kinds, will_be_used.then_some(&snapshot)));
    (Catalog::of(entries.map(Arc::new).collect()), memory.unwrap_or_default())
}

pub(crate) fn save(store: &Store, catalog: &Catalog, memory: AdvisorMemory) -> Result<()> {
    let entries = catalog.all();
    let snapshot = store.snapshot();
    let local = entries.iter().filter(|entry| entry.definition.is_local());
    let mut saved = local.map(|entry| saved_table(entry, &snapshot)).collect::<Result<Vec<_>>>()?;
    let AdvisorMemory { last_id, now, shapes, history } = memory;
    let history = history.into_iter().filter_map(|event| event.convert(|own| SavedDefinition::of(&own).ok())).collect();
    let description = records::encode(MEMORY, &SavedMemory { last_id, now, shapes, history })?;
    saved.push(Derived { description, ..Derived::default() });
    store.save_derived(saved)
}
