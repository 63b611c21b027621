//! Runs requests against the store. Nothing here knows how they arrived.
//!
//! `state` opens the parts of a node and holds them as one `Engine`, which every running request shares. A request is
//! checked against the node's limits there, and then takes one of three paths:
//!
//! - `query` reads one MVCC snapshot: on the caller's thread if the query is small, and otherwise on a blocking one. In
//!   a cluster it starts at once on the local version while the read index is confirmed, and is retried if need be.
//!   A small one stays on the caller's thread there too, and makes direct calls to the other nodes.
//! - `update` runs in a transaction, under an id that makes a retry safe.
//! - `export` streams a dump or a backup of one snapshot.
//!
//! `remote` is the HTTP client for `SERVICE` and `LOAD`. `sweep` is the dictionary's garbage collector.

mod export;
pub(crate) mod query;
mod remote;
pub(crate) mod state;
pub(crate) mod sweep;
mod update;
