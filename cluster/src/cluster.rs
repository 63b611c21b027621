//! One node's membership of a running cluster.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lru::LruCache;
use openraft::BasicNode;
use parking_lot::Mutex;
use tarpc::client::RpcError;
use tarpc::context::Context;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tropism_client::rpc::Dialer;
use tropism_query::{Options, Report};
use tropism_storage::{Store, TermId, Version};

use crate::drafts::Drafts;
use crate::leader::Turns;
use crate::ledger::Command;
use crate::link::{Link, Links};
use crate::raft::{self, Log, Machine, Network, Raft, Replica};
use crate::seat::Identity;
use crate::stream::Pending;
use crate::versions::Kept;
use crate::wire::{Fault, PeerClient, Reply};
use crate::{NodeId, handler, steward};

/// How long a request waits for a leader, or for this node to catch up. An election takes less.
pub(crate) const PATIENCE: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_millis(25);
const MOST_KNOWN_TERMS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// How a node takes part in a cluster.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The copies of each shard. It counts only on the node that the others first join.
    pub replicas: usize,
    /// The log is compacted when it has grown by this many entries.
    pub log_entries: u64,
    /// The bytes that a load may use.
    pub memory: usize,
    /// The secret that the nodes share, and the authorities of their certificates.
    pub dialer: Dialer,
}

/// The rest of the node, as the work for other nodes needs it.
pub trait Host: Send + Sync {
    /// The options of a task that starts now.
    fn options(&self) -> Options;

    /// Takes note of a finished task.
    fn observe(&self, report: Report);

    /// Answers a note from another node's host, or from this one. It may block.
    fn answer(&self, note: &[u8]) -> tropism_storage::Result<Vec<u8>>;
}

/// This node, as a member of a cluster.
pub struct Cluster {
    pub(crate) id: NodeId,
    pub(crate) raft: Raft,
    pub(crate) log: Log,
    pub(crate) replica: Arc<Replica>,
    pub(crate) links: Arc<Links>,
    pub(crate) turns: Turns,
    pub(crate) drafts: Drafts,
    /// The ids of other nodes' terms that queries have named, each with a version that has it and that version's era.
    pub(crate) known_terms: Mutex<LruCache<Box<str>, (TermId, Version, u64)>>,
    pub(crate) host: Arc<dyn Host>,
    pub(crate) settings: Settings,
    pub(crate) runtime: Handle,
    pub(crate) stopping: CancellationToken,
}

impl Cluster {
    pub(crate) async fn start(
        store: Arc<Store>,
        folder: &Path,
        identity: &Identity,
        host: Arc<dyn Host>,
        settings: Settings,
    ) -> Reply<Arc<Self>> {
        let failed =
            |cause: &dyn std::fmt::Display| Fault::Failed(format!("cannot start as a member of the cluster: {cause}"));
        let (id, stopping) = (identity.node, CancellationToken::new());
        let mut log = Log::open(&folder.join("log"), id).map_err(|error| failed(&error))?;
        let replica = Replica::open(id, store, folder.join("snapshot")).map_err(|error| failed(&error))?;
        log.saved_index = Some(replica.saved_index.subscribe());
        let links =
            Links::new(id, identity.cluster.clone(), settings.dialer.clone(), Arc::clone(&replica), stopping.clone());
        let (near, far) = tarpc::transport::channel::unbounded();
        links.add_own(&identity.url, PeerClient::new(tarpc::client::Config::default(), near).spawn());
        let raft = Raft::new(
            id,
            Arc::new(raft::config()),
            Network(Arc::clone(&links)),
            log.clone(),
            Machine(Arc::clone(&replica)),
        )
        .await;
        let (raft, (turns, drafts)) = (raft.map_err(|error| failed(&error))?, Default::default());
        let (known_terms, runtime) = (Mutex::new(LruCache::sparse(MOST_KNOWN_TERMS)), Handle::current());
        let cluster = Arc::new(Self {
            id,
            raft,
            log,
            replica,
            links,
            turns,
            drafts,
            known_terms,
            host,
            settings,
            runtime,
            stopping,
        });
        tokio::spawn(handler::serve(Arc::clone(&cluster), far));
        steward::start(&cluster);
        // After a crash this may be the second try, and then the first one counts.
        let is_alone = cluster
            .raft
            .with_raft_state(move |state| state.membership_state.effective().nodes().all(|(node, _)| *node == id));
        let is_alone = is_alone.await.map_err(|error| failed(&error))?;
        if let Some(founding) = identity.founding.filter(|_| is_alone && cluster.replica.ledger().replicas == 0) {
            let _ = cluster.raft.initialize(BTreeMap::from([(id, BasicNode::new(&identity.url))])).await;
            cluster.patiently(|| cluster.propose(Command::Found(founding))).await?;
        }
        Ok(cluster)
    }

    pub(crate) async fn stop(&self) {
        self.stopping.cancel();
        // Raft may be waiting for the disk.
        let _ = timeout(PATIENCE, self.raft.shutdown()).await;
    }

    /// The members as this node's log has them, each with its address.
    pub(crate) fn nodes(&self) -> BTreeMap<NodeId, String> {
        self.raft.metrics().borrow().membership_config.nodes().map(|(id, node)| (*id, node.addr.clone())).collect()
    }

    pub(crate) fn shards(&self) -> usize {
        self.replica.store.snapshot().shards()
    }

    fn check_member(&self) -> Reply<()> {
        match self.links.is_gone.load(Relaxed) || self.replica.is_gone(self.id) {
            true => Err(Fault::unavailable("this node has been removed from the cluster")),
            false => Ok(()),
        }
    }

    pub(crate) fn check_disk(&self) -> Reply<()> {
        let cause = self.log.trouble.cause().or_else(|| self.replica.trouble.cause());
        cause.map_or(Ok(()), |cause| {
            Err(Fault::Unavailable(format!("node {} cannot write to its disk: {cause}", self.id)))
        })
    }

    /// Tries again while the failure is one that passes, for as long as an election may take.
    pub(crate) async fn patiently<T, F: Future<Output = Reply<T>>>(&self, mut attempt: impl FnMut() -> F) -> Reply<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.check_member()?;
            match attempt().await {
                Err(Fault::Unavailable(_)) if Instant::now() < deadline && !self.stopping.is_cancelled() => {
                    sleep(RETRY).await
                }
                outcome => return outcome,
            }
        }
    }

    pub(crate) fn leader(&self) -> Reply<Arc<Link>> {
        let leader = self.raft.server_metrics().borrow().current_leader;
        self.links.get(leader.ok_or_else(|| {
            Fault::unavailable("the cluster has no leader: this node cannot reach a majority of the voters")
        })?)
    }

    /// Calls the node that is taken to be the leader, and gives up once another is.
    pub(crate) async fn ask_leader<T>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<Reply<T>, RpcError>,
    ) -> Reply<T> {
        let (link, mut metrics) = (self.leader()?, self.raft.server_metrics());
        tokio::select! {
            biased;
            outcome = link.call(call) => outcome,
            _ = metrics.wait_for(|metrics| metrics.current_leader != Some(link.node)) => Err(Fault::unavailable("the leader has changed")),
        }
    }

    pub(crate) async fn reach(&self, index: u64) -> Reply<()> {
        let mut applied = self.replica.applied.subscribe();
        let is_there = *applied.borrow() >= index
            || timeout(PATIENCE, applied.wait_for(|applied| *applied >= index)).await.is_ok();
        is_there.then_some(()).ok_or_else(|| self.behind())
    }

    fn behind(&self) -> Fault {
        let late = || Fault::Unavailable(format!("node {} is still catching up with the cluster", self.id));
        self.check_member().and_then(|()| self.check_disk()).err().unwrap_or_else(late)
    }

    pub(crate) fn latest(&self) -> Reply<Arc<Kept>> {
        self.replica.versions.latest().ok_or_else(|| self.behind())
    }

    /// Waits for a version that another node has.
    pub(crate) async fn version(&self, version: Version) -> Reply<Arc<Kept>> {
        let (versions, mut applied) = (&self.replica.versions, self.replica.applied.subscribe());
        if let Some(kept) = versions.get(version) {
            return Ok(kept);
        }
        let has_reached = |_: &u64| versions.latest().is_some_and(|latest| latest.version >= version);
        timeout(PATIENCE, applied.wait_for(has_reached)).await.map(drop).map_err(|_| self.behind())?;
        versions
            .get(version)
            .ok_or_else(|| Fault::Unavailable(format!("node {} no longer has version {version}", self.id)))
    }

    /// Starts a call for a thread that may block.
    pub(crate) fn send<T: Send + 'static, F>(
        &self,
        node: NodeId,
        call: impl FnOnce(PeerClient, Context) -> F + Send + 'static,
    ) -> Pending<T>
    where
        F: Future<Output = Result<Reply<T>, RpcError>> + Send,
    {
        let link = self.links.get(node);
        Pending::spawn(
            &self.runtime,
            async move { link?.call(async move |peer, context| call(peer, context).await).await },
        )
    }
}
