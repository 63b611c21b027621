//! Decides which tables to build and which to let go. It knows no kind by name.
//!
//! The [`Advisor`] works in `rounds`, each of which goes through these steps:
//!
//! 1. The `intake` feeds the reports of finished queries to the workload monitor.
//! 2. `maintenance` brings the tables up to the latest writes.
//! 3. In a cluster, each [`ClusterPolicy`] does what the nodes have agreed on.
//! 4. `selection` asks the kinds what they would build for each hotspot. Resident tables are made at once, and have a
//!    turn of `growth`. Of the others that have been earned, one is built, and those for joins after a `deferral`.
//! 5. If no work is left, the `review` holds a `trial` of a table, and drops those that are wrong or do not pay.
//!
//! Every table comes and goes through the [`TableManager`], which keeps to the `budget` and has a `backoff` for
//! definitions that have failed. Queries see the result through the `rewriter`.

mod backoff;
mod budget;
mod cluster_policy;
mod deferral;
mod demand;
mod digest;
mod environment;
mod growth;
mod intake;
mod maintenance;
mod manager;
mod request;
mod review;
mod rewriter;
mod rounds;
mod selection;
mod trial;
mod units;

pub(crate) use budget::Eviction;
pub(crate) use cluster_policy::{ClusterPolicy, Messenger, StartClusterPolicy, open_envelope};
pub(crate) use demand::Demand;
pub(crate) use environment::Environment;
pub(crate) use intake::ReportQueue;
pub(crate) use manager::TableManager;
pub(crate) use request::Steering;
pub use request::{BuildRequest, Built};
pub(crate) use rewriter::CatalogRewriter;
pub(crate) use rounds::Advisor;
pub(crate) use units::{milliseconds, size};
