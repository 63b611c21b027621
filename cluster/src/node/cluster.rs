//! One node of a running cluster: starts its parts, and gives the rest of the program one front for them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use openraft::BasicNode;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tropism_client::ClusterStatus;
use tropism_client::rpc::Greeting;
use tropism_query::{Cancellation, PlanCache};
use tropism_storage::{MAX_RECEIPTS, RequestId, Result, Shards, Store, VerifyReport, Version};

use crate::consensus::applied_versions::AppliedVersions;
use crate::consensus::handle::Consensus;
use crate::consensus::log_budget::LogBudget;
use crate::consensus::rollback::RollbackCatchUp;
use crate::maintenance::cleanup::Cleanup;
use crate::maintenance::log_compaction::LogCompactor;
use crate::maintenance::scheduler::Maintenance;
use crate::maintenance::verify::ClusterVerifier;
use crate::membership::failure_detector::FailureDetector;
use crate::membership::identity::NodeIdentity;
use crate::membership::leadership::LeadershipTransfer;
use crate::membership::manager::MembershipManager;
use crate::metadata::command::{Bootstrap, RaftCommand};
use crate::node::readiness::Readiness;
use crate::node::server::{PeerServer, serve_connection};
use crate::node::services::NodeServices;
use crate::node::status::cluster_status;
use crate::node_id::NodeId;
use crate::placement::policy::PlacementPolicy;
use crate::placement::rebalancer::Rebalancer;
use crate::placement::receiver::ShardReceiver;
use crate::read::coordinator::{ClusterRead, ReadCoordinator};
use crate::read::read_index::ReadIndex;
use crate::read::small_reads::SmallReads;
use crate::settings::ClusterSettings;
use crate::timeouts::{CALL_TIMEOUT, FAILURE_TIMEOUT};
use crate::transport::links::PeerLinks;
use crate::transport::local_node::LocalNode;
use crate::transport::protocol::PeerClient;
use crate::write::coordinator::{WriteCoordinator, WriteStart};
use crate::write::handoff::replay_handoff;
use crate::write::lease::LeaseClient;
use crate::write::lease_manager::LeaseManager;
use crate::write::participant::Participant;

/// This node, as a member of a cluster.
pub struct Cluster {
    local: Arc<LocalNode>,
    pub(super) links: Arc<PeerLinks>,
    pub(super) consensus: Arc<Consensus>,
    read_index: Arc<ReadIndex>,
    reads: Arc<ReadCoordinator>,
    small_reads: SmallReads,
    writes: WriteCoordinator,
    membership: Arc<MembershipManager>,
    leadership: Arc<LeadershipTransfer>,
    policy: Arc<PlacementPolicy>,
    readiness: Readiness,
    verifier: ClusterVerifier,
    pub(super) server: Arc<PeerServer>,
    /// Ends every task and connection of this node.
    pub(super) stopping: CancellationToken,
}

impl Cluster {
    /// Builds the parts from the bottom up, each from those that it uses, and starts them.
    pub(super) async fn start(
        store: Arc<Store>,
        identity: &NodeIdentity,
        services: Arc<dyn NodeServices>,
        settings: ClusterSettings,
    ) -> Result<Arc<Self>> {
        let stopping = CancellationToken::new();
        // If the start fails, nothing of it is left running.
        let stop_on_failure = stopping.clone().drop_guard();
        let local = Arc::new(LocalNode::open(identity.node, Arc::clone(&store), settings.memory, &stopping)?);

        // The node calls itself through a channel in memory.
        let (client_end, server_end) = tarpc::transport::channel::unbounded();
        let loopback = PeerClient::new(tarpc::client::Config::default(), client_end).spawn();
        let links = Arc::new(PeerLinks::new(
            Arc::clone(&local),
            &identity.url,
            &identity.cluster,
            loopback,
            settings.dialer,
            stopping.clone(),
        ));

        // The state machine lies beneath the transport, so it is given its way to fetch a write that it missed.
        let replay = {
            let links = Arc::clone(&links);
            move |id, keepers: &[NodeId]| replay_handoff(&links, id, keepers)
        };
        let consensus = Arc::new(Consensus::start(&links, Arc::new(replay), stopping.clone()).await?);
        let versions = Arc::new(AppliedVersions::new(&links));
        let log_budget = Arc::new(LogBudget::new(&consensus, &links, settings.log_entries));
        let rollback = Arc::new(RollbackCatchUp::new(&consensus, &links));

        let read_index = Arc::new(ReadIndex::new(&consensus, &links, &versions));
        let reads = Arc::new(ReadCoordinator::new(&links, &versions));
        let small_reads = SmallReads::new(&links, &reads, &read_index);

        let lease_manager = Arc::new(LeaseManager::new(&consensus, &links, &read_index));
        let leases = Arc::new(LeaseClient::new(&consensus, &links, &versions));
        let participant = Arc::new(Participant::new(store));
        let writes = WriteCoordinator::new(&consensus, &links, &reads, &participant, &leases, &log_budget);

        let failures = Arc::new(FailureDetector::new(&consensus, &links, settings.rebuild_after));
        let membership = Arc::new(MembershipManager::new(&consensus, &links, &versions, &read_index, &failures));
        let leadership = Arc::new(LeadershipTransfer::new(&consensus, &links, &lease_manager));
        let policy = Arc::new(PlacementPolicy::new(&consensus, &links, &failures, &log_budget));
        let receiver = Arc::new(ShardReceiver::new(&links));
        let readiness = Readiness::new(&consensus, &links, &versions, &read_index, &failures, &policy);
        let verifier = ClusterVerifier::new(&consensus, &links, &versions);

        let maintenance = Maintenance {
            local: Arc::clone(&local),
            consensus: Arc::clone(&consensus),
            cleanup: Cleanup::new(&consensus, &links, &versions, &participant, &receiver),
            compactor: LogCompactor::new(&local, &consensus, &log_budget, &leases),
            rebalancer: Rebalancer::new(&consensus, &links, &versions, &policy, &leases),
            membership: Arc::clone(&membership),
            leadership: Arc::clone(&leadership),
            rollback: Arc::clone(&rollback),
            stopping: stopping.clone(),
        };
        let server = Arc::new(PeerServer {
            local: Arc::clone(&local),
            links: Arc::clone(&links),
            consensus: Arc::clone(&consensus),
            versions,
            log_budget,
            rollback,
            read_index: Arc::clone(&read_index),
            reads: Arc::clone(&reads),
            lease_manager,
            leases,
            participant,
            membership: Arc::clone(&membership),
            receiver,
            plans: Arc::new(PlanCache::new(services.options().limits)),
            services,
            jobs: TaskTracker::new(),
            stopping: stopping.clone(),
        });
        let cluster = Arc::new(Self {
            local,
            links,
            consensus,
            read_index,
            reads,
            small_reads,
            writes,
            membership,
            leadership,
            policy,
            readiness,
            verifier,
            server,
            stopping,
        });

        tokio::spawn(serve_connection(Arc::clone(&cluster.server), server_end));
        let members = cluster.consensus.logged_members().await?;
        for (node, url) in &members {
            cluster.links.open(*node, url);
        }
        maintenance.start();

        // After a crash this may be the second try, and then the first one counts.
        let is_alone = members.keys().all(|node| *node == identity.node);
        if let Some(bootstrap) = identity.bootstrap
            && is_alone
            && !cluster.local.machine.metadata().is_bootstrapped()
        {
            cluster.bootstrap(bootstrap, &identity.url).await?;
        }
        stop_on_failure.disarm();
        Ok(cluster)
    }

    /// Makes this node the only voter of a new cluster, and logs what its store has.
    async fn bootstrap(&self, bootstrap: Bootstrap, url: &str) -> Result<()> {
        let consensus = &self.consensus;
        // This fails if an earlier try got as far, which does no harm.
        let _ = consensus.raft.initialize(BTreeMap::from([(self.local.id, BasicNode::new(url))])).await;
        let receipts = self.local.machine.store.snapshot().receipts();
        consensus.retry(|| consensus.propose(RaftCommand::Receipts(receipts.clone()))).await?;
        consensus.retry(|| consensus.propose(RaftCommand::Bootstrap(bootstrap))).await?;
        Ok(())
    }

    /// Waits until this node has every write that was acknowledged before the call, and returns its version then.
    pub async fn catch_up(&self) -> Result<Version> {
        self.read_index.catch_up().await
    }

    /// The latest version that this node has. [`Self::catch_up`] tells whether the cluster has a later one.
    pub fn read(&self) -> Result<ClusterRead> {
        self.reads.read_latest(None)
    }

    /// Runs `query` on the caller's thread, perhaps twice, and returns what it made of a version that has every write
    /// acknowledged before the call. It fails if this node cannot catch up. If `query` gives `None`, or cannot be run
    /// in this way, so does this.
    ///
    /// `query` must end within milliseconds. Unless it `may_block`, it must wait for nothing but the other nodes.
    pub async fn read_small<T>(&self, may_block: bool, query: impl Fn(&ClusterRead) -> Option<T>) -> Result<Option<T>> {
        self.small_reads.run(may_block, query).await
    }

    /// Blocks until this write has the write lease. Every try of one request gives the same `request`.
    pub fn begin(&self, request: RequestId, cancellation: &Cancellation) -> Result<WriteStart> {
        self.writes.begin(request, cancellation)
    }

    /// This node's number.
    pub fn id(&self) -> u64 {
        self.local.id
    }

    /// The node that is taken to be the leader.
    pub fn leader_id(&self) -> Option<u64> {
        self.consensus.leader().ok().map(|link| link.node)
    }

    /// Whether this node reads its own store. It does not while that is damaged, or does not follow the log.
    pub fn is_store_sound(&self) -> bool {
        self.local.machine.damage.health().is_none()
    }

    /// The members that are up, each with its shards.
    pub fn live_members(&self) -> Vec<(u64, Shards)> {
        let map = self.local.machine.metadata().map.clone();
        let live = self.consensus.members().into_keys().filter(|node| self.links.is_up(*node));
        live.map(|node| (node, map.of(node))).collect()
    }

    /// Passes a message to [`NodeServices::answer`] on each node, and does not wait for that.
    pub fn tell(&self, nodes: &[u64], message: Vec<u8>) {
        let message = Bytes::from(message);
        for link in nodes.iter().filter_map(|node| self.links.get(*node).ok()) {
            let message = message.clone();
            self.links
                .runtime
                .spawn(async move { link.call(async |peer, context| peer.note(context, message).await).await });
        }
    }

    /// As [`Self::tell`], but it blocks until each has answered or is found to be down.
    pub fn ask(&self, nodes: &[u64], message: Vec<u8>) -> Vec<Result<Vec<u8>>> {
        let message = Bytes::from(message);
        let start = |node: &NodeId| {
            let message = message.clone();
            self.links.start_call(*node, move |peer, context| async move { peer.note(context, message).await })
        };
        // All the calls are started before any is waited for.
        let calls: Vec<_> = nodes.iter().map(start).collect();
        calls.into_iter().map(|call| Ok(call.wait(&Cancellation::default())?.into())).collect()
    }

    /// The latest version that this node has, and the cluster's quads and terms then.
    pub fn totals(&self) -> (Version, u64, u64) {
        let metadata = self.local.machine.metadata();
        (metadata.version, metadata.quads, metadata.terms)
    }

    /// The cluster's random name.
    pub fn name(&self) -> &str {
        &self.links.cluster_name
    }

    /// What a client needs to know before it sends a write again.
    pub fn greeting(&self) -> Greeting {
        Greeting {
            cluster: Some(self.links.cluster_name.clone()),
            version: self.local.machine.metadata().version.0,
            remembered: MAX_RECEIPTS as u64,
            instance: None,
        }
    }

    /// The members as this node sees them. It needs no majority.
    pub fn status(&self) -> ClusterStatus {
        cluster_status(&self.consensus, &self.links, &self.policy)
    }

    /// Starts to remove the node with this id or URL, and returns its id.
    pub async fn remove(&self, name: &str) -> Result<u64> {
        Ok(self.membership.request_removal(name).await?)
    }

    /// Blocks until each member has been checked or is found to be down. One that finds damage asks to be repaired.
    pub fn verify(&self, cancellation: &Cancellation) -> Vec<(u64, Result<VerifyReport>)> {
        self.verifier.verify(cancellation)
    }

    /// Fails unless this node does its whole part, so that another may be stopped.
    pub async fn check_ready(&self) -> Result<()> {
        self.readiness.check().await
    }

    /// The first step of an orderly stop: the other nodes learn to do without this one. It serves meanwhile.
    pub async fn retire(&self) {
        self.leadership.retire().await;
    }

    /// Waits until the other nodes have read all that this one was sending them.
    pub async fn finish_tasks(&self) {
        while !self.server.jobs.is_empty() {
            sleep(Duration::from_millis(20)).await;
        }
    }

    /// Completes, with the cause, if Raft stops by itself. The node is then of no use until it is restarted.
    pub async fn failed(&self) -> String {
        self.consensus.failed().await
    }

    pub(super) async fn stop(&self) {
        self.stopping.cancel();
        // Either of these may be waiting for the disk.
        let _ = timeout(FAILURE_TIMEOUT, self.local.save_progress()).await;
        let _ = timeout(CALL_TIMEOUT, self.consensus.raft.shutdown()).await;
    }
}
