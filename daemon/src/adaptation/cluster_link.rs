//! Joins the cluster and adaptation, which know nothing of each other.

use std::sync::{Arc, Weak};

use tropism_adapt::{ClusterAccess, LiveNode, ReadView, Roster, SampleQuery};
use tropism_cluster::{Cluster, ClusterHandle, NodeServices};
use tropism_query::{Options, QueryReport};
use tropism_storage::{Error, Result};

use super::listing::OwnListing;
use super::overview::Question;

/// Gives the parts of queries that run here for other nodes this node's derived tables.
pub(super) struct TaskHost {
    pub listing: OwnListing,
    /// The memory and the limits that tasks share with the node's own requests.
    pub options: Options,
}

impl NodeServices for TaskHost {
    fn options(&self) -> Options {
        Options { derived: self.listing.adaptation.derived(), ..self.options.clone() }
    }

    fn observe(&self, report: QueryReport) {
        // A part of a query has no text that a trial could run again.
        self.listing.adaptation.observe(report, SampleQuery::default());
    }

    fn answer(&self, message: &[u8]) -> Result<Vec<u8>> {
        let Some(question) = Question::in_message(message) else { return self.listing.adaptation.answer(message) };
        question
            .and_then(|question| self.listing.answer(question))
            .map_err(|cause| Error::unavailable(cause.to_string()))
    }
}

/// The advisor's way to the other nodes. It is weak because the cluster holds the advisor through [`TaskHost`].
pub(super) struct ClusterLink(pub Weak<ClusterHandle>);

impl ClusterLink {
    fn cluster(&self) -> Option<Arc<Cluster>> {
        self.0.upgrade()?.cluster().ok()?.cloned()
    }
}

impl ClusterAccess for ClusterLink {
    fn latest(&self) -> Option<ReadView> {
        let mut options = Options::default();
        // Nothing is derived from a store that is waiting to be repaired.
        let cluster = self.cluster().filter(|cluster| cluster.is_store_sound())?;
        let snapshot = cluster.read().ok()?.open(&mut options).ok()?;
        Some(ReadView { snapshot, peers: options.peers, change_log: options.change_log })
    }

    fn roster(&self) -> Option<Roster> {
        self.cluster().map(|cluster| Roster {
            own: cluster.id(),
            leader: cluster.leader_id(),
            live: cluster.live_members().into_iter().map(|(id, shards)| LiveNode { id, shards }).collect(),
        })
    }

    fn tell(&self, nodes: &[u64], message: Vec<u8>) {
        if let Some(cluster) = self.cluster() {
            cluster.tell(nodes, message);
        }
    }

    fn ask(&self, nodes: &[u64], message: Vec<u8>) -> Vec<Result<Vec<u8>>> {
        self.cluster().map(|cluster| cluster.ask(nodes, message)).unwrap_or_default()
    }
}
