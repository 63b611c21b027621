//! The replicated metadata: what consensus decides.
//!
//! Raft replicates a log of [commands](command). Applying them in order gives every node the same [`cluster_metadata`]:
//! the latest version, the [`shard_map`], the nodes that are leaving, and the receipts of recent writes. The quads are
//! not part of it. Each node keeps those of its own shards in its store.
//!
//! Nothing here does any I/O, so recovery replays a log with the same code as a running node.

pub(crate) mod cluster_metadata;
pub(crate) mod command;
pub(crate) mod shard_map;
