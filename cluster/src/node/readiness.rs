//! When a node is ready, which in a rolling restart means that the next one may be stopped.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use tropism_storage::{Error, Result, Shards};

use crate::consensus::applied_versions::AppliedVersions;
use crate::consensus::handle::Consensus;
use crate::health::Condition;
use crate::membership::failure_detector::FailureDetector;
use crate::membership::manager::{MAX_VOTERS, MIN_VOTERS};
use crate::placement::policy::PlacementPolicy;
use crate::read::read_index::ReadIndex;
use crate::read::routing::live_holders;
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;

/// Answers `/ready`.
pub(crate) struct Readiness {
    local: Arc<LocalNode>,
    consensus: Arc<Consensus>,
    links: Arc<PeerLinks>,
    versions: Arc<AppliedVersions>,
    read_index: Arc<ReadIndex>,
    failures: Arc<FailureDetector>,
    policy: Arc<PlacementPolicy>,
    /// Whether the other nodes have found this one to be up since it started.
    is_known: AtomicBool,
}

impl Readiness {
    pub(crate) fn new(
        consensus: &Arc<Consensus>,
        links: &Arc<PeerLinks>,
        versions: &Arc<AppliedVersions>,
        read_index: &Arc<ReadIndex>,
        failures: &Arc<FailureDetector>,
        policy: &Arc<PlacementPolicy>,
    ) -> Self {
        Self {
            local: Arc::clone(&links.local),
            consensus: Arc::clone(consensus),
            links: Arc::clone(links),
            versions: Arc::clone(versions),
            read_index: Arc::clone(read_index),
            failures: Arc::clone(failures),
            policy: Arc::clone(policy),
            is_known: false.into(),
        }
    }

    /// Fails unless this node does its whole part, so that another may be stopped.
    pub(crate) async fn check(&self) -> Result<()> {
        self.read_index.catch_up().await?;
        let health = self.local.health();
        if ![Condition::Sound, Condition::Checking].contains(&health.condition) {
            return Err(Error::unavailable(format!("this node is not ready: {}", health.cause)));
        }
        let latest = self.versions.latest()?;
        let map = &latest.map;
        // Every shard must have a copy that this node can read.
        live_holders(&self.links, map, latest.version, Shards::ALL)?;
        let voters = self.consensus.voters();
        if !voters.contains(&self.local.id) && voters.len() < MAX_VOTERS {
            return Err(Error::unavailable("this node has yet to become a voter"));
        }
        // Among more than three voters, one that will never vote again makes the next stop an outage.
        if voters.len() > MIN_VOTERS && voters.iter().any(|voter| self.failures.is_displaced(*voter)) {
            return Err(Error::unavailable("a node that has lost its folder has yet to give up its vote"));
        }
        // If a shard has one live copy and waits for this node to take the second, the next stop could take the only
        // one.
        let live = map.only(|node| self.links.is_up(node) && !self.failures.is_displaced(node));
        let at_risk = live.with_fewer_copies(self.local.machine.metadata().required_copies());
        let awaited = self.policy.target(map).of(self.local.id) - map.of(self.local.id);
        if !(awaited & at_risk).is_empty() {
            return Err(Error::unavailable("this node has yet to get the second copy of some shards"));
        }
        self.check_known().await
    }

    /// Fails until the other live nodes have found that this one is up. Before that, they would not turn to it.
    async fn check_known(&self) -> Result<()> {
        if self.is_known.load(SeqCst) {
            return Ok(());
        }
        for link in self.links.others().into_iter().filter(|link| link.health().condition != Condition::Down) {
            let ping = self.links.ping_for(link.node);
            let answer = link.call_control(async |peer, context| peer.ping(context, ping).await).await;
            if answer.is_ok_and(|answer| !answer.receiver.is_up) {
                return Err(Error::unavailable(format!("node {} has yet to reach this node", link.node)));
            }
        }
        self.is_known.store(true, SeqCst);
        Ok(())
    }
}
