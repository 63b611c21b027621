//! What the engine tells adaptation, and what it takes from it.

mod definition;
mod report;

use std::sync::Arc;

pub use definition::{Branch, Column, Correlation, End, GraphScope, Holds, Hop, Star};
pub use report::{Exchanged, Node, Pattern, Report, Triple, Usage};
use tropism_storage::{IdSet, Run, Snapshot, Table, TermId};

use crate::{Cancellation, Peers};

/// The ExtVP table of a [`Correlation`], over all graphs.
#[derive(Clone)]
pub struct Reduction {
    /// Names the table in plans and reports.
    pub id: u64,
    /// What it reduces, and by what.
    pub correlation: Arc<Correlation>,
    /// Exactly the terms at the reduced end that match the branch.
    pub terms: Arc<IdSet>,
    /// The rows of the reduced predicate that have one of `terms`, if a copy of them was worth keeping.
    pub copy: Option<Arc<Table>>,
}

/// The table of a [`Star`]. All its runs are sorted by key and then by centre, so a scan reads them side by side.
#[derive(Clone)]
pub struct Group {
    /// Names the table in plans and reports.
    pub id: u64,
    /// What it holds.
    pub star: Arc<Star>,
    /// Rows of key, centre and weight. The weight is the product of the counts of the [`Holds::Count`] columns.
    pub rows: Arc<Run>,
    /// For each [`Holds::Values`] column in order, rows of key, centre and value.
    pub cells: Vec<Arc<Run>>,
    /// How many distinct keys it had when it was built.
    pub keys: u64,
}

/// A graph with a vertex per class of terms, and an edge wherever a quad links two classes. A set of classes is a mask.
pub trait Summary: Send + Sync {
    /// For each variable, the classes that its terms can be in.
    fn classes(&self, snapshot: &Snapshot, pattern: &Pattern) -> Vec<u64>;

    /// How many terms the classes have, unless they include terms that it cannot list.
    fn population(&self, classes: u64) -> Option<u64>;

    /// The terms of classes that have a population.
    fn members(&self, classes: u64) -> Arc<IdSet>;
}

/// The source of derived access paths. It offers only tables that are right for the snapshot.
pub trait DerivedTables: Send + Sync {
    /// The ExtVP tables that reduce at `end` and whose definition `fits`.
    fn reductions(&self, snapshot: &Snapshot, end: End, fits: &mut dyn FnMut(&Correlation) -> bool) -> Vec<Reduction>;

    /// The groups whose [`Star::anchor`] is `end` and whose definition `fits`.
    fn groups(&self, snapshot: &Snapshot, end: End, fits: &mut dyn FnMut(&Star) -> bool) -> Vec<Group>;

    /// The summary graph, if there is one.
    fn summary(&self) -> Option<Arc<dyn Summary>>;

    /// `snapshot` with the replicas that are right for it among its aliases, unless this node has none.
    fn with_replicas(&self, snapshot: &Snapshot, peers: &dyn Peers, cancellation: &Cancellation) -> Option<Snapshot>;

    /// The id and the alias of this node's replica of a route. It can be read only in a snapshot that has the alias.
    fn replica(&self, route: &[Hop]) -> Option<(u64, TermId)>;

    /// The pattern index: whether every node is believed to have its replica of a route. Only speed depends on it.
    fn is_everywhere(&self, route: &[Hop]) -> bool;

    /// A query met a damaged block, which may belong to a derived table.
    fn suspect_damage(&self);

    /// Whether a plan should read groups whatever they cost. Tests use this to reach unlikely plans.
    fn is_forced(&self) -> bool;
}
