//! The node's side of adaptation. No other folder uses `tropism_adapt`.
//!
//! Adaptation is a feedback loop: each query leaves a report, the advisor builds derived tables for the shapes that
//! take the most time, and later plans read those. `service` starts the advisor, feeds it the reports, and lets clients
//! list and steer its tables. `describe` turns what the advisor tells into the client's types. `cluster_link` connects
//! the advisor with the advisors of the other nodes.

mod cluster_link;
mod describe;
mod listing;
mod overview;
pub(crate) mod service;
