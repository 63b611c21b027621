//! The seam between the query engine and adaptation.
//!
//! The engine knows no kind of derived table. While it plans, it shows parts of the query to one hook,
//! [`Rewriter::rewrites`], and gets back [`Rewrite`]s: other ways to compute that part, in terms of sets and sorted
//! runs that any operator can read. The planner weighs each by cost like any other access path. When a query has run,
//! the engine hands adaptation a [`QueryReport`] of what it asked and where its time went.

pub(crate) mod index;
pub(crate) mod pattern;
pub(crate) mod report;
pub(crate) mod rewrite;
pub(crate) mod route;
pub(crate) mod search;
pub(crate) mod stamp;
pub(crate) mod subquery;
pub(crate) mod table_ref;

pub use index::{Candidates, OrderedTerms, StoredClosure};
pub use pattern::{End, GraphScope, Incidence, JoinGraph, JoinPattern, PatternTerm, TriplePattern, Usage};
pub use report::{ExchangeCost, QueryReport, Subtree, Template};
pub use rewrite::{
    IdleTable, JoinFit, PlanPart, PrecomputedJoin, Restriction, Rewrite, Rewriter, StoreAnswer, TermBound,
};
pub use route::Hop;
pub use search::{Needle, RepeatedStep, Search, TextCondition, TimedSearch};
pub use stamp::{ChangeLog, QuerySource, ResultKey, Stamp};
pub use subquery::{
    GroupColumn, Lineage, Link, LinkEnd, PartitionColumn, StoredRows, SubqueryKey, SubqueryRun, SubquerySource,
};
pub use table_ref::{Label, TableRef, TermNamer};
