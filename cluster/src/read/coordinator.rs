//! Opens one state of the whole store for a query on this node.

use std::sync::{Arc, OnceLock};

use tropism_query::Options;
use tropism_storage::{Result, Shards, Snapshot, Version};

use crate::consensus::applied_versions::AppliedVersions;
use crate::metadata::shard_map::ShardMap;
use crate::read::remote_shards::RemoteShards;
use crate::read::term_cache::TermIdCache;
use crate::store::versions::RetainedVersion;
use crate::transport::direct::DirectCaller;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;
use crate::transport::messages::ReadPoint;

/// Starts the reads of this node.
pub(crate) struct ReadCoordinator {
    local: Arc<LocalNode>,
    links: Arc<PeerLinks>,
    versions: Arc<AppliedVersions>,
    term_ids: Arc<TermIdCache>,
}

impl ReadCoordinator {
    pub(crate) fn new(links: &Arc<PeerLinks>, versions: &Arc<AppliedVersions>) -> Self {
        Self {
            local: Arc::clone(&links.local),
            links: Arc::clone(links),
            versions: Arc::clone(versions),
            term_ids: Arc::new(TermIdCache::new()),
        }
    }

    /// Reads the latest version that this node has. With `direct`, the other nodes are reached by that.
    pub(crate) fn read_latest(&self, direct: Option<Arc<DirectCaller>>) -> Result<ClusterRead> {
        let mut read = self.read_through(self.versions.latest()?, direct);
        // If the store is in doubt, this node's own shards are read as any others are, from the best copy.
        let damage = &self.local.machine.damage;
        if damage.health().is_some() || read.version() < damage.repaired_at() {
            read.own = Arc::new(read.own.emptied());
        }
        Ok(read)
    }

    /// Reads a version from this node's store, whatever the state of that.
    pub(crate) fn read_at(&self, retained: Arc<RetainedVersion>) -> ClusterRead {
        self.read_through(retained, None)
    }

    fn read_through(&self, retained: Arc<RetainedVersion>, direct: Option<Arc<DirectCaller>>) -> ClusterRead {
        // A merge replaces the latest snapshot by one of the same version, and the derived tables follow that one.
        let latest = self.local.machine.store.snapshot();
        let is_same = latest.version() == retained.version && latest.held() == retained.snapshot.held();
        let own = if is_same { latest } else { Arc::clone(&retained.snapshot) };
        let at = ReadPoint::Committed(retained.version);
        ClusterRead { remote: Arc::new(RemoteShards { direct, ..self.remote_shards(retained, at, None) }), own }
    }

    /// The way to the other nodes' shards. For an open write, `holders` are the nodes that take part in it.
    pub(crate) fn remote_shards(
        &self,
        retained: Arc<RetainedVersion>,
        at: ReadPoint,
        holders: Option<ShardMap>,
    ) -> RemoteShards {
        RemoteShards {
            links: Arc::clone(&self.links),
            term_ids: Arc::clone(&self.term_ids),
            retained,
            at,
            holders,
            direct: None,
            first_live: OnceLock::new(),
        }
    }
}

/// A committed version of the whole store. Every node retains it for as long as this lives.
pub struct ClusterRead {
    remote: Arc<RemoteShards>,
    /// The shards that are read on this node.
    own: Arc<Snapshot>,
}

impl ClusterRead {
    /// Its version.
    pub fn version(&self) -> Version {
        self.remote.retained.version
    }

    /// Whether this node has every shard, and so reads without the others.
    pub fn is_local(&self) -> bool {
        self.own.held() == Shards::ALL
    }

    /// A node that holds no shard has to ask another for the graphs.
    pub(crate) fn blocks_to_open(&self) -> bool {
        self.own.held().is_empty()
    }

    /// This node's shards, with no way to the others' quads or terms.
    pub(crate) fn open_own(&self, options: &mut Options) -> Arc<Snapshot> {
        options.change_log = Some(self.remote.clone());
        Arc::clone(&self.own)
    }

    /// The snapshot to run a query on. It gives `options` the way to the other nodes, and may block.
    pub fn open(&self, options: &mut Options) -> Result<Arc<Snapshot>> {
        let own = self.open_own(options);
        if self.is_local() {
            return Ok(own);
        }
        options.peers = Some(self.remote.clone());
        // The derived tables are of the store, which this read may be passing over.
        let assigned = self.remote.retained.map.of(self.remote.links.local.id);
        if self.own.held().is_empty() && !assigned.is_empty() {
            options.derived = None;
        }
        self.remote.complete(&self.own).map(Arc::new)
    }
}
