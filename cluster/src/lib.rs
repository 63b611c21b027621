//! Several nodes as one store.
//!
//! openraft orders the membership and every commit, and each node's `raft::machine` applies them to its `ledger`, whose
//! `map` says who holds which shard, and to its own store. Nodes call each other through a `link`, which speaks the
//! protocol of `wire` to the other's `handler`.
//!
//! Any node coordinates. A `read` takes a `fresh` one of the recent `versions` and reaches the shards that the node lacks. A
//! `write` gets its turn from the `leader`, tries its steps on the holders' `drafts`, and hands the leader its commit.
//! Its `holders` are chosen by their `health`, and a `handoff` keeps a large write for those that miss it.
//! In the background, `upkeep` keeps the voters, the copies and the log's length right, by `moves` if need be.
//! `lifecycle` is how a node gets ready and stops, `rollback` guards against an old folder, and `recovery` makes one
//! store of a cluster's survivors.
//! For adaptation, each node keeps a `journal` of the latest writes, and carries `notes`.
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod cluster;
#[cfg(test)]
mod compatibility;
mod drafts;
mod files;
mod fresh;
mod handler;
mod handoff;
mod health;
mod holders;
mod journal;
mod leader;
mod ledger;
mod lifecycle;
mod link;
mod links;
mod map;
mod members;
mod moves;
mod notes;
mod raft;
mod read;
mod recovery;
mod rollback;
mod seat;
mod stream;
mod upkeep;
mod verify;
mod versions;
mod wire;
mod write;

pub use cluster::{Cluster, Host, Settings};
pub use read::Read;
pub use recovery::{Losses, Recovery};
pub use seat::Seat;
pub use wire::{CLUSTER_HEADER, NODE_HEADER, PEER_PROTOCOL};
pub use write::Begun;

/// A node's number, which it picks at random when it joins.
type NodeId = u64;
