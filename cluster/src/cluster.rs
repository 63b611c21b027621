//! One node's membership of a running cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use lru::LruCache;
use openraft::async_runtime::WatchReceiver;
use openraft::{BasicNode, RaftMetrics};
use parking_lot::Mutex;
use tarpc::client::RpcError;
use tarpc::context::Context;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tropism_client::rpc::Dialer;
use tropism_query::{Options, Report};
use tropism_storage::{Error, Result, Store, TermId, Version};

use crate::drafts::Drafts;
use crate::files::Paths;
use crate::handoff::{self, Handoffs};
use crate::health::Local;
use crate::leader::Turns;
use crate::ledger::Command;
use crate::link::Link;
use crate::links::Links;
use crate::raft::{self, Log, Machine, Network, Raft, Replica, Types};
use crate::rollback::Progress;
use crate::seat::Identity;
use crate::stream::Pending;
use crate::versions::Kept;
use crate::wire::{Fault, PeerClient, Reply};
use crate::{NodeId, handler, upkeep};

/// How long a request waits for a leader, or for this node to catch up. An election takes less.
pub(crate) const PATIENCE: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_millis(10);
const MOST_KNOWN_TERMS: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// How a node takes part in a cluster.
#[derive(Clone, Debug)]
pub struct Settings {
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
    pub(crate) local: Arc<Local>,
    pub(crate) replica: Arc<Replica>,
    pub(crate) links: Arc<Links>,
    pub(crate) turns: Turns,
    pub(crate) drafts: Drafts,
    /// The ids of other nodes' terms that queries have named, each with a version that has it and that version's era.
    pub(crate) known_terms: Mutex<LruCache<Box<str>, (TermId, Version, u64)>>,
    pub(crate) host: Arc<dyn Host>,
    pub(crate) settings: Settings,
    pub(crate) runtime: Handle,
    /// The jobs that run here for other nodes.
    pub(crate) tasks: TaskTracker,
    /// Whether the other nodes have found this one to be up since it started.
    pub(crate) is_known: AtomicBool,
    pub(crate) stopping: CancellationToken,
}

/// Gives a call up after [`PATIENCE`].
pub(crate) async fn within_patience<T>(call: impl Future<Output = Reply<T>>) -> Reply<T> {
    timeout(PATIENCE, call).await.unwrap_or_else(|_| Err(Fault::Unavailable(format!("no answer came in {PATIENCE:?}"))))
}

impl Cluster {
    pub(crate) async fn start(
        store: Arc<Store>,
        identity: &Identity,
        host: Arc<dyn Host>,
        settings: Settings,
    ) -> Result<Arc<Self>> {
        let stopping = CancellationToken::new();
        // If the start fails, nothing of it is left running.
        let stop_on_failure = stopping.clone().drop_guard();
        let paths = Paths::of(&store);
        let replica = Replica::open(identity.node, store, paths.snapshot(), stopping.clone())?;
        let mut log = Log::open(replica.disk.clone(), &paths.log(), stopping.clone())?;
        log.replica = Some(Arc::clone(&replica));
        let local = Arc::new(Local {
            replica: Arc::clone(&replica),
            log: log.clone(),
            fence: Default::default(),
            handoffs: Handoffs::open(replica.disk.clone(), paths.handoffs())?,
            progress: Progress::open(replica.disk.clone(), paths.progress()),
            memory: settings.memory as u64,
            is_stopping: false.into(),
        });

        let (near, far) = tarpc::transport::channel::unbounded();
        let own = PeerClient::new(tarpc::client::Config::default(), near).spawn();
        let links = Links::new(identity, own, settings.dialer.clone(), Arc::clone(&local), stopping.clone());
        let replay = {
            let links = Arc::clone(&links);
            let runtime = Handle::current();
            move |id, keepers: &[NodeId]| handoff::replay(&links, &runtime, id, keepers)
        };
        let machine = Machine { replica: Arc::clone(&replica), replay: Arc::new(replay) };
        let raft = Raft::new(identity.node, Arc::new(raft::config()), Network(Arc::clone(&links)), log, machine).await;
        let cluster = Arc::new(Self {
            id: identity.node,
            raft: raft
                .map_err(|fatal| Error::unavailable(format!("cannot start as a member of the cluster: {fatal}")))?,
            local,
            replica,
            links,
            turns: Turns::default(),
            drafts: Drafts::default(),
            known_terms: Mutex::new(LruCache::sparse(MOST_KNOWN_TERMS)),
            host,
            settings,
            runtime: Handle::current(),
            tasks: TaskTracker::new(),
            is_known: false.into(),
            stopping,
        });
        tokio::spawn(handler::serve(Arc::clone(&cluster), far));
        let members = cluster.logged_members().await?;
        members.iter().for_each(|(node, url)| _ = cluster.links.open(*node, url));
        upkeep::start(&cluster);

        // After a crash this may be the second try, and then the first one counts.
        let is_alone = members.keys().all(|node| *node == cluster.id);
        if let Some(founding) = identity.founding.filter(|_| is_alone && cluster.replica.ledger().replicas == 0) {
            let _ = cluster.raft.initialize(BTreeMap::from([(cluster.id, BasicNode::new(&identity.url))])).await;
            let receipts = cluster.replica.store.snapshot().receipts();
            cluster.patiently(|| cluster.propose(Command::Receipts(receipts.clone()))).await?;
            cluster.patiently(|| cluster.propose(Command::Found(founding))).await?;
        }
        stop_on_failure.disarm();
        Ok(cluster)
    }

    /// As [`Self::nodes`], which is empty for a moment after the start.
    async fn logged_members(&self) -> Result<BTreeMap<NodeId, String>> {
        let members = self.raft.with_raft_state(|state| {
            state.membership_state.effective().nodes().map(|(id, node)| (*id, node.addr.clone())).collect()
        });
        members.await.map_err(Error::unavailable)
    }

    pub(crate) fn with_metrics<T>(&self, read: impl FnOnce(&RaftMetrics<Types>) -> T) -> T {
        read(&self.raft.metrics().borrow_watched())
    }

    /// The members as this node's log has them, each with its address.
    pub(crate) fn nodes(&self) -> BTreeMap<NodeId, String> {
        self.with_metrics(|metrics| {
            metrics.membership_config.nodes().map(|(id, node)| (*id, node.addr.clone())).collect()
        })
    }

    pub(crate) fn voters(&self) -> BTreeSet<NodeId> {
        self.with_metrics(|metrics| metrics.membership_config.voter_ids().collect())
    }

    /// The members that are not leaving.
    pub(crate) fn staying(&self) -> Vec<NodeId> {
        let nodes = self.nodes();
        let ledger = self.replica.ledger();
        nodes.into_keys().filter(|node| !ledger.leaving.contains(node)).collect()
    }

    /// Whether it is the leader, and has applied what earlier leaders committed.
    pub(crate) fn leads(&self) -> bool {
        self.with_metrics(|metrics| {
            metrics.state.is_leader()
                && metrics.last_applied.is_some_and(|applied| applied.leader_id == metrics.vote.leader_id)
        })
    }

    /// On the leader: how far a node has its log.
    pub(crate) fn logged_by(&self, node: NodeId) -> u64 {
        let matched = self.with_metrics(|metrics| *metrics.replication.as_ref()?.get(&node)?);
        matched.map_or(0, |matched| matched.index)
    }

    /// Runs `work` on a thread that may block.
    pub(crate) async fn blocking(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let cluster = Arc::clone(self);
        tokio::task::spawn_blocking(move || work(&cluster)).await.map_err(Error::unavailable)?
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
        let cause = self.local.log.trouble.failure().or_else(|| self.replica.applying.failure());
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
        let leader = self.raft.server_metrics().borrow_watched().current_leader;
        let is_working = |leader: &NodeId| match *leader == self.id {
            // While its log is stuck, Raft cannot hear that another node has taken over.
            true => self.local.log.trouble.cause().is_none(),
            // Raft keeps a dead leader's name until a majority is there to elect another.
            false => self.links.is_up(*leader),
        };
        let leader = leader.filter(is_working);
        self.links.get(leader.ok_or_else(|| {
            Fault::unavailable("the cluster has no leader: this node cannot reach a majority of the voters")
        })?)
    }

    /// Calls the node that is taken to be the leader, and gives up once another is.
    pub(crate) async fn ask_leader<T>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<Reply<T>, RpcError>,
    ) -> Reply<T> {
        let link = self.leader()?;
        let mut metrics = self.raft.server_metrics();
        let replaced = async {
            while metrics.borrow_watched().current_leader == Some(link.node) && metrics.changed().await.is_ok() {}
        };
        tokio::select! {
            biased;
            outcome = link.call_control(call) => outcome,
            () = replaced => Err(Fault::unavailable("the leader has changed")),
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
        let versions = &self.replica.versions;
        let mut applied = self.replica.applied.subscribe();
        if let Some(kept) = versions.get(version) {
            return Ok(kept);
        }
        let has_reached = |_: &u64| versions.latest().is_some_and(|latest| latest.version >= version);
        timeout(PATIENCE, applied.wait_for(has_reached)).await.map(drop).map_err(|_| self.behind())?;
        versions
            .get(version)
            .ok_or_else(|| Fault::Unavailable(format!("node {} no longer has version {version}", self.id)))
    }

    /// A call to a node, which starts when it is awaited.
    pub(crate) fn call<T: Send + 'static, F>(
        &self,
        node: NodeId,
        call: impl FnOnce(PeerClient, Context) -> F + Send + 'static,
    ) -> BoxFuture<'static, Reply<T>>
    where
        F: Future<Output = Result<Reply<T>, RpcError>> + Send,
    {
        let link = self.links.get(node);
        async move { link?.call(async move |peer, context| call(peer, context).await).await }.boxed()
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
        Pending::spawn(&self.runtime, self.call(node, call))
    }
}
