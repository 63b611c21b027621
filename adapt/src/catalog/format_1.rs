//! Reads the tables and the memory that format version 1 saved, as records of today's layouts.
//!
//! That format had three kinds, and told them apart by position. Nothing here may change, nor the layouts of the types
//! that these records hold. The fixture `format-1` of the integration tests checks that.

use std::sync::Arc;
use std::time::Duration;

use rkyv::{Archive, Deserialize, Serialize};
use tropism_query::JoinPattern;
use tropism_storage::{Derived, Version, WireFormat};

use super::accounting::Accounting;
use super::history::HistoryEvent;
use super::records::{self, SavedDefinition, SavedMemory, SavedTable};
use crate::kind::{Definition, Kind};
use crate::workload::{Heat, Moment, SavedShape};

const TABLE: u8 = 1;
const MEMORY: u8 = 2;

/// Gives a record of format 1 today's description, and returns `None` for any other.
pub(crate) type Format1Reader = fn(&Derived) -> Option<Vec<u8>>;

#[derive(Archive, Serialize, Deserialize)]
pub(crate) enum Format1Definition<A, B, C> {
    First(Arc<A>),
    Second(Arc<B>),
    Third(Arc<C>),
}

impl<A: Kind, B: Kind, C: Kind> Format1Definition<A, B, C> {
    fn upgraded(self) -> Option<SavedDefinition> {
        // Equal definitions in one record share their memory, so each is copied out through its own encoding.
        fn copy<K: Kind>(definition: &K) -> Option<Definition> {
            K::from_wire(&definition.to_wire().ok()?).ok().map(Definition::of)
        }
        let definition = match self {
            Self::First(definition) => copy(&*definition),
            Self::Second(definition) => copy(&*definition),
            Self::Third(definition) => copy(&*definition),
        };
        SavedDefinition::of(&definition?).ok()
    }
}

#[derive(Archive, Serialize, Deserialize)]
struct Format1Accounting {
    reason: String,
    is_pinned: bool,
    is_requested: bool,
    built_at: Duration,
    heat: Heat,
    saving: f64,
    is_measured: bool,
    saved: f64,
    hits_counted: u64,
    maintenance: f64,
    /// These two were set only for tables that were never saved.
    tree: Option<(JoinPattern, u32)>,
    traffic: f64,
}

#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Format1Table<D> {
    id: u64,
    definition: D,
    version: Version,
    /// The one number that a table kept beside its sets and runs.
    count: u64,
    hits: u64,
    accounting: Format1Accounting,
}

#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct Format1Memory<D> {
    last_id: u64,
    now: Moment,
    shapes: Vec<SavedShape>,
    history: Vec<HistoryEvent<D>>,
}

/// The [`Format1Reader`], given the kinds in their order of that time.
pub(crate) fn read_format_1<A: Kind, B: Kind, C: Kind>(saved: &Derived) -> Option<Vec<u8>>
where
    Format1Table<Format1Definition<A, B, C>>: WireFormat,
    Format1Memory<Format1Definition<A, B, C>>: WireFormat,
{
    if let Some(memory) = records::decode::<Format1Memory<Format1Definition<A, B, C>>>(MEMORY, saved) {
        let Format1Memory { last_id, now, shapes, history } = memory;
        let history = history.into_iter().filter_map(|event| event.convert(Format1Definition::upgraded)).collect();
        return records::encode(records::MEMORY, &SavedMemory { last_id, now, shapes, history }).ok();
    }
    let table: Format1Table<Format1Definition<A, B, C>> = records::decode(TABLE, saved)?;
    let old = table.accounting;
    let accounting = Accounting {
        reason: old.reason,
        is_pinned: old.is_pinned,
        is_requested: old.is_requested,
        built_at: old.built_at,
        heat: old.heat,
        saving: old.saving,
        is_measured: old.is_measured,
        saved: old.saved,
        hits_counted: old.hits_counted,
        maintenance: old.maintenance,
    };
    let upgraded = SavedTable {
        id: table.id,
        definition: table.definition.upgraded()?,
        version: table.version,
        description: table.count.to_wire().ok()?,
        hits: table.hits,
        accounting,
    };
    records::encode(records::TABLE, &upgraded).ok()
}
