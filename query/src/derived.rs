//! What the engine tells adaptation, and what it takes from it.

use std::sync::Arc;
use std::time::Duration;

use tropism_storage::{IdSet, Side, Snapshot, Table, TermId};

/// The subjects or the objects of one predicate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct End {
    /// The predicate.
    pub predicate: TermId,
    /// Which of its sides.
    pub side: Side,
}

/// Two triple patterns that share a variable, seen from the one that a semi-join would reduce.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Correlation {
    /// Where the variable is in the pattern to reduce.
    pub reduced: End,
    /// Where it is in the other pattern.
    pub by: End,
}

impl Correlation {
    /// `SS`, `SO`, `OS` or `OO`, as the ExtVP paper names them.
    pub fn name(self) -> &'static str {
        [["SS", "SO"], ["OS", "OO"]][self.reduced.side as usize][self.by.side as usize]
    }
}

/// The ExtVP table of a [`Correlation`], over all graphs.
#[derive(Clone)]
pub struct Reduction {
    /// Names the table in plans and reports.
    pub id: u64,
    /// Exactly the terms that are at both ends.
    pub terms: Arc<IdSet>,
    /// The rows of the reduced predicate that have one of `terms`, if a copy of them was worth keeping.
    pub copy: Option<Arc<Table>>,
}

/// The source of derived access paths.
pub trait DerivedTables: Send + Sync {
    /// The table for `correlation`, if there is one that is right for `snapshot`.
    fn reduction(&self, snapshot: &Snapshot, correlation: Correlation) -> Option<Reduction>;
}

/// What one query did.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// The joins in its patterns, each from both sides, without repeats.
    pub correlations: Vec<Correlation>,
    /// The ids of the derived tables in its plan, without repeats.
    pub used: Vec<u64>,
    /// The time from planning to the last row.
    pub elapsed: Duration,
}
