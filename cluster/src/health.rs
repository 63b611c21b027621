//! What a node says of its own condition, and how the others rank it.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

/// From the best to the worst. Work goes to the best nodes that have the shards for it.
///
/// The variants' names are on the wire, and `tropism cluster` shows them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Condition {
    /// Nothing is wrong with it.
    #[default]
    Sound,
    /// It has yet to apply some of the log.
    Lagging,
    /// It has been told to stop, and finishes its work.
    Stopping,
    /// A read has met damage, and it is checking its store.
    Checking,
    /// Its store has a damaged block, and still follows the log.
    Damaged,
    /// Its disk is full or slow, or it was rolled back and is not yet trusted again.
    Stuck,
    /// Its store no longer follows the log, so it cannot serve its shards.
    Stale,
    /// A condition of a later release counts as this too.
    #[serde(other)]
    Down,
}

impl Condition {
    /// Whether a move is to replace its store.
    pub(crate) fn needs_repair(self) -> bool {
        matches!(self, Self::Damaged | Self::Stale)
    }

    /// Whether it takes the log's entries as they come, whatever the state of its store.
    pub(crate) fn follows_log(self) -> bool {
        !matches!(self, Self::Stuck | Self::Down)
    }
}

/// A condition with its cause.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Health {
    pub condition: Condition,
    /// Why it is not sound, for an operator.
    pub cause: String,
}

impl Health {
    pub(crate) fn new(condition: Condition, cause: impl Display) -> Self {
        Self { condition, cause: cause.to_string() }
    }
}
