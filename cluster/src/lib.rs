//! Several nodes as one store.
//!
//! openraft orders the membership and every commit, and each node's `raft::machine` applies them to its `ledger`, whose
//! `map` says who holds which shard, and to its own store. Nodes call each other through a `link`, which speaks the
//! protocol of `wire` to the other's `handler`.
//!
//! Any node coordinates. A `read` takes a `fresh` one of the recent `versions` and reaches the shards that the node lacks. A
//! `write` gets its turn from the `leader`, tries its steps on the holders' `drafts`, and hands the leader its commit.
//! The leader's `steward` keeps the voters, the balance and the log's length right, by `moves` if need be.
//! For adaptation, each node keeps a `journal` of the latest writes, and carries `notes`.
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod cluster;
mod drafts;
mod files;
mod fresh;
mod handler;
mod journal;
mod leader;
mod ledger;
mod link;
mod map;
mod members;
mod moves;
mod notes;
mod raft;
mod read;
mod seat;
mod steward;
mod stream;
mod versions;
mod wire;
mod write;

pub use cluster::{Cluster, Host, Settings};
pub use read::Read;
pub use seat::Seat;
pub use wire::{CLUSTER_HEADER, NODE_HEADER, PEER_PROTOCOL};
pub use write::Begun;

/// A node's number, which it picks at random when it joins.
type NodeId = u64;
