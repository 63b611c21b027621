//! Answers the calls of other nodes, each by passing it to the part of this node that does that work.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, StreamExt};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use tarpc::context::Context;
use tarpc::server::{BaseChannel, Channel, Serve};
use tarpc::{ClientMessage, Response, Transport};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tropism_query::{Cancellation, Options, PlanCache, Task};
use tropism_storage::{AttemptId, Operation, Result, Shards, Snapshot, TermId, VerifyReport, Version, WireFormat};

use crate::consensus::applied_versions::AppliedVersions;
use crate::consensus::handle::Consensus;
use crate::consensus::log_budget::LogBudget;
use crate::consensus::rollback::RollbackCatchUp;
use crate::error::{PeerError, PeerResult};
use crate::membership::manager::MembershipManager;
use crate::metadata::command::{CommitCommand, HandoffId};
use crate::node::services::NodeServices;
use crate::node_id::NodeId;
use crate::placement::receiver::ShardReceiver;
use crate::raft::rollback_fence::RaftPosition;
use crate::raft::types::{RaftSnapshot, RaftTypes, SnapshotMeta, Vote};
use crate::read::coordinator::{ClusterRead, ReadCoordinator};
use crate::read::read_index::ReadIndex;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;
use crate::transport::messages::{
    LeaseGrant, MoveAssignment, Ping, ReadPoint, StepOutcome, StreamChunk, StreamId, StreamJob,
};
use crate::transport::protocol::{Peer, PeerRequest, PeerResponse};
use crate::transport::stream::StreamServer;
use crate::write::lease::LeaseClient;
use crate::write::lease_manager::LeaseManager;
use crate::write::participant::Participant;

/// The parts of this node that other nodes call.
pub(crate) struct PeerServer {
    pub local: Arc<LocalNode>,
    pub links: Arc<PeerLinks>,
    pub consensus: Arc<Consensus>,
    pub versions: Arc<AppliedVersions>,
    pub log_budget: Arc<LogBudget>,
    pub rollback: Arc<RollbackCatchUp>,
    pub read_index: Arc<ReadIndex>,
    pub reads: Arc<ReadCoordinator>,
    pub lease_manager: Arc<LeaseManager>,
    pub leases: Arc<LeaseClient>,
    pub participant: Arc<Participant>,
    pub membership: Arc<MembershipManager>,
    pub receiver: Arc<ShardReceiver>,
    pub services: Arc<dyn NodeServices>,
    /// The templates of the other nodes' queries.
    pub plans: Arc<PlanCache>,
    /// The jobs that run here for other nodes.
    pub jobs: TaskTracker,
    pub stopping: CancellationToken,
}

/// Serves one connection. When it ends, the work that it asked for is cancelled.
pub(crate) async fn serve_connection(
    server: Arc<PeerServer>,
    transport: impl Transport<Response<PeerResponse>, ClientMessage<PeerRequest>> + Send + 'static,
) {
    let stopping = server.stopping.clone();
    let mut calls = JoinSet::new();
    let handler = ConnectionHandler { streams: Arc::new(StreamServer::new(server.jobs.clone())), server };
    let answer = tarpc::server::serve(move |context, call| async move {
        // A panic fails its own call, and leaves the connection open.
        let crashed = |_| Err(tarpc::ServerError::new(std::io::ErrorKind::Other, "the call met a bug".into()));
        AssertUnwindSafe(handler.serve().serve(context, call)).catch_unwind().await.unwrap_or_else(crashed)
    });
    let accepted = BaseChannel::with_defaults(transport).execute(answer).for_each(|call| {
        // Each call is a task of its own. Those that have ended are collected here.
        while calls.try_join_next().is_some() {}
        calls.spawn(call);
        async {}
    });
    stopping.run_until_cancelled(accepted).await;
}

/// Answers the calls of one connection.
#[derive(Clone)]
struct ConnectionHandler {
    server: Arc<PeerServer>,
    streams: Arc<StreamServer>,
}

/// What a [`ReadPoint`] names, once this node has it.
enum ReadSource {
    Committed(ClusterRead),
    Uncommitted { participant: Arc<Participant>, tag: AttemptId },
}

impl ReadSource {
    /// It may block.
    fn open(&self, options: &mut Options) -> PeerResult<Arc<Snapshot>> {
        match self {
            Self::Committed(read) => Ok(read.open(options)?),
            // Only stars and terms are asked of an open write, and those need no further node.
            Self::Uncommitted { participant, tag } => {
                options.derived = None;
                Ok(Arc::new(participant.snapshot(*tag)?))
            }
        }
    }
}

impl ConnectionHandler {
    /// While its log is stuck, Raft takes no message, and they would pile up in memory.
    fn check_log(&self) -> PeerResult<()> {
        self.server.local.log.disk_monitor.cause().map_or(Ok(()), |cause| Err(PeerError::Unavailable(cause)))
    }

    fn check_leader(&self, vote: &Vote) -> PeerResult<()> {
        self.check_log().and_then(|()| self.server.local.fence.check_leader(vote))
    }

    fn check_candidate(&self, request: &VoteRequest<RaftTypes>) -> PeerResult<()> {
        // A node that was removed while it was down would otherwise depose one leader after another.
        if self.server.local.machine.is_removed(request.vote.leader_id.node_id) {
            return Err(PeerError::Refused("that node has been removed".into()));
        }
        self.check_log().and_then(|()| self.server.local.fence.check_candidate(&request.vote, request.last_log_id))
    }

    async fn read_source(&self, at: ReadPoint) -> PeerResult<ReadSource> {
        Ok(match at {
            ReadPoint::Committed(version) => ReadSource::Committed(
                self.server.reads.read_at(self.server.versions.wait_for_own_shards(version).await?),
            ),
            ReadPoint::Draft(tag) => ReadSource::Uncommitted { participant: Arc::clone(&self.server.participant), tag },
        })
    }

    /// Runs `work` on a thread that may block, and cancels it if the caller stops waiting.
    async fn blocking<T: Send + 'static>(
        self,
        work: impl FnOnce(&PeerServer, &Cancellation) -> PeerResult<T> + Send + 'static,
    ) -> PeerResult<T> {
        let cancellation = Cancellation::default();
        // tarpc drops this future when the caller gives up.
        let _cancel = cancellation.on_drop();
        let done = tokio::task::spawn_blocking(move || work(&self.server, &cancellation)).await;
        done.unwrap_or_else(|_| Err(PeerError::Failed("its work ended without an answer".into())))
    }

    /// Runs `work` on this node's snapshot at `at`.
    async fn read<T: Send + 'static>(
        self,
        at: ReadPoint,
        work: impl FnOnce(&Snapshot) -> Result<T> + Send + 'static,
    ) -> PeerResult<T> {
        let source = self.read_source(at).await?;
        self.blocking(move |_, _| Ok(work(&*source.open(&mut Options::default())?)?)).await
    }

    /// Runs a part of another node's query.
    async fn stream_task(
        &self,
        stream: StreamId,
        at: ReadPoint,
        task: Bytes,
        time: Option<Duration>,
    ) -> PeerResult<StreamChunk> {
        let source = self.read_source(at).await?;
        let services = Arc::clone(&self.server.services);
        let plans = Arc::clone(&self.server.plans);
        let cancellation = time.map(Cancellation::after).unwrap_or_default();
        let mut options = Options { cancellation, remote: None, ..services.options() };
        let started = self.streams.start(stream, options.cancellation.clone(), move |emit| {
            let snapshot = source.open(&mut options)?;
            services
                .observe(Task::from_wire(&task)?.serve(&snapshot, &options, &plans, &mut |packet| Ok(emit(packet)?))?);
            Ok(())
        });
        started.await
    }

    /// Sends a copy of some shards for a move, or with `since` only their changes.
    async fn stream_shards(
        &self,
        stream: StreamId,
        version: Version,
        shards: Shards,
        since: Option<Version>,
    ) -> PeerResult<StreamChunk> {
        let old = match since {
            Some(since) => Some(self.server.versions.wait_for_own_shards(since).await?),
            None => None,
        };
        let source = self.read_source(ReadPoint::Committed(version)).await?;
        let started = self.streams.start(stream, Cancellation::default(), move |emit| {
            let new = source.open(&mut Options::default())?;
            let emit = &mut |step: Operation| Ok(emit(step.to_wire()?)?);
            if !(shards - new.held()).is_empty() {
                return Err(PeerError::unavailable("a node was asked for a shard that it does not hold"));
            }
            match old {
                Some(old) => new.catch_up(&old.snapshot, shards, emit)?,
                None => new.copy_out(shards, emit)?,
            }
            Ok(())
        });
        started.await
    }

    /// Sends the steps of a write that this node keeps, cut down to the shards of the holder that missed it.
    async fn stream_handoff(&self, stream: StreamId, id: HandoffId, shards: Shards) -> PeerResult<StreamChunk> {
        let local = Arc::clone(&self.server.local);
        let started = self.streams.start(stream, Cancellation::default(), move |emit| {
            let store = local.machine.store.snapshot();
            Ok(local.handoffs.read(id, |step| Ok(emit(store.part_of(step, shards).to_wire()?)?))?)
        });
        started.await
    }
}

impl Peer for ConnectionHandler {
    async fn append_entries(
        self,
        _: Context,
        request: AppendEntriesRequest<RaftTypes>,
    ) -> PeerResult<AppendEntriesResponse<RaftTypes>> {
        self.check_leader(&request.vote)?;
        // A heartbeat is taken even when the log is full.
        if !request.entries.is_empty() {
            self.server.log_budget.check_append_room()?;
        }
        self.server.consensus.raft.append_entries(request).await.map_err(PeerError::unavailable)
    }

    async fn pre_vote(self, _: Context, request: VoteRequest<RaftTypes>) -> PeerResult<VoteResponse<RaftTypes>> {
        self.check_candidate(&request)?;
        self.server.consensus.raft.pre_vote(request).await.map_err(PeerError::unavailable)
    }

    async fn vote(self, _: Context, request: VoteRequest<RaftTypes>) -> PeerResult<VoteResponse<RaftTypes>> {
        self.check_candidate(&request)?;
        self.server.consensus.raft.vote(request).await.map_err(PeerError::unavailable)
    }

    async fn transfer_leader(
        self,
        _: Context,
        request: TransferLeaderRequest<RaftTypes>,
    ) -> PeerResult<TransferLeaderResponse<RaftTypes>> {
        self.check_leader(request.from_leader())?;
        self.server.consensus.raft.handle_transfer_leader(request).await.map_err(PeerError::unavailable)
    }

    async fn install_snapshot(
        self,
        _: Context,
        vote: Vote,
        meta: SnapshotMeta,
        data: Bytes,
    ) -> PeerResult<SnapshotResponse<RaftTypes>> {
        self.check_leader(&vote)?;
        let snapshot = RaftSnapshot { meta, snapshot: data.into() };
        self.server.consensus.raft.install_full_snapshot(vote, snapshot).await.map_err(PeerError::unavailable)
    }

    async fn ping(self, _: Context, ping: Ping) -> PeerResult<Ping> {
        let links = &self.server.links;
        // A ping is how the others learn that a node is back, or has moved.
        if let Ok(link) = links.get(ping.node) {
            link.found_at(&ping.url)?;
        }
        links.receive_ping(&ping)?;
        self.server.local.machine.versions.record_reader(ping.node, ping.reading);
        Ok(links.ping_for(ping.node))
    }

    async fn position(self, _: Context) -> PeerResult<RaftPosition> {
        self.server.local.fence.check_open().map(|()| self.server.rollback.position())
    }

    async fn last_logged(self, _: Context) -> PeerResult<u64> {
        self.server.local.fence.check_open().map(|()| self.server.local.last_logged())
    }

    async fn read_index(self, _: Context) -> PeerResult<u64> {
        self.server.read_index.confirm_leadership().await.map(|read| read.index)
    }

    async fn begin(self, _: Context, from: NodeId, attempt: u64) -> PeerResult<LeaseGrant> {
        self.server.lease_manager.grant(from, attempt).await
    }

    async fn end(self, _: Context, tag: AttemptId, commit: Option<CommitCommand>) -> PeerResult<()> {
        self.server.lease_manager.release(tag, commit).await
    }

    async fn admit(self, _: Context, node: NodeId, url: String) -> PeerResult<()> {
        self.server.membership.add_node(node, url).await
    }

    async fn dismiss(self, _: Context, node: NodeId) -> PeerResult<()> {
        self.server.membership.remove_node(node).await
    }

    async fn relocate(self, _: Context, node: NodeId, url: String) -> PeerResult<()> {
        self.server.membership.change_address(node, url).await
    }

    async fn is_writing(self, _: Context, attempt: u64) -> PeerResult<bool> {
        Ok(self.server.leases.is_wanted(attempt))
    }

    async fn start(self, _: Context, handle: StreamId, job: StreamJob) -> PeerResult<StreamChunk> {
        match job {
            StreamJob::Task { at, task, time } => self.stream_task(handle, at, task, time).await,
            StreamJob::Shards { version, shards, since } => self.stream_shards(handle, version, shards, since).await,
            StreamJob::Handoff { id, shards } => self.stream_handoff(handle, id, shards).await,
        }
    }

    async fn next(self, _: Context, handle: StreamId) -> PeerResult<StreamChunk> {
        self.streams.next(handle).await
    }

    async fn close(self, _: Context, handle: StreamId) -> PeerResult<()> {
        self.streams.close(handle);
        Ok(())
    }

    async fn find_terms(self, _: Context, at: ReadPoint, terms: Vec<String>) -> PeerResult<Vec<TermId>> {
        self.read(at, move |snapshot| terms.iter().map(|term| Ok(snapshot.id_of(term)?.unwrap_or_default())).collect())
            .await
    }

    async fn term_pages(self, _: Context, at: ReadPoint, ids: Vec<TermId>) -> PeerResult<Vec<Bytes>> {
        self.read(at, move |snapshot| ids.into_iter().map(|id| snapshot.term_page(id).map(Bytes::from)).collect()).await
    }

    async fn graphs(self, _: Context, at: ReadPoint) -> PeerResult<Vec<TermId>> {
        self.read(at, Snapshot::graph_names).await
    }

    async fn used_terms(self, _: Context, at: ReadPoint) -> PeerResult<Bytes> {
        self.read(at, |snapshot| Ok(snapshot.own_used_terms()?.to_bytes().into())).await
    }

    async fn note(self, _: Context, note: Bytes) -> PeerResult<Bytes> {
        self.blocking(move |server, _| Ok(server.services.answer(&note)?.into())).await
    }

    async fn verify(self, _: Context) -> PeerResult<VerifyReport> {
        self.blocking(|server, cancellation| {
            let found = server.local.machine.store.verify(&|| cancellation.check().is_err());
            server.local.machine.damage.record_check(&found);
            Ok(found)
        })
        .await
    }

    async fn digests(self, _: Context, version: Version) -> PeerResult<Vec<u64>> {
        let retained = self.server.versions.wait_for_own_shards(version).await?;
        self.blocking(move |_, cancellation| Ok(retained.snapshot.digests(&cancellation.as_token())?)).await
    }

    async fn reach(self, _: Context, version: Version) -> PeerResult<()> {
        self.server.versions.wait_for(version).await.map(drop)
    }

    async fn keep(self, _: Context, id: HandoffId, offset: u64, piece: Bytes) -> PeerResult<()> {
        self.blocking(move |server, _| Ok(server.local.handoffs.keep(id, offset, &piece)?)).await
    }

    async fn step(
        self,
        _: Context,
        tag: AttemptId,
        base: Option<Version>,
        operations: Bytes,
    ) -> PeerResult<StepOutcome> {
        let base =
            if let Some(base) = base { Some(self.server.versions.wait_for_own_shards(base).await?) } else { None };
        self.blocking(move |server, cancellation| {
            server.participant.step(tag, base, &operations, cancellation.as_token())
        })
        .await
    }

    async fn stage(self, _: Context, tag: AttemptId) -> PeerResult<()> {
        self.blocking(move |server, _| server.participant.stage(tag)).await
    }

    async fn discard(self, _: Context, tag: AttemptId) -> PeerResult<()> {
        self.server.participant.discard(tag);
        Ok(())
    }

    async fn copy_shards(self, _: Context, part: MoveAssignment) -> PeerResult<()> {
        let base = self.server.versions.wait_for(part.base).await?;
        self.blocking(move |server, cancellation| server.receiver.copy_shards(part, base, cancellation)).await
    }

    async fn stage_shards(self, _: Context, id: u64, tag: AttemptId, version: Version) -> PeerResult<()> {
        self.server.versions.wait_for(version).await?;
        self.blocking(move |server, cancellation| server.receiver.stage_shards(id, tag, version, cancellation)).await
    }
}
