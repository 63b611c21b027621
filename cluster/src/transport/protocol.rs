//! The protocol between nodes.
//!
//! Nodes of adjacent releases work together, so messages are MessagePack with named fields, as those of clients are. A
//! release may add fields that have a default. It may add a method, a variant or a kind of packet too, if it raises
//! [`super::messages::REVISION`] and sends the new thing only to nodes whose pings show that revision. For a command of
//! the log, that is every member. What a release stops sending, the next may stop answering.
//!
//! tarpc makes the wire's names from those of the methods and their arguments, so none of them can be renamed.

use bytes::Bytes;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use tropism_storage::{AttemptId, TermId, VerifyReport, Version};

use crate::error::PeerResult;
use crate::metadata::command::{CommitCommand, HandoffId};
use crate::node_id::NodeId;
use crate::raft::rollback_fence::RaftPosition;
use crate::raft::types::{RaftTypes, SnapshotMeta, Vote};
use crate::transport::messages::{
    LeaseGrant, MoveAssignment, Ping, ReadPoint, StepOutcome, StreamChunk, StreamId, StreamJob,
};

/// The value of the `Upgrade` header.
pub const PEER_PROTOCOL: &str = "tropism-peer/2";
/// The header that names the caller's cluster.
pub const CLUSTER_HEADER: &str = "tropism-cluster";
/// The header that names the node which the caller expects at this address.
pub const NODE_HEADER: &str = "tropism-node";
/// The header that asks for a connection of direct calls, in place of this service.
pub const DIRECT_HEADER: &str = "tropism-direct";

#[tarpc::service]
pub(crate) trait Peer {
    // Raft's own messages.
    async fn append_entries(request: AppendEntriesRequest<RaftTypes>) -> PeerResult<AppendEntriesResponse<RaftTypes>>;
    async fn pre_vote(request: VoteRequest<RaftTypes>) -> PeerResult<VoteResponse<RaftTypes>>;
    async fn vote(request: VoteRequest<RaftTypes>) -> PeerResult<VoteResponse<RaftTypes>>;
    async fn transfer_leader(
        request: TransferLeaderRequest<RaftTypes>,
    ) -> PeerResult<TransferLeaderResponse<RaftTypes>>;
    async fn install_snapshot(vote: Vote, meta: SnapshotMeta, data: Bytes) -> PeerResult<SnapshotResponse<RaftTypes>>;
    /// Each side tells the other of its health and progress.
    async fn ping(ping: Ping) -> PeerResult<Ping>;
    /// How far the node has got in Raft, for a node that was rolled back.
    async fn position() -> PeerResult<RaftPosition>;

    /// The index of the last entry in the node's log.
    async fn last_logged() -> PeerResult<u64>;

    /// For the leader: the index up to which a linearizable read must see the log.
    async fn read_index() -> PeerResult<u64>;
    /// For the leader: waits for the earlier writes, and grants the write lease.
    async fn begin(from: NodeId, attempt: u64) -> PeerResult<LeaseGrant>;
    /// For the leader: ends a lease, with a commit or without.
    async fn end(tag: AttemptId, commit: Option<CommitCommand>) -> PeerResult<()>;
    /// For the leader: adds a node as a learner.
    async fn admit(node: NodeId, url: String) -> PeerResult<()>;
    /// For the leader: starts to remove a node.
    async fn dismiss(node: NodeId) -> PeerResult<()>;
    /// For the leader: records a node's new address.
    async fn relocate(node: NodeId, url: String) -> PeerResult<()>;
    /// Whether the write that asked for the lease still wants it.
    async fn is_writing(attempt: u64) -> PeerResult<bool>;

    /// Starts a job, and returns the first chunk of its stream.
    async fn start(handle: StreamId, job: StreamJob) -> PeerResult<StreamChunk>;
    /// The next chunk of a stream.
    async fn next(handle: StreamId) -> PeerResult<StreamChunk>;
    /// Cancels a job.
    async fn close(handle: StreamId) -> PeerResult<()>;
    /// The ids of terms on the node's shards.
    async fn find_terms(at: ReadPoint, terms: Vec<String>) -> PeerResult<Vec<TermId>>;
    /// The dictionary's pages that have these ids.
    async fn term_pages(at: ReadPoint, ids: Vec<TermId>) -> PeerResult<Vec<Bytes>>;
    /// The names of all graphs.
    async fn graphs(at: ReadPoint) -> PeerResult<Vec<TermId>>;
    /// The ids that the node's quads name, for a sweep.
    async fn used_terms(at: ReadPoint) -> PeerResult<Bytes>;

    /// Passes a message to the node's adaptation.
    async fn note(note: Bytes) -> PeerResult<Bytes>;
    /// Checks the node's store.
    async fn verify() -> PeerResult<VerifyReport>;
    /// See [`tropism_storage::Snapshot::digests`].
    async fn digests(version: Version) -> PeerResult<Vec<u64>>;
    /// Answers once the node has applied this version.
    async fn reach(version: Version) -> PeerResult<()>;

    /// Applies a list of operations to a write's transaction. With `base`, it begins that transaction.
    async fn step(tag: AttemptId, base: Option<Version>, operations: Bytes) -> PeerResult<StepOutcome>;
    /// Makes a write's transaction durable, ready to be committed.
    async fn stage(tag: AttemptId) -> PeerResult<()>;
    /// Makes a piece of a write's steps durable, for a holder that has missed them.
    async fn keep(id: HandoffId, offset: u64, piece: Bytes) -> PeerResult<()>;
    /// Aborts a write's transaction.
    async fn discard(tag: AttemptId) -> PeerResult<()>;
    /// Copies shards while writes go on.
    async fn copy_shards(part: MoveAssignment) -> PeerResult<()>;
    /// Brings those copies up to `version`, and makes them durable as the next.
    async fn stage_shards(id: u64, tag: AttemptId, version: Version) -> PeerResult<()>;
}
