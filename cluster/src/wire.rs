//! The protocol between nodes. Any change to it needs a new [`PEER_PROTOCOL`].

use std::time::Duration;

use bytes::Bytes;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse};
use openraft::{BasicNode, SnapshotMeta, Vote};
use serde::{Deserialize, Serialize};
use tarpc::serde_transport::Transport;
use tarpc::tokio_serde::formats::Bincode;
use tokio::io::{AsyncRead, AsyncWrite};
use tropism_storage::{Changes, ErrorKind, Shards, Tag, TermId, Verified, Version};

use crate::NodeId;
use crate::ledger::Commit;
use crate::raft::Types;

/// The value of the `Upgrade` header.
pub const PEER_PROTOCOL: &str = "tropism-peer/1";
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
    Task(Bytes, Option<Duration>),
    /// The operations that make a copy of some shards, from nothing or from an earlier version.
    Shards(Shards, Option<Version>),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub packets: Vec<Bytes>,
    pub is_last: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Pong {
    pub applied: u64,
    pub live_bytes: u64,
    /// Whether the caller has been removed from the cluster.
    pub is_gone: bool,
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
    async fn append_entries(request: AppendEntriesRequest<Types>) -> Reply<AppendEntriesResponse<NodeId>>;
    async fn vote(request: VoteRequest<NodeId>) -> Reply<VoteResponse<NodeId>>;
    async fn install_snapshot(
        vote: Vote<NodeId>,
        meta: SnapshotMeta<NodeId, BasicNode>,
        data: Bytes,
    ) -> Reply<SnapshotResponse<NodeId>>;
    /// Also says which versions the caller is reading.
    async fn ping(from: NodeId, reading: Vec<Version>) -> Pong;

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
    /// Whether the write that asked for a turn still wants it.
    async fn is_writing(attempt: u64) -> Reply<bool>;

    async fn start(handle: Handle, at: At, job: Job) -> Reply<Chunk>;
    async fn next(handle: Handle) -> Reply<Chunk>;
    async fn close(handle: Handle) -> Reply<()>;
    async fn find_terms(at: At, terms: Vec<String>) -> Reply<Vec<TermId>>;
    async fn term_pages(at: At, ids: Vec<TermId>) -> Reply<Vec<Bytes>>;
    async fn graphs(at: At) -> Reply<Vec<TermId>>;
    async fn used_terms(at: At) -> Reply<Bytes>;

    /// For the node's host.
    async fn note(note: Bytes) -> Reply<Bytes>;
    async fn verify() -> Reply<Verified>;

    /// Applies a list of operations to a write's draft. With `base`, it starts that draft.
    async fn step(tag: Tag, base: Option<Version>, operations: Bytes) -> Reply<Stepped>;
    /// Makes a write's draft durable.
    async fn stage(tag: Tag) -> Reply<()>;
    async fn discard(tag: Tag) -> Reply<()>;
    /// Copies shards while writes go on.
    async fn copy_shards(part: Move) -> Reply<()>;
    /// Brings those copies up to `version`, and makes them durable as the next.
    async fn stage_shards(id: u64, tag: Tag, version: Version) -> Reply<()>;
}

/// All nodes run one release, so their messages need not name their fields as those of clients do.
pub(crate) fn transport<S, In, Out>(stream: S) -> Transport<S, In, Out, Bincode<In, Out>>
where
    S: AsyncRead + AsyncWrite,
    In: serde::de::DeserializeOwned,
    Out: Serialize,
{
    tarpc::serde_transport::new(tropism_client::rpc::frames(stream), Bincode::default())
}

impl Fault {
    pub(crate) fn unavailable(cause: impl ToString) -> Self {
        Self::Unavailable(cause.to_string())
    }
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Unavailable(cause) | Self::Limit(cause) | Self::Refused(cause) | Self::Failed(cause)) = self;
        f.write_str(cause)
    }
}

impl std::error::Error for Fault {}

impl From<tropism_storage::Error> for Fault {
    fn from(error: tropism_storage::Error) -> Self {
        if error.is_unavailable() { Self::unavailable(error) } else { Self::Failed(error.to_string()) }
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
