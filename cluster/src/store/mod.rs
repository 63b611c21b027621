//! What a member keeps beside its store.
//!
//! - [`versions`]: the MVCC snapshots that queries on any node may still read.
//! - [`recent_changes`]: the quads that the last commits changed.
//! - [`damage`]: whether the store can be trusted.
//! - [`handoffs`]: large writes that are kept for other nodes.

pub(crate) mod damage;
pub(crate) mod handoffs;
pub(crate) mod recent_changes;
pub(crate) mod versions;
