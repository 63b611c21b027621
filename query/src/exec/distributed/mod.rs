//! The operators that reach the other nodes of a cluster.
//!
//! Quads are partitioned by subject, so a *star*, the patterns on one subject, is matched wholly on one shard.
//! [`gather`] has each node run a fragment of the query on its own shards. [`exchange`] joins rows with a star that may
//! be elsewhere. Both start their calls before they do this node's share, so that the nodes work at the same time.
//!
//! A small query has a [`small_exchange`] instead, which takes fewer round trips. If one other node can answer it,
//! [`forward`] sends it there whole.

mod call;
pub(crate) mod exchange;
pub(crate) mod forward;
pub(crate) mod gather;
pub(crate) mod keys;
pub(crate) mod peer_quads;
pub(crate) mod small_exchange;
