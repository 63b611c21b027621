//! SPARQL, from text to results.
//!
//! A request flows one way through the modules:
//!
//! 1. `syntax` scans the text, works around spargebra's gaps and parses it.
//! 2. `lower` numbers the variables and resolves constants to ids. The outcome is the logical plan, of `algebra`.
//! 3. `plan` orders the work by cost into a pipeline of steps.
//! 4. `exec` pushes batches of id columns (`rows`) through one operator per step; `expr` evaluates expressions for them.
//! 5. `results` decodes the ids and writes the response.
//!
//! The `plan_cache` spares a known template the first stage, and `reuse` spares a query whatever adaptation has stored
//! of it. `query` and `update` drive the stages, `subquery` drives them for a view, and `serve` drives them for other nodes' tasks. The stages share a
//! `context`, which holds the request's `options`, its `terms` and its `memory`. What outgrows that goes to
//! `spill`, and `decoded_terms` reads many terms in one pass. A module imports only the stages
//! before it, and the leaves: `error`, `cancellation`, `limits`, `scope`, `dataset`, `value`, `peers`,
//! `derived` and `shared_runs`.
//!
//! Derived tables, other endpoints and the other nodes of a cluster are reached through the traits
//! [`Rewriter`], [`Remote`] and [`Peers`].
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod algebra;
mod cancellation;
mod context;
mod dataset;
mod decoded_terms;
mod derived;
mod error;
mod exec;
mod export;
mod expr;
mod limits;
mod lower;
mod memory;
mod options;
mod peers;
mod plan;
mod plan_cache;
mod prepared;
mod query;
mod remote;
mod results;
mod reuse;
mod rows;
mod scope;
mod serve;
mod shared_runs;
mod spill;
mod subquery;
mod syntax;
mod terms;
#[cfg(test)]
mod testing;
mod update;
mod value;

pub use cancellation::{CancelOnDrop, Cancellation};
pub use dataset::Dataset;
pub use derived::{
    Candidates, ChangeLog, End, ExchangeCost, GraphScope, GroupColumn, Hop, IdleTable, Incidence, JoinFit, JoinGraph,
    JoinPattern, Label, Lineage, Link, LinkEnd, Needle, OrderedTerms, PartitionColumn, PatternTerm, PlanPart,
    PrecomputedJoin, QueryReport, QuerySource, RepeatedStep, Restriction, ResultKey, Rewrite, Rewriter, Search, Stamp,
    StoreAnswer, StoredClosure, StoredRows, SubqueryKey, SubqueryRun, SubquerySource, Subtree, TableRef, Template,
    TermBound, TermNamer, TextCondition, TimedSearch, TriplePattern, Usage,
};
pub use error::{Error, Result};
pub use export::export;
pub use limits::Limits;
pub use options::{Options, StampCheck};
pub use peers::selection::{SelectedKeys, Selection};
pub use peers::{Packets, Peers};
pub use plan_cache::PlanCache;
pub use query::{Form, Query};
pub use remote::{Fetched, Remote, RemoteRequest};
pub use results::format::Format;
pub use reuse::Determinacy;
pub use serve::Task;
pub use shared_runs::SharedRuns;
pub use subquery::{Evaluated, Evaluation, Partition, Subquery};
pub use syntax::lift::template_text;
pub use syntax::parameters::bind;
pub use update::Update;
pub use update::transact::Transact;
pub use value::value_key::{ValueClass, ValueKey, ValueRange};
