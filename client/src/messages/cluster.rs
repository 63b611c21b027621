//! The nodes of a cluster. Each type may gain fields.

use serde::{Deserialize, Serialize};

/// A cluster, as one of its nodes sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The id of the node that answered.
    pub node: u64,
    /// The copies that each shard is to have, given enough nodes.
    pub replicas: u64,
    /// Raft's term, which goes up with each election.
    pub term: u64,
    /// The copies of shards that are still to be made. It is 0 when the cluster is balanced.
    pub shards_moving: u64,
    /// The shards that have fewer sound copies on live nodes than they are to have.
    pub shards_at_risk: u64,
    /// The memory that Raft's log takes on the node that answered.
    pub log_bytes: u64,
    /// The bytes of the large writes that the node that answered keeps for nodes that missed them.
    pub handoff_bytes: u64,
    /// The nodes, by id.
    pub members: Vec<Member>,
}

/// A node of a cluster.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Member {
    /// Its number.
    pub id: u64,
    /// Where the other nodes reach it.
    pub url: String,
    /// `leader`, `voter` or `learner`.
    pub role: String,
    /// Whether it answers.
    pub up: bool,
    /// `sound`, `lagging`, `stopping`, `checking`, `damaged`, `stuck`, `stale` or `down`.
    pub condition: String,
    /// Why it is not sound.
    pub cause: String,
    /// The release that it runs.
    pub release: String,
    /// Whether it is being removed.
    pub leaving: bool,
    /// How many entries of the log it had yet to apply when it was last heard from.
    pub lag: u64,
    /// The shards that it holds.
    pub shards: Vec<u32>,
    /// The bytes of its blocks in use.
    pub live_bytes: u64,
}
