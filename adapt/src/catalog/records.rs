//! The layouts in which tables and the advisor's memory are saved.
//!
//! Each is the description of one piece of derived data: a byte that names the layout, and then an rkyv archive. A
//! record that cannot be read is dropped, which loses only speed.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_storage::{Derived, Result, Version, WireFormat};

use super::accounting::Accounting;
use super::history::HistoryEvent;
use crate::kind::{Definition, RegisteredKind};
use crate::workload::{Moment, SavedShape};

/// Layouts 1 and 2 are those of `format_1`.
pub(super) const TABLE: u8 = 3;
pub(super) const MEMORY: u8 = 4;

/// A definition of any kind.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SavedDefinition {
    kind: String,
    bytes: Vec<u8>,
}

impl SavedDefinition {
    pub(super) fn of(definition: &Definition) -> Result<Self> {
        Ok(Self { kind: definition.kind().into(), bytes: definition.encode()? })
    }

    /// `None` for a kind that this release does not have.
    pub(super) fn decode(&self, kinds: &[RegisteredKind]) -> Option<Definition> {
        let kind = kinds.iter().find(|kind| kind.name == self.kind)?;
        (kind.decode)(&self.bytes).ok()
    }
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SavedTable {
    pub id: u64,
    pub definition: SavedDefinition,
    /// A version that it is right for.
    pub version: Version,
    /// The description that its kind gave it.
    pub description: Vec<u8>,
    pub hits: u64,
    pub accounting: Accounting,
}

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct SavedMemory {
    pub last_id: u64,
    pub now: Moment,
    pub shapes: Vec<SavedShape>,
    pub history: Vec<HistoryEvent<SavedDefinition>>,
}

pub(super) fn encode(layout: u8, record: &impl WireFormat) -> Result<Vec<u8>> {
    Ok([vec![layout], record.to_wire()?].concat())
}

/// `None` if `saved` has another layout, or is malformed.
pub(super) fn decode<T: WireFormat>(layout: u8, saved: &Derived) -> Option<T> {
    T::from_wire(saved.description.strip_prefix(&[layout])?).ok()
}
