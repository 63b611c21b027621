//! The protocol between nodes.
//!
//! Nodes of adjacent releases work together, so messages are MessagePack with named fields, as those of clients are. A
//! release may add fields that have a default. It may add a method, a variant or a kind of packet too, if it raises
//! [`REVISION`] and sends the new thing only to nodes whose pings show that revision. For a command of the log, that is
//! every member. What a release stops sending, the next may stop answering.

use std::time::Duration;

use bytes::Bytes;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use serde::{Deserialize, Serialize};
use tropism_storage::{Changes, ErrorKind, Shards, Tag, TermId, Verified, Version};

use crate::NodeId;
use crate::handoff::HandoffId;
use crate::health::Health;
use crate::ledger::Commit;
use crate::raft::{SnapshotMeta, Types, Vote};
use crate::rollback::Position;

/// The value of the `Upgrade` header.
pub const PEER_PROTOCOL: &str = "tropism-peer/2";
/// Nodes whose revisions differ by more than one refuse each other.
pub(crate) const REVISION: u32 = 1;
/// The header that names the caller's cluster.
pub const CLUSTER_HEADER: &str = "tropism-cluster";
/// The header that names the node which the caller expects at this address.
pub const NODE_HEADER: &str = "tropism-node";

pub(crate) type Reply<T> = Result<T, Fault>;
/// Names a stream on one connection.
pub(crate) type Handle = u64;

/// Why a call failed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Fault {
    /// Another try, or another node, may do.
    Unavailable(String),
    Limit(String),
    Refused(String),
    Failed(String),
    /// The node's own store is damaged. Another node may do.
    Damaged(String),
}

/// The state that a read is of.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum At {
    Committed(Version),
    /// An open write, with its steps so far.
    Draft(Tag),
}

/// Work whose answer is a stream of packets.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Job {
    /// A part of a query, with the time that is left for it.
    Task { at: At, task: Bytes, time: Option<Duration> },
    /// The operations that make a copy of some shards, from nothing or from an earlier version.
    Shards { version: Version, shards: Shards, since: Option<Version> },
    /// The steps of a write that a holder of these shards has missed.
    Handoff { id: HandoffId, shards: Shards },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub packets: Vec<Bytes>,
    pub is_last: bool,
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
    pub live_bytes: u64,
    pub handoff_bytes: u64,
    /// Its `memory` setting.
    pub memory: u64,
    pub health: Health,
    /// Its copies of earlier versions than this are not to be trusted.
    pub repaired_at: Version,
    /// The versions that its queries are reading.
    pub reading: Vec<Version>,
    pub you: Impression,
}

impl Ping {
    /// Refuses a node whose release is too far from this one's.
    pub(crate) fn check_adjacent(&self) -> Reply<()> {
        if self.revision.abs_diff(REVISION) <= 1 {
            return Ok(());
        }
        Err(Fault::Refused(format!(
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
pub(crate) struct Impression {
    pub is_up: bool,
    /// Whether it has been removed from the cluster.
    pub is_gone: bool,
    /// The furthest that it has been heard to apply the log.
    pub applied: u64,
}

/// A turn to write, and the index of the log that it follows.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Turn {
    pub tag: Tag,
    pub index: u64,
}

/// A holder's draft after some steps.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Stepped {
    /// What the last step returned.
    pub ids: Vec<TermId>,
    /// For each shard, the quads added and removed so far, and its terms.
    pub by_shard: Vec<(Changes, u64)>,
    /// Whether taking the steps again would hold up the log.
    pub is_large: bool,
}

/// One node's part in a move: the shards that it is to have, each with the node that has it now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Move {
    pub id: u64,
    pub base: Version,
    pub sources: Vec<(NodeId, Shards)>,
}

#[tarpc::service]
pub(crate) trait Peer {
    async fn append_entries(request: AppendEntriesRequest<Types>) -> Reply<AppendEntriesResponse<Types>>;
    async fn pre_vote(request: VoteRequest<Types>) -> Reply<VoteResponse<Types>>;
    async fn vote(request: VoteRequest<Types>) -> Reply<VoteResponse<Types>>;
    async fn transfer_leader(request: TransferLeaderRequest<Types>) -> Reply<TransferLeaderResponse<Types>>;
    async fn install_snapshot(vote: Vote, meta: SnapshotMeta, data: Bytes) -> Reply<SnapshotResponse<Types>>;
    async fn ping(ping: Ping) -> Reply<Ping>;
    async fn position() -> Reply<Position>;

    /// The index of the last entry in the node's log.
    async fn last_logged() -> Reply<u64>;

    /// For the leader: the index up to which a fresh read must see the log.
    async fn read_index() -> Reply<u64>;
    /// For the leader: waits for the earlier writes.
    async fn begin(from: NodeId, attempt: u64) -> Reply<Turn>;
    /// For the leader: ends a turn, with a commit or without.
    async fn end(tag: Tag, commit: Option<Commit>) -> Reply<()>;
    /// For the leader.
    async fn admit(node: NodeId, url: String) -> Reply<()>;
    /// For the leader.
    async fn dismiss(node: NodeId) -> Reply<()>;
    /// For the leader: records a node's new address.
    async fn relocate(node: NodeId, url: String) -> Reply<()>;
    /// Whether the write that asked for a turn still wants it.
    async fn is_writing(attempt: u64) -> Reply<bool>;

    async fn start(handle: Handle, job: Job) -> Reply<Chunk>;
    async fn next(handle: Handle) -> Reply<Chunk>;
    async fn close(handle: Handle) -> Reply<()>;
    async fn find_terms(at: At, terms: Vec<String>) -> Reply<Vec<TermId>>;
    async fn term_pages(at: At, ids: Vec<TermId>) -> Reply<Vec<Bytes>>;
    async fn graphs(at: At) -> Reply<Vec<TermId>>;
    async fn used_terms(at: At) -> Reply<Bytes>;

    /// For the node's host.
    async fn note(note: Bytes) -> Reply<Bytes>;
    async fn verify() -> Reply<Verified>;
    /// See [`tropism_storage::Snapshot::digests`].
    async fn digests(version: Version) -> Reply<Vec<u64>>;
    /// Answers once the node has applied this version.
    async fn reach(version: Version) -> Reply<()>;

    /// Applies a list of operations to a write's draft. With `base`, it starts that draft.
    async fn step(tag: Tag, base: Option<Version>, operations: Bytes) -> Reply<Stepped>;
    /// Makes a write's draft durable.
    async fn stage(tag: Tag) -> Reply<()>;
    /// Makes a piece of a write's steps durable, for a holder that has missed them.
    async fn keep(id: HandoffId, offset: u64, piece: Bytes) -> Reply<()>;
    async fn discard(tag: Tag) -> Reply<()>;
    /// Copies shards while writes go on.
    async fn copy_shards(part: Move) -> Reply<()>;
    /// Brings those copies up to `version`, and makes them durable as the next.
    async fn stage_shards(id: u64, tag: Tag, version: Version) -> Reply<()>;
}

impl Fault {
    pub(crate) fn unavailable(cause: impl ToString) -> Self {
        Self::Unavailable(cause.to_string())
    }
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Unavailable(cause)
        | Self::Limit(cause)
        | Self::Refused(cause)
        | Self::Failed(cause)
        | Self::Damaged(cause)) = self;
        f.write_str(cause)
    }
}

impl std::error::Error for Fault {}

impl From<tropism_storage::Error> for Fault {
    fn from(error: tropism_storage::Error) -> Self {
        match error.kind() {
            ErrorKind::Unavailable(_) => Self::unavailable(error),
            ErrorKind::Damaged(_) => Self::Damaged(error.to_string()),
            ErrorKind::InvalidOption(_) => Self::Refused(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<tropism_query::Error> for Fault {
    fn from(error: tropism_query::Error) -> Self {
        use tropism_query::Error::{OutOfMemory, PeerLimit, Storage, TooLarge};
        match error {
            Storage(error) => error.into(),
            OutOfMemory(_) | TooLarge { .. } | PeerLimit(_) => Self::Limit(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<Fault> for tropism_storage::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Unavailable(cause) => ErrorKind::Unavailable(cause),
            Fault::Refused(cause) => ErrorKind::InvalidOption(cause),
            other => ErrorKind::Io { action: "use another node".into(), cause: std::io::Error::other(other) },
        }
        .into()
    }
}

impl From<Fault> for tropism_query::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Limit(cause) => Self::PeerLimit(cause),
            Fault::Failed(cause) => Self::Peer(format!("another node failed: {cause}")),
            other => Self::Storage(other.into()),
        }
    }
}
