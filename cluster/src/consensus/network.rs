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

use crate::error::PeerResult;
use crate::node_id::NodeId;
use crate::raft::types::{RaftSnapshot, RaftTypes, Vote};
use crate::timeouts::with_call_timeout;
use crate::transport::link::PeerLink;
use crate::transport::links::PeerLinks;
use crate::transport::protocol::PeerClient;

/// A call to a node that is down fails at once and costs nothing. The link does the backing off.
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

type RaftRpcResult<T> = Result<T, RPCError<RaftTypes>>;

/// Gives openraft a [`RaftPeer`] for each node that it calls.
pub(crate) struct RaftTransport {
    pub links: Arc<PeerLinks>,
}

/// Carries Raft's messages to one node.
pub(crate) struct RaftPeer {
    links: Arc<PeerLinks>,
    link: Arc<PeerLink>,
}

impl RaftNetworkFactory<RaftTypes> for RaftTransport {
    type Network = RaftPeer;

    async fn new_client(&mut self, target: NodeId, node: &BasicNode) -> RaftPeer {
        RaftPeer { links: Arc::clone(&self.links), link: self.links.open(target, &node.addr) }
    }
}

impl RaftPeer {
    async fn send<T, E: From<Unreachable<RaftTypes>>>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<PeerResult<T>, RpcError>,
    ) -> Result<T, E> {
        // The link's first ping, which comes before any call, may show that this node was rolled back.
        let fenced = async |peer, context| match self.links.local.fence.check_open() {
            Ok(()) => call(peer, context).await,
            Err(error) => Ok(Err(error)),
        };
        // An append that waited for a stuck disk without end would keep the leader from purging its log.
        with_call_timeout(self.link.call_control(fenced)).await.map_err(|error| Unreachable::new(&error).into())
    }
}

impl RaftNetworkV2<RaftTypes> for RaftPeer {
    type SnapshotData = Vec<u8>;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<RaftTypes>,
        _: RPCOption,
    ) -> RaftRpcResult<AppendEntriesResponse<RaftTypes>> {
        self.send(async |peer, context| peer.append_entries(context, request).await).await
    }

    async fn vote(&mut self, request: VoteRequest<RaftTypes>, _: RPCOption) -> RaftRpcResult<VoteResponse<RaftTypes>> {
        self.send(async |peer, context| peer.vote(context, request).await).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<RaftTypes>,
        _: RPCOption,
    ) -> RaftRpcResult<VoteResponse<RaftTypes>> {
        self.send(async |peer, context| peer.pre_vote(context, request).await).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<RaftTypes>,
        _: RPCOption,
    ) -> RaftRpcResult<TransferLeaderResponse<RaftTypes>> {
        self.send(async |peer, context| peer.transfer_leader(context, request).await).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        RaftSnapshot { meta, snapshot }: RaftSnapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<RaftTypes>, StreamingError<RaftTypes>> {
        let sent = self.send(async |peer, context| peer.install_snapshot(context, vote, meta, snapshot.into()).await);
        tokio::select! {
            outcome = sent => outcome,
            closed = cancel => Err(closed.into()),
        }
    }

    fn backoff(&self) -> Option<Backoff> {
        Some(Backoff::new(std::iter::repeat(RETRY_INTERVAL)))
    }
}
