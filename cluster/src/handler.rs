//! Answers the calls of one other node.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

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
use tropism_query::{Cancellation, Options, serve_task};
use tropism_storage::{Operation, Packet, Snapshot, Tag, TermId, Verified, Version};

use crate::handoff::HandoffId;
use crate::ledger::Commit;
use crate::raft::{self, SnapshotMeta, Types, Vote};
use crate::rollback::Position;
use crate::stream::Outgoing;
use crate::wire::{At, Chunk, Fault, Handle, Job, Move, Peer, PeerRequest, PeerResponse, Ping, Reply, Stepped, Turn};
use crate::{Cluster, NodeId, Read};

/// When the connection ends, the work that it asked for is cancelled.
pub(crate) async fn serve(
    cluster: Arc<Cluster>,
    transport: impl Transport<Response<PeerResponse>, ClientMessage<PeerRequest>> + Send + 'static,
) {
    let stopping = cluster.stopping.clone();
    let mut calls = JoinSet::new();
    let handler = Handler { streams: Arc::new(Outgoing::new(cluster.tasks.clone())), cluster };
    let answer = tarpc::server::serve(move |context, call| async move {
        let crashed = |_| Err(tarpc::ServerError::new(std::io::ErrorKind::Other, "the call met a bug".into()));
        AssertUnwindSafe(handler.serve().serve(context, call)).catch_unwind().await.unwrap_or_else(crashed)
    });
    let accepted = BaseChannel::with_defaults(transport).execute(answer).for_each(|call| {
        while calls.try_join_next().is_some() {}
        calls.spawn(call);
        async {}
    });
    stopping.run_until_cancelled(accepted).await;
}

#[derive(Clone)]
struct Handler {
    cluster: Arc<Cluster>,
    streams: Arc<Outgoing>,
}

/// What an [`At`] names, once this node has it.
enum Source {
    Committed(Read),
    Draft(Arc<Cluster>, Tag),
}

impl Source {
    /// It may block.
    fn open(&self, options: &mut Options) -> Reply<Arc<Snapshot>> {
        match self {
            Self::Committed(read) => Ok(read.open(options)?),
            // Only stars and terms are asked of a draft, and those need no further node.
            Self::Draft(cluster, tag) => {
                options.derived = None;
                Ok(Arc::new(cluster.drafts.snapshot(*tag)?))
            }
        }
    }
}

impl Handler {
    /// While its log is stuck, Raft takes no message, and they would pile up in memory.
    fn check_log(&self) -> Reply<()> {
        self.cluster.local.log.trouble.cause().map_or(Ok(()), |cause| Err(Fault::Unavailable(cause)))
    }

    fn check_leader(&self, vote: &Vote) -> Reply<()> {
        self.check_log().and_then(|()| self.cluster.local.fence.check_leader(vote))
    }

    fn check_candidate(&self, request: &VoteRequest<Types>) -> Reply<()> {
        // A node that was removed while it was down would otherwise depose one leader after another.
        if self.cluster.replica.is_gone(request.vote.leader_id.node_id) {
            return Err(Fault::Refused("that node has been removed".into()));
        }
        self.check_log().and_then(|()| self.cluster.local.fence.check_candidate(&request.vote, request.last_log_id))
    }

    async fn source(&self, at: At) -> Reply<Source> {
        Ok(match at {
            At::Committed(version) => Source::Committed(self.cluster.read_at(self.cluster.held_at(version).await?)),
            At::Draft(tag) => Source::Draft(Arc::clone(&self.cluster), tag),
        })
    }

    /// Runs `work` on a thread that may block, and cancels it if the caller stops waiting.
    async fn blocking<T: Send + 'static>(
        self,
        work: impl FnOnce(&Cluster, &Cancellation) -> Reply<T> + Send + 'static,
    ) -> Reply<T> {
        let cancellation = Cancellation::default();
        let _cancel = cancellation.on_drop();
        let done = tokio::task::spawn_blocking(move || work(&self.cluster, &cancellation)).await;
        done.unwrap_or_else(|_| Err(Fault::Failed("its work ended without an answer".into())))
    }

    async fn read<T: Send + 'static>(
        self,
        at: At,
        work: impl FnOnce(&Snapshot) -> tropism_storage::Result<T> + Send + 'static,
    ) -> Reply<T> {
        let source = self.source(at).await?;
        self.blocking(move |_, _| Ok(work(&*source.open(&mut Options::default())?)?)).await
    }
}

impl Peer for Handler {
    async fn append_entries(
        self,
        _: Context,
        request: AppendEntriesRequest<Types>,
    ) -> Reply<AppendEntriesResponse<Types>> {
        self.check_leader(&request.vote)?;
        if !request.entries.is_empty() {
            self.cluster.check_append_room()?;
        }
        self.cluster.raft.append_entries(request).await.map_err(Fault::unavailable)
    }

    async fn pre_vote(self, _: Context, request: VoteRequest<Types>) -> Reply<VoteResponse<Types>> {
        self.check_candidate(&request)?;
        self.cluster.raft.pre_vote(request).await.map_err(Fault::unavailable)
    }

    async fn vote(self, _: Context, request: VoteRequest<Types>) -> Reply<VoteResponse<Types>> {
        self.check_candidate(&request)?;
        self.cluster.raft.vote(request).await.map_err(Fault::unavailable)
    }

    async fn transfer_leader(
        self,
        _: Context,
        request: TransferLeaderRequest<Types>,
    ) -> Reply<TransferLeaderResponse<Types>> {
        self.check_leader(request.from_leader())?;
        self.cluster.raft.handle_transfer_leader(request).await.map_err(Fault::unavailable)
    }

    async fn install_snapshot(
        self,
        _: Context,
        vote: Vote,
        meta: SnapshotMeta,
        data: Bytes,
    ) -> Reply<SnapshotResponse<Types>> {
        self.check_leader(&vote)?;
        let snapshot = raft::Snapshot { meta, snapshot: data.into() };
        self.cluster.raft.install_full_snapshot(vote, snapshot).await.map_err(Fault::unavailable)
    }

    async fn ping(self, _: Context, ping: Ping) -> Reply<Ping> {
        let links = &self.cluster.links;
        links.get(ping.node).map_or(Ok(()), |link| link.found_at(&ping.url))?;
        links.take_ping(&ping)?;
        self.cluster.replica.versions.note_reader(ping.node, ping.reading);
        Ok(links.ping(ping.node))
    }

    async fn position(self, _: Context) -> Reply<Position> {
        self.cluster.local.fence.check_open().map(|()| self.cluster.position())
    }

    async fn last_logged(self, _: Context) -> Reply<u64> {
        self.cluster.local.fence.check_open().map(|()| self.cluster.local.last_logged())
    }

    async fn read_index(self, _: Context) -> Reply<u64> {
        self.cluster.read_index().await.map(|read| read.index)
    }

    async fn begin(self, _: Context, from: NodeId, attempt: u64) -> Reply<Turn> {
        self.cluster.give_turn(from, attempt).await
    }

    async fn end(self, _: Context, tag: Tag, commit: Option<Commit>) -> Reply<()> {
        self.cluster.end_turn(tag, commit).await
    }

    async fn admit(self, _: Context, node: NodeId, url: String) -> Reply<()> {
        self.cluster.admit(node, url).await
    }

    async fn dismiss(self, _: Context, node: NodeId) -> Reply<()> {
        self.cluster.dismiss(node).await
    }

    async fn relocate(self, _: Context, node: NodeId, url: String) -> Reply<()> {
        self.cluster.relocate(node, url).await
    }

    async fn is_writing(self, _: Context, attempt: u64) -> Reply<bool> {
        Ok(self.cluster.turns.attempts.lock().contains(&attempt))
    }

    async fn start(self, _: Context, handle: Handle, job: Job) -> Reply<Chunk> {
        match job {
            Job::Task { at, task, time } => {
                let source = self.source(at).await?;
                let host = Arc::clone(&self.cluster.host);
                let mut options = Options {
                    cancellation: time.map(Cancellation::after).unwrap_or_default(),
                    remote: None,
                    ..host.options()
                };
                let started = self.streams.start(handle, options.cancellation.clone(), move |emit| {
                    let snapshot = source.open(&mut options)?;
                    host.observe(serve_task(&task, &snapshot, &options, &mut |packet| Ok(emit(packet)?))?);
                    Ok(())
                });
                started.await
            }
            Job::Shards { version, shards, since } => {
                let old = if let Some(since) = since { Some(self.cluster.held_at(since).await?) } else { None };
                let source = self.source(At::Committed(version)).await?;
                let started = self.streams.start(handle, Cancellation::default(), move |emit| {
                    let new = source.open(&mut Options::default())?;
                    let emit = &mut |step: Operation| Ok(emit(step.to_packet()?)?);
                    if !(shards - new.held()).is_empty() {
                        return Err(Fault::unavailable("a node was asked for a shard that it does not hold"));
                    }
                    Ok(match old {
                        Some(old) => new.catch_up(&old.snapshot, shards, emit),
                        None => new.copy_out(shards, emit),
                    }?)
                });
                started.await
            }
            Job::Handoff { id, shards } => {
                let local = Arc::clone(&self.cluster.local);
                let started = self.streams.start(handle, Cancellation::default(), move |emit| {
                    let store = local.replica.store.snapshot();
                    Ok(local.handoffs.read(id, |step| Ok(emit(store.part_of(step, shards).to_packet()?)?))?)
                });
                started.await
            }
        }
    }

    async fn next(self, _: Context, handle: Handle) -> Reply<Chunk> {
        self.streams.next(handle).await
    }

    async fn close(self, _: Context, handle: Handle) -> Reply<()> {
        self.streams.close(handle);
        Ok(())
    }

    async fn find_terms(self, _: Context, at: At, terms: Vec<String>) -> Reply<Vec<TermId>> {
        self.read(at, move |snapshot| terms.iter().map(|term| Ok(snapshot.id_of(term)?.unwrap_or_default())).collect())
            .await
    }

    async fn term_pages(self, _: Context, at: At, ids: Vec<TermId>) -> Reply<Vec<Bytes>> {
        self.read(at, move |snapshot| ids.into_iter().map(|id| snapshot.term_page(id).map(Bytes::from)).collect()).await
    }

    async fn graphs(self, _: Context, at: At) -> Reply<Vec<TermId>> {
        self.read(at, Snapshot::graph_names).await
    }

    async fn used_terms(self, _: Context, at: At) -> Reply<Bytes> {
        self.read(at, |snapshot| Ok(snapshot.own_used_terms()?.to_bytes().into())).await
    }

    async fn note(self, _: Context, note: Bytes) -> Reply<Bytes> {
        self.blocking(move |cluster, _| Ok(cluster.host.answer(&note)?.into())).await
    }

    async fn verify(self, _: Context) -> Reply<Verified> {
        self.blocking(|cluster, cancellation| {
            let found = cluster.replica.store.verify(&|| cancellation.check().is_err());
            cluster.replica.damage.note_check(&found);
            Ok(found)
        })
        .await
    }

    async fn digests(self, _: Context, version: Version) -> Reply<Vec<u64>> {
        let kept = self.cluster.held_at(version).await?;
        self.blocking(move |_, cancellation| Ok(kept.snapshot.digests(&cancellation.as_stop())?)).await
    }

    async fn reach(self, _: Context, version: Version) -> Reply<()> {
        self.cluster.version(version).await.map(drop)
    }

    async fn keep(self, _: Context, id: HandoffId, offset: u64, piece: Bytes) -> Reply<()> {
        self.blocking(move |cluster, _| Ok(cluster.local.handoffs.keep(id, offset, &piece)?)).await
    }

    async fn step(self, _: Context, tag: Tag, base: Option<Version>, operations: Bytes) -> Reply<Stepped> {
        let base = if let Some(base) = base { Some(self.cluster.held_at(base).await?) } else { None };
        self.blocking(move |cluster, cancellation| cluster.step(tag, base, &operations, cancellation.as_stop())).await
    }

    async fn stage(self, _: Context, tag: Tag) -> Reply<()> {
        self.blocking(move |cluster, _| cluster.stage(tag)).await
    }

    async fn discard(self, _: Context, tag: Tag) -> Reply<()> {
        self.cluster.drafts.discard(tag);
        Ok(())
    }

    async fn copy_shards(self, _: Context, part: Move) -> Reply<()> {
        let base = self.cluster.version(part.base).await?;
        self.blocking(move |cluster, cancellation| cluster.copy_shards(part, base, cancellation)).await
    }

    async fn stage_shards(self, _: Context, id: u64, tag: Tag, version: Version) -> Reply<()> {
        self.cluster.version(version).await?;
        self.blocking(move |cluster, cancellation| cluster.stage_shards(id, tag, version, cancellation)).await
    }
}
