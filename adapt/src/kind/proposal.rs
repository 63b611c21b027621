//! What the advisor shows to a kind, and what the kind offers in return.

use tropism_query::{JoinPattern, Search, SubqueryRun, Subtree, Template};

use crate::workload::SharedJoin;

/// A part of the workload where time goes.
#[derive(Clone, Copy)]
pub(crate) enum Hotspot<'a> {
    /// A template that repeats, as of its latest query.
    Template(&'a Template),
    /// A subtree that repeats and whose solutions could be stored, by its latest runs.
    Subquery(&'a [SubqueryRun]),
    /// A subtree of a template that repeats. A table is credited with that subtree's time, and not the whole query's.
    #[allow(dead_code, reason = "no listed kind goes by the bare subtrees")]
    Subtree(&'a Subtree),
    /// A join of triple patterns that repeats, with the constants that dominate it.
    Shape(&'a JoinPattern),
    /// Two patterns that are often joined, in shapes that do not themselves repeat.
    SharedJoin(SharedJoin),
    /// A filter, a sort or a path that comes often, in whatever templates.
    Search(&'a Search),
}

/// How much of a hotspot a proposal's tables answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Coverage {
    /// All of it.
    Whole,
    /// Some of it.
    Part,
    /// Some of it, and they add nothing to tables that answer all of it.
    Fallback,
}

/// The tables that one kind would build for one hotspot.
pub(crate) struct Proposal<D> {
    /// In the order to build them.
    pub definitions: Vec<D>,
    /// Each table is credited with one part in this many of the hotspot's time.
    pub parts: usize,
    pub coverage: Coverage,
}

/// What a table would be, going by a sample.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    /// The share of the hotspot's work that the table would remove, from 0 to 1.
    pub benefit: f64,
    pub bytes: u64,
    /// The units of effort that building it takes.
    pub effort: u64,
}

impl Estimate {
    /// For a table that would have no rows.
    pub(crate) const EMPTY: Self = Self { benefit: 1.0, bytes: 0, effort: 0 };
}
