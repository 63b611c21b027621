//! What the nodes say to each other about replicas.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_query::Hop;

use super::heat_map::{Sighting, WantedTree};
use super::tree::RedistributionTree;
use crate::advisor::Steering;
use crate::kind::Anchor;

/// A change to this needs a new version of the protocol between nodes.
#[derive(Archive, Serialize, Deserialize)]
pub(super) enum ReplicaMessage {
    /// For the leader: parts of recent queries that ran on several nodes.
    Seen(Vec<Sighting>),
    /// For the leader. The answer is the heat map's shapes.
    ListShapes,
    /// From the leader: trees to build in the background.
    Wanted(Vec<WantedTree>),
    /// From an operator: trees to build now. The answer is the reasons why some replicas were not built.
    Build { trees: Vec<RedistributionTree>, pin: bool },
    /// For the pattern index: the replicas that a node has.
    Announce { node: u64, routes: Vec<Anchor> },
    /// The answer is a [`ReplicaUsage`] for each of the node's replicas.
    ListReplicas,
    /// What an operator has done to a replica on another node.
    Steer { route: Vec<Hop>, steering: Steering },
}

/// One node's replica of a route.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct ReplicaUsage {
    pub route: Anchor,
    pub rows: u64,
    pub bytes: u64,
    pub hits: u64,
    /// The bytes of exchange that it has saved.
    pub saved_bytes: f64,
}
