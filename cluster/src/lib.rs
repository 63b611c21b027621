//! Several nodes as one store.
//!
//! The store is split into shards, and each shard has copies on several nodes. Raft orders the membership and every
//! commit, and each node applies that log to the shards that it holds. Any node coordinates a read or a write.
//!
//! Each folder imports only those above it in this table, and the small files beside this one.
//!
//! | Folder | What it has |
//! |---|---|
//! | `metadata` | The commands of the log, the shard map, and the rest of the replicated state |
//! | `store` | What a member keeps beside its store: recent versions, known damage, handoffs |
//! | `raft` | The Raft log and the state machine, on one node's disk |
//! | `transport` | The protocol between nodes, their connections and their heartbeats |
//! | `consensus` | Raft as it runs: the members, the leader, proposals |
//! | `read` | Linearizable reads by read index, and the way to other nodes' shards |
//! | `write` | The write lease, the coordinator, the participants, hinted handoff |
//! | `membership` | Joining and leaving, voters, leadership transfer |
//! | `placement` | Which node holds which shard, and rebalancing |
//! | `maintenance` | The background tasks, log compaction among them |
//! | `recovery` | One store from the folders of a cluster that has lost its majority |
//! | `node` | [`ClusterHandle`] and [`Cluster`], which put the parts together, and the server for other nodes' calls |
//!
//! This crate is a part of the `tropism` binary. Programs use `tropism-client`.

mod consensus;
mod error;
mod files;
mod health;
mod maintenance;
mod membership;
mod metadata;
mod node;
mod node_id;
mod placement;
mod raft;
mod read;
mod recovery;
mod settings;
mod store;
mod timeouts;
mod transport;
mod write;

pub use node::cluster::Cluster;
pub use node::handle::ClusterHandle;
pub use node::services::NodeServices;
pub use read::coordinator::ClusterRead;
pub use recovery::losses::Losses;
pub use recovery::merge::Recovery;
pub use settings::ClusterSettings;
pub use transport::protocol::{CLUSTER_HEADER, DIRECT_HEADER, NODE_HEADER, PEER_PROTOCOL};
pub use write::coordinator::WriteStart;
