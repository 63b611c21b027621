//! Watches the queries, and builds the derived tables that they earn: automatic selection and maintenance of
//! materialized views.
//!
//! A finished query leaves a report in a queue. On a background thread, the `workload` monitor turns reports into heat.
//! For whatever is hot, the `advisor` asks each *kind* of derived table what it would build, builds the best of
//! that within the budget, and publishes it in the `catalog`. The planner finds it there through one hook. A query
//! that wants a table which is a few writes behind patches it first; all other work on tables is the advisor's.
//!
//! From the bottom up, each module imports only those before it:
//!
//! | Module | Job |
//! |---|---|
//! | `workload` | Templates, shapes, searches, subqueries and their heat |
//! | `kind` | The `Kind` trait, and what a kind works with |
//! | `catalog` | The tables that exist, their history, and how both are saved |
//! | `summary` | Statistics that prune joins |
//! | `advisor` | Selection, budget, maintenance and trials, for all kinds alike |
//! | `tree` | Tree-shaped patterns, which the kinds for joins are defined by |
//! | `indexing` | Runs that are keyed by the values of terms, which the kinds for filters are made of |
//! | `extvp`, `group`, `replica` | One kind each, for joins |
//! | `text`, `order`, `spatial`, `closure` | One kind each, for filters, sorts and paths |
//! | `view`, `result` | One kind each, for whole subqueries and whole queries |
//! | `kinds` | The list of them. **To add a kind, start here and in `CONTRIBUTING.md`.** |
//! | `adaptation` | [`Adaptation`], which the daemon holds |
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod adaptation;
mod advisor;
mod background;
mod catalog;
mod closure;
mod cluster;
mod error;
#[cfg(test)]
mod example;
mod extvp;
mod group;
mod indexing;
mod info;
mod kind;
mod kinds;
mod listing;
mod options;
mod order;
mod replica;
mod result;
mod spatial;
mod summary;
#[cfg(test)]
mod testing;
mod text;
mod tree;
mod view;
mod workload;

pub use adaptation::Adaptation;
pub use advisor::{BuildRequest, Built};
pub use catalog::SampleQuery;
pub use cluster::{ClusterAccess, LiveNode, ReadView, Roster};
pub use error::Error;
pub use info::{
    Decision, DefinitionInfo, KindTotals, NodeInfo, ReplicaInfo, ShapeInfo, TableCell, TableExcerpt, TableInfo,
    TableRow, TemplateInfo, Totals,
};
pub use options::{AdaptOptions, Mode, Technique};
