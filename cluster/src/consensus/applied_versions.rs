//! Waits for this node's state machine to get as far as a request needs.

use std::sync::Arc;

use tokio::time::timeout;
use tropism_storage::Version;

use crate::error::{PeerError, PeerResult};
use crate::store::versions::RetainedVersion;
use crate::timeouts::CALL_TIMEOUT;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;

/// The versions that this node has applied. Each wait ends after [`CALL_TIMEOUT`], with the reason for the delay.
pub(crate) struct AppliedVersions {
    local: Arc<LocalNode>,
    links: Arc<PeerLinks>,
}

impl AppliedVersions {
    pub(crate) fn new(links: &Arc<PeerLinks>) -> Self {
        Self { local: Arc::clone(&links.local), links: Arc::clone(links) }
    }

    /// The latest version that this node has. The cluster may have a later one.
    pub(crate) fn latest(&self) -> PeerResult<Arc<RetainedVersion>> {
        self.local.machine.versions.latest().ok_or_else(|| self.why_behind())
    }

    /// Waits until the log is applied up to `index`.
    pub(crate) async fn wait_for_index(&self, index: u64) -> PeerResult<()> {
        let mut applied = self.local.machine.applied.subscribe();
        let is_there = *applied.borrow() >= index
            || timeout(CALL_TIMEOUT, applied.wait_for(|applied| *applied >= index)).await.is_ok();
        if is_there { Ok(()) } else { Err(self.why_behind()) }
    }

    /// Waits for a version that another node has.
    pub(crate) async fn wait_for(&self, version: Version) -> PeerResult<Arc<RetainedVersion>> {
        let versions = &self.local.machine.versions;
        let mut applied = self.local.machine.applied.subscribe();
        if let Some(retained) = versions.get(version) {
            return Ok(retained);
        }
        let has_reached = |_: &u64| versions.latest().is_some_and(|latest| latest.version >= version);
        timeout(CALL_TIMEOUT, applied.wait_for(has_reached)).await.map(drop).map_err(|_| self.why_behind())?;
        versions
            .get(version)
            .ok_or_else(|| PeerError::Unavailable(format!("node {} no longer has version {version}", self.local.id)))
    }

    /// As [`Self::wait_for`], for a node that takes this one to have its shards. It fails if the store is stale.
    pub(crate) async fn wait_for_own_shards(&self, version: Version) -> PeerResult<Arc<RetainedVersion>> {
        let retained = self.wait_for(version).await?;
        let id = self.local.id;
        if retained.snapshot.held() != retained.map.of(id) {
            return Err(PeerError::Unavailable(format!("the store of node {id} is waiting to be repaired")));
        }
        Ok(retained)
    }

    fn why_behind(&self) -> PeerError {
        match self.links.check_member().and_then(|()| self.local.check_disk()) {
            Err(error) => error,
            Ok(()) => PeerError::Unavailable(format!("node {} is still catching up with the cluster", self.local.id)),
        }
    }
}
