//! Lets go of what nobody needs any more.

use std::sync::Arc;

use tropism_storage::{Error, Result, Version};

use crate::consensus::applied_versions::AppliedVersions;
use crate::consensus::handle::Consensus;
use crate::placement::receiver::ShardReceiver;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;
use crate::write::participant::Participant;

/// Collects the garbage of one node: links, versions, open transactions and handoffs.
pub(crate) struct Cleanup {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    versions: Arc<AppliedVersions>,
    participant: Arc<Participant>,
    receiver: Arc<ShardReceiver>,
}

impl Cleanup {
    pub(crate) fn new(
        consensus: &Arc<Consensus>,
        links: &Arc<PeerLinks>,
        versions: &Arc<AppliedVersions>,
        participant: &Arc<Participant>,
        receiver: &Arc<ShardReceiver>,
    ) -> Self {
        Self {
            local: Arc::clone(&links.local),
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            versions: Arc::clone(versions),
            participant: Arc::clone(participant),
            receiver: Arc::clone(receiver),
        }
    }

    /// One round.
    pub(crate) async fn run(&self) -> Result<()> {
        // Raft connects only the leader to the others, and every node needs a link to each member.
        for (node, url) in self.consensus.members().into_iter().filter(|(node, _)| *node != self.local.id) {
            self.links.open(node, &url).follow_membership(&url);
        }
        self.links.prune();
        self.local.machine.versions.prune();
        if let Ok(latest) = self.versions.latest() {
            self.participant.prune(&latest);
            self.receiver.prune(&latest);
        }
        // The log is in memory, and counts toward the node's budget.
        self.local.machine.store.reserve_memory(self.local.log.content().bytes);
        self.release_handoffs().await
    }

    /// Deletes the handoffs of the writes that every holder has in its store.
    async fn release_handoffs(&self) -> Result<()> {
        if self.local.handoffs.bytes() == 0 {
            return Ok(());
        }
        let Ok(latest) = self.versions.latest() else { return Ok(()) };
        let stored = latest.map.holders().map(|(node, _)| self.links.last_ping(node).stored);
        let version = stored.fold(latest.version, Version::min);
        let local = Arc::clone(&self.local);
        tokio::task::spawn_blocking(move || local.handoffs.release(version)).await.map_err(Error::unavailable)?
    }
}
