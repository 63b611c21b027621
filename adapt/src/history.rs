//! What was decided, and why.

use std::collections::VecDeque;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::table::Definition;

const MOST_KEPT: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Action {
    Built,
    Rebuilt,
    Declined,
    Evicted,
    Dropped,
    Pinned,
    Unpinned,
}

impl Action {
    pub(crate) fn name(self) -> &'static str {
        ["built", "rebuilt", "declined", "evicted", "dropped", "pinned", "unpinned"][self as usize]
    }
}

#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Event {
    pub unix_millis: u64,
    pub action: Action,
    pub table: Option<u64>,
    pub definition: Definition,
    pub reason: String,
}

/// The latest events, oldest first.
#[derive(Clone, Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct History(pub VecDeque<Event>);

impl History {
    pub(crate) fn record(&mut self, action: Action, table: Option<u64>, definition: &Definition, reason: String) {
        metrics::counter!("tropism_adapt_decisions_total", "action" => action.name()).increment(1);
        tracing::debug!("{} table {table:?}: {reason}", action.name());
        let unix_millis = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
        if self.0.len() == MOST_KEPT {
            self.0.pop_front();
        }
        self.0.push_back(Event { unix_millis, action, table, definition: definition.clone(), reason });
    }
}
