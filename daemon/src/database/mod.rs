//! Snapshots and transactions, the same for a standalone store and for a member of a cluster.
//!
//! A read takes an MVCC snapshot. In a cluster it first waits for Raft's read index, which makes it linearizable. A
//! write runs in a transaction, which commits locally or through the cluster's log. A standalone store becomes a member
//! when a second node joins it, so `access` decides anew for each request.
//!
//! A request that a failing node breaks off is run again. For a write that is safe because of `idempotency`: every
//! attempt has the same id, and the store commits an id only once.

pub(crate) mod access;
pub(crate) mod idempotency;
