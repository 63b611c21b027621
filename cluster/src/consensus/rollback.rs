//! Catches up a node that was started from an older copy of its folder. See [`crate::raft::rollback_fence`].

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;

use crate::consensus::handle::Consensus;
use crate::node_id::NodeId;
use crate::raft::rollback_fence::RaftPosition;
use crate::transport::link::PeerLink;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;

/// Asks the other nodes what this one may have forgotten, and answers their questions.
pub(crate) struct RollbackCatchUp {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
}

impl RollbackCatchUp {
    pub(crate) fn new(consensus: &Arc<Consensus>, links: &Arc<PeerLinks>) -> Self {
        Self { local: Arc::clone(&links.local), consensus: Arc::clone(consensus), links: Arc::clone(links) }
    }

    /// How far this node has got in Raft.
    pub(crate) fn position(&self) -> RaftPosition {
        let voters = self.consensus.voters();
        let voters = self.consensus.members().into_iter().filter(|(node, _)| voters.contains(node)).collect();
        let log = self.local.log.content();
        RaftPosition { vote: log.vote, last: log.last(), voters }
    }

    /// Takes the next step toward opening a fence that is closed.
    pub(crate) async fn lift_fence(&self) {
        let fence = &self.local.fence;
        if fence.is_closed() {
            fence.learn_from(self.local.id, &self.ask_positions().await);
        }
        fence.open_if_caught_up(&self.position());
    }

    /// The positions of the other nodes that answer.
    async fn ask_positions(&self) -> BTreeMap<NodeId, RaftPosition> {
        let ask = |link: Arc<PeerLink>| async move {
            let position = link.call_control(async |peer, context| peer.position(context).await).await.ok()?;
            Some((link.node, position))
        };
        let answers: BTreeMap<_, _> =
            join_all(self.links.others().into_iter().map(ask)).await.into_iter().flatten().collect();
        // Voters may have joined since the folder was copied. They are asked in the next round.
        for (node, url) in answers.values().flat_map(|position| &position.voters) {
            self.links.open(*node, url);
        }
        answers
    }
}
