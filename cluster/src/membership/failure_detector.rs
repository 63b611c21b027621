//! Decides when a node that is down or sick is no longer waited for. The pings in [`crate::transport::links`] find it
//! so.

use std::sync::Arc;
use std::time::Duration;

use crate::consensus::handle::Consensus;
use crate::node_id::NodeId;
use crate::transport::links::PeerLinks;

/// Tells a lasting failure from a passing one.
pub(crate) struct FailureDetector {
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    /// `None` is for ever.
    rebuild_after: Option<Duration>,
}

impl FailureDetector {
    pub(crate) fn new(consensus: &Arc<Consensus>, links: &Arc<PeerLinks>, rebuild_after: Option<Duration>) -> Self {
        Self { consensus: Arc::clone(consensus), links: Arc::clone(links), rebuild_after }
    }

    /// How long a node has been down or sick without a break.
    pub(crate) fn unsound_for(&self, node: NodeId) -> Duration {
        self.links.get(node).map_or(Duration::ZERO, |link| link.unsound_for())
    }

    /// Whether another member answers at a node's address, as when a node that has lost its disk has joined anew.
    pub(crate) fn is_displaced(&self, node: NodeId) -> bool {
        let is_there = |node| self.links.get(node).is_ok_and(|link| link.is_connected());
        if is_there(node) {
            return false;
        }
        let members = self.consensus.members();
        members.iter().any(|(other, url)| Some(url) == members.get(&node) && is_there(*other))
    }

    /// Whether a node has been down or sick for `rebuild-after`, or is not to be waited for at all.
    pub(crate) fn is_overdue(&self, node: NodeId) -> bool {
        self.rebuild_after.is_some_and(|limit| self.unsound_for(node) >= limit) || self.is_displaced(node)
    }
}
