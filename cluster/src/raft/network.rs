//! Raft's messages, over the links that everything else uses.

use std::sync::Arc;
use std::time::Duration;

use openraft::error::{Fatal, RPCError, RaftError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory, Snapshot, Vote};

use super::Types;
use crate::NodeId;
use crate::link::{Link, Links};
use crate::wire::Fault;

/// A call to a node that is down fails at once and costs nothing. The link does the backing off.
const RETRY: Duration = Duration::from_millis(100);

type Sent<T> = Result<T, RPCError<NodeId, BasicNode, RaftError<NodeId>>>;

pub(crate) struct Network(pub Arc<Links>);

pub(crate) struct Connection(Arc<Link>);

fn unreachable<E: From<Unreachable>>(fault: Fault) -> E {
    Unreachable::new(&fault).into()
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, target: NodeId, node: &BasicNode) -> Connection {
        Connection(self.0.open(target, &node.addr))
    }
}

impl RaftNetwork<Types> for Connection {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Sent<AppendEntriesResponse<NodeId>> {
        self.0.call(async |peer, context| peer.append_entries(context, request).await).await.map_err(unreachable)
    }

    async fn vote(&mut self, request: VoteRequest<NodeId>, _: RPCOption) -> Sent<VoteResponse<NodeId>> {
        self.0.call(async |peer, context| peer.vote(context, request).await).await.map_err(unreachable)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote<NodeId>,
        Snapshot { meta, snapshot }: Snapshot<Types>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<NodeId>, StreamingError<Types, Fatal<NodeId>>> {
        tokio::select! {
            outcome = self.0.call(async |peer, context| peer.install_snapshot(context, vote, meta, (*snapshot).into()).await) => outcome.map_err(unreachable),
            closed = cancel => Err(closed.into()),
        }
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(std::iter::repeat(RETRY))
    }
}
