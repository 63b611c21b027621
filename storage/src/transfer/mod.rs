//! Whole shards between the nodes of a cluster.
//!
//! `shard_copy` turns a snapshot's shards into the operations that rebuild them on another node, and then into those
//! that catch the copy up. A `digest` of each shard lets the copies be compared. `salvage` makes a usable store of the
//! shards that are left when the others are lost for good.

mod digest;
mod salvage;
mod shard_copy;
