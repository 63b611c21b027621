//! Makes sure that a read sees every write that was acknowledged before it.
//!
//! openraft's way is to ask the leader, which asks a majority: two round trips. While nothing is being written, one
//! does. An acknowledged write is in the logs of a majority, so if a majority has no entry that this node has yet to
//! apply, there is no such write. That holds across changes of membership, because the first entry that this node
//! lacks must be logged by a majority of the voters that it knows.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use tropism_storage::{Result, Version};

use crate::{Cluster, NodeId};

/// A voter that takes longer than this may have failed, which the leader can do without.
const SLOW: Duration = Duration::from_millis(100);

impl Cluster {
    /// Waits until this node has every write that was acknowledged before the call, and returns its version then.
    pub async fn catch_up(&self) -> Result<Version> {
        if tokio::time::timeout(SLOW, self.is_current()).await != Ok(true) {
            let index = async || match self.leader()?.node == self.id {
                true => self.read_index().await.map(|read| read.index),
                false => self.ask_leader(async |peer, context| peer.read_index(context).await).await,
            };
            // Boxed, or the futures of its callers would nest deeper than the compiler allows.
            self.reach(self.patiently(index).boxed().await?).await?;
        }
        Ok(self.latest()?.version)
    }

    async fn is_current(&self) -> bool {
        let Some((applied, voters)) = self.replica.voters() else { return false };
        let Some(others) = self.rest_of_majority(&voters).filter(|_| self.local.last_logged() <= applied) else {
            return false;
        };
        let ask = async |node: NodeId| {
            self.links.get(node)?.call_control(async |peer, context| peer.last_logged(context).await).await
        };
        let lasts = join_all(others.into_iter().map(ask)).await;
        // The log of a node that was rolled back proves nothing. The first answer of another node can show that it was.
        self.local.fence.check_open().is_ok() && lasts.into_iter().all(|last| last.is_ok_and(|last| last <= applied))
    }

    /// As few voters as make a majority with this node, if it is one of them and so many are up.
    fn rest_of_majority(&self, voters: &BTreeSet<NodeId>) -> Option<Vec<NodeId>> {
        let needed = voters.len() / 2 + usize::from(!voters.contains(&self.id));
        let others = voters.range(self.id..).chain(voters.range(..self.id)).copied();
        let live: Vec<NodeId> =
            others.filter(|node| *node != self.id && self.links.condition(*node).follows_log()).take(needed).collect();
        (live.len() == needed && !self.links.is_gone.load(std::sync::atomic::Ordering::Relaxed)).then_some(live)
    }
}
