//! The read path. Any node coordinates a query.
//!
//! 1. The [`read_index`] makes the read linearizable: it waits until this node has every acknowledged write. A
//!    query may start on the local version meanwhile, but no result leaves until that is confirmed.
//! 2. The [`coordinator`] takes the MVCC snapshot of that version, which all nodes retain while it is read.
//! 3. The query runs on this node's shards, and reaches the others through [`remote_shards`], on the healthiest copies
//!    that [`routing`] finds. The [`term_cache`] spares it some of the calls.
//!
//! [`small_reads`] takes these steps on one thread, and has the same calls do the first and the third.

pub(crate) mod coordinator;
pub(crate) mod read_index;
pub(crate) mod remote_shards;
pub(crate) mod routing;
pub(crate) mod small_reads;
pub(crate) mod term_cache;
