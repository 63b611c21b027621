//! The arguments and answers of the calls in [`super::protocol`]. The names of their fields and variants are on the
//! wire.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tropism_storage::{AttemptId, ChangeCounts, Shards, TermId, Version};

use crate::error::{PeerError, PeerResult};
use crate::health::Health;
use crate::metadata::command::HandoffId;
use crate::node_id::NodeId;

/// Nodes whose revisions differ by more than one refuse each other.
pub(crate) const REVISION: u32 = 2;
/// The first revision that takes direct calls.
pub(crate) const DIRECT_REVISION: u32 = 2;

/// Names a stream on one connection.
pub(crate) type StreamId = u64;

/// The state that a read is of.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum ReadPoint {
    Committed(Version),
    /// An open write, with its steps so far.
    Draft(AttemptId),
}

/// Work whose answer is a stream of packets.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum StreamJob {
    /// A part of a query, with the time that is left for it.
    Task { at: ReadPoint, task: Bytes, time: Option<Duration> },
    /// The operations that make a copy of some shards, from nothing or from an earlier version.
    Shards { version: Version, shards: Shards, since: Option<Version> },
    /// The steps of a write that a holder of these shards has missed.
    Handoff { id: HandoffId, shards: Shards },
}

/// The packets of a stream that one call brings.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StreamChunk {
    pub packets: Vec<Bytes>,
    pub is_last: bool,
}

/// A [direct call](super::direct). Each is of a committed version.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum DirectRequest {
    /// The first on a connection. A node that was rolled back learns that from it, before it confirms any read.
    Ping(Box<Ping>),
    /// Nothing but what every reply has.
    LastLogged,
    /// A part of a query, or a whole one. The answer has its packets.
    Task { version: Version, task: Bytes },
    /// The answer has the ids of these terms.
    FindTerms { version: Version, terms: Vec<String> },
    /// The answer has a packet for each id: the dictionary's page that has it.
    TermPages { version: Version, ids: Vec<TermId> },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DirectReply {
    /// The index of the last entry in the node's log when the request came. `None` if it cannot trust its log.
    pub last_logged: Option<u64>,
    pub answer: PeerResult<DirectAnswer>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct DirectAnswer {
    pub packets: Vec<Bytes>,
    pub ids: Vec<TermId>,
}

/// What a node says of itself, in a ping and in the answer to one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Ping {
    pub node: NodeId,
    pub url: String,
    pub revision: u32,
    pub release: String,
    /// The index of the last entry that it has applied.
    pub applied: u64,
    /// The version and the shards that its store has.
    pub stored: Version,
    pub held: Shards,
    /// The disk that its store takes, and that its handoffs take.
    pub live_bytes: u64,
    pub handoff_bytes: u64,
    /// Its `memory` setting.
    pub memory: u64,
    pub health: Health,
    /// Its copies of earlier versions than this are not to be trusted.
    pub repaired_at: Version,
    /// The versions that its queries are reading.
    pub reading: Vec<Version>,
    #[serde(rename = "you")]
    pub receiver: ReceiverStatus,
}

impl Ping {
    /// Refuses a node whose release is too far from this one's.
    pub(crate) fn check_adjacent(&self) -> PeerResult<()> {
        if self.revision.abs_diff(REVISION) <= 1 {
            return Ok(());
        }
        Err(PeerError::Refused(format!(
            "node {} runs release {}, which does not work with {}; upgrade by one release at a time",
            self.node,
            self.release,
            env!("CARGO_PKG_VERSION")
        )))
    }
}

/// What a node knows of the one that it speaks to.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct ReceiverStatus {
    /// Whether the sender is connected to it.
    pub is_up: bool,
    /// Whether it has been removed from the cluster.
    #[serde(rename = "is_gone")]
    pub is_removed: bool,
    /// The furthest that it has been heard to apply the log.
    pub applied: u64,
}

/// The write lease, and the index of the log that it follows.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct LeaseGrant {
    pub tag: AttemptId,
    pub index: u64,
}

/// A participant's transaction after some steps.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StepOutcome {
    /// What the last step returned.
    pub ids: Vec<TermId>,
    /// For each shard, the quads added and removed so far, and its terms.
    pub by_shard: Vec<(ChangeCounts, u64)>,
    /// Whether taking the steps again would hold up the log.
    pub is_large: bool,
}

/// One node's part in a move: the shards that it is to have, each with the node that has it now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct MoveAssignment {
    pub id: u64,
    pub base: Version,
    pub sources: Vec<(NodeId, Shards)>,
}
