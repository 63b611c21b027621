//! What the operator chooses for a node of a cluster.

use std::time::Duration;

use tropism_client::rpc::Dialer;

/// How a node takes part in a cluster.
#[derive(Clone, Debug)]
pub struct ClusterSettings {
    /// The copies of each shard. It counts only on the node that the others first join.
    pub replicas: usize,
    /// The log is compacted when it has grown by this many entries.
    pub log_entries: u64,
    /// How long a node may be down or sick before its shards are rebuilt on the others. `None` is for ever.
    pub rebuild_after: Option<Duration>,
    /// The node's memory, of which a load and the log may each use a part.
    pub memory: usize,
    /// The secret that the nodes share, and the authorities of their certificates.
    pub dialer: Dialer,
}
