//! What adaptation needs of the cluster that its store is a member of. The daemon provides it.

use std::sync::Arc;

use tropism_query::{ChangeLog, Peers};
use tropism_storage::{Result, Shards, Snapshot};

/// What tables are made from: one version of this node's data, and in a cluster the way to the rest.
pub struct ReadView {
    /// In a cluster, it also has the other nodes' terms.
    pub snapshot: Arc<Snapshot>,
    /// The other nodes, if this one lacks some shards.
    pub peers: Option<Arc<dyn Peers>>,
    /// In a cluster, what the log tells of the writes.
    pub change_log: Option<Arc<dyn ChangeLog>>,
}

/// The way to the other nodes' adaptation.
pub trait ClusterAccess: Send + Sync {
    /// The latest version that this node has.
    fn latest(&self) -> Option<ReadView>;

    /// `None` for a store that stands alone.
    fn roster(&self) -> Option<Roster>;

    /// Has each node pass a message to [`crate::Adaptation::answer`], and does not wait for that.
    fn tell(&self, nodes: &[u64], message: Vec<u8>);

    /// As [`Self::tell`], and waits for each node's answer.
    fn ask(&self, nodes: &[u64], message: Vec<u8>) -> Vec<Result<Vec<u8>>>;
}

/// A node that is up.
pub struct LiveNode {
    /// Its id.
    pub id: u64,
    /// The shards that it holds.
    pub shards: Shards,
}

/// A cluster's nodes.
pub struct Roster {
    /// This one.
    pub own: u64,
    /// The leader.
    pub leader: Option<u64>,
    /// Those that are up.
    pub live: Vec<LiveNode>,
}

impl Roster {
    pub(crate) fn all(&self) -> Vec<u64> {
        self.live.iter().map(|node| node.id).collect()
    }

    fn partial(&self) -> impl Iterator<Item = &LiveNode> {
        self.live.iter().filter(|node| node.shards != Shards::NONE && node.shards != Shards::ALL)
    }

    /// The nodes that hold some shards and lack others. Only they ever exchange rows.
    pub(crate) fn exchanging(&self) -> Vec<u64> {
        self.partial().map(|node| node.id).collect()
    }

    /// The largest share of the shards that one of those holds.
    pub(crate) fn largest_share(&self) -> Option<f64> {
        self.partial().map(|node| node.shards.share()).reduce(f64::max)
    }
}
