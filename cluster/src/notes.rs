//! Messages between the nodes' hosts, which the cluster carries and does not read.

use bytes::Bytes;
use tropism_query::Cancellation;
use tropism_storage::{Result, Shards};

use crate::{Cluster, NodeId};

impl Cluster {
    /// This node's number.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The node that is taken to be the leader.
    pub fn leader_id(&self) -> Option<u64> {
        self.leader().ok().map(|link| link.node)
    }

    /// Whether this node reads its own store. It does not while that is damaged, or does not follow the log.
    pub fn is_store_sound(&self) -> bool {
        self.replica.damage.health().is_none()
    }

    /// The members that are up, each with its shards.
    pub fn live_members(&self) -> Vec<(u64, Shards)> {
        let map = self.replica.ledger().map.clone();
        let live = self.nodes().into_keys().filter(|node| self.links.is_up(*node));
        live.map(|node| (node, map.of(node))).collect()
    }

    /// Has the [`crate::Host`] of each node answer a note, and does not wait for that.
    pub fn tell(&self, nodes: &[NodeId], note: Vec<u8>) {
        let note = Bytes::from(note);
        for link in nodes.iter().filter_map(|node| self.links.get(*node).ok()) {
            let note = note.clone();
            self.runtime.spawn(async move { link.call(async |peer, context| peer.note(context, note).await).await });
        }
    }

    /// As [`Self::tell`], but it blocks until each has answered or is found to be down.
    pub fn ask(&self, nodes: &[NodeId], note: Vec<u8>) -> Vec<Result<Vec<u8>>> {
        let note = Bytes::from(note);
        let start = |node: &NodeId| {
            let note = note.clone();
            self.send(*node, move |peer, context| async move { peer.note(context, note).await })
        };
        let calls: Vec<_> = nodes.iter().map(start).collect();
        calls.into_iter().map(|call| Ok(call.wait(&Cancellation::default())?.into())).collect()
    }
}
