//! What was decided, and why.

use std::collections::VecDeque;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::kind::Definition;

const MAX_KEPT: usize = 1000;

/// It is saved, so its variants keep their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Action {
    Built,
    Rebuilt,
    Declined,
    Evicted,
    Dropped,
    Pinned,
    Unpinned,
    /// It would have been built, but for `adapt-advise-only`.
    Advised,
}

impl Action {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Built => "built",
            Self::Rebuilt => "rebuilt",
            Self::Declined => "declined",
            Self::Evicted => "evicted",
            Self::Dropped => "dropped",
            Self::Pinned => "pinned",
            Self::Unpinned => "unpinned",
            Self::Advised => "advised",
        }
    }
}

/// One decision. On disk, `D` is the definition's saved form, and the fields keep their order.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct HistoryEvent<D> {
    pub unix_millis: u64,
    pub action: Action,
    pub table: Option<u64>,
    pub definition: D,
    pub reason: String,
}

impl<D> HistoryEvent<D> {
    /// The same event with its definition in another form, if it has one.
    pub(crate) fn convert<E>(self, convert: impl FnOnce(D) -> Option<E>) -> Option<HistoryEvent<E>> {
        let Self { unix_millis, action, table, definition, reason } = self;
        Some(HistoryEvent { unix_millis, action, table, definition: convert(definition)?, reason })
    }
}

/// The latest events, oldest first.
#[derive(Default)]
pub(crate) struct History {
    events: VecDeque<HistoryEvent<Definition>>,
}

impl History {
    pub(crate) fn of(events: Vec<HistoryEvent<Definition>>) -> Self {
        Self { events: events.into() }
    }

    pub(crate) fn events(&self) -> Vec<HistoryEvent<Definition>> {
        self.events.iter().cloned().collect()
    }

    pub(crate) fn record(&mut self, action: Action, table: Option<u64>, definition: &Definition, reason: String) {
        metrics::counter!("tropism_adapt_decisions_total", "action" => action.name()).increment(1);
        tracing::debug!("{} table {table:?}: {reason}", action.name());
        let unix_millis = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
        if self.events.len() == MAX_KEPT {
            self.events.pop_front();
        }
        self.events.push_back(HistoryEvent { unix_millis, action, table, definition: definition.clone(), reason });
    }
}
