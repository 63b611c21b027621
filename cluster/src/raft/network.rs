//! Raft's messages, over each link's control connection.

use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2};
use tarpc::client::RpcError;
use tarpc::context::Context;

use super::{Snapshot, Types, Vote};
use crate::NodeId;
use crate::cluster::within_patience;
use crate::link::Link;
use crate::links::Links;
use crate::wire::{PeerClient, Reply};

/// A call to a node that is down fails at once and costs nothing. The link does the backing off.
const RETRY: Duration = Duration::from_millis(50);

type Sent<T> = Result<T, RPCError<Types>>;

pub(crate) struct Network(pub Arc<Links>);

pub(crate) struct Connection {
    links: Arc<Links>,
    link: Arc<Link>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, target: NodeId, node: &BasicNode) -> Connection {
        Connection { links: Arc::clone(&self.0), link: self.0.open(target, &node.addr) }
    }
}

impl Connection {
    async fn send<T, E: From<Unreachable<Types>>>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<Reply<T>, RpcError>,
    ) -> Result<T, E> {
        // The link's first ping, which comes before any call, may show that this node was rolled back.
        let fenced = async |peer, context| match self.links.local.fence.check_open() {
            Ok(()) => call(peer, context).await,
            Err(fault) => Ok(Err(fault)),
        };
        // An append that waited for a stuck disk without end would keep the leader from purging its log.
        within_patience(self.link.call_control(fenced)).await.map_err(|fault| Unreachable::new(&fault).into())
    }
}

impl RaftNetworkV2<Types> for Connection {
    type SnapshotData = Vec<u8>;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<Types>> {
        self.send(async |peer, context| peer.append_entries(context, request).await).await
    }

    async fn vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Sent<VoteResponse<Types>> {
        self.send(async |peer, context| peer.vote(context, request).await).await
    }

    async fn pre_vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Sent<VoteResponse<Types>> {
        self.send(async |peer, context| peer.pre_vote(context, request).await).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Sent<TransferLeaderResponse<Types>> {
        self.send(async |peer, context| peer.transfer_leader(context, request).await).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        Snapshot { meta, snapshot }: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let sent = self.send(async |peer, context| peer.install_snapshot(context, vote, meta, snapshot.into()).await);
        tokio::select! {
            outcome = sent => outcome,
            closed = cancel => Err(closed.into()),
        }
    }

    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(RETRY)))
    }
}
