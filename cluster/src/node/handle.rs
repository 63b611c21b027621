//! Whether a store stands alone or is a member of a cluster, and how it becomes one.

use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use serde::Serialize;
use tropism_client::rpc::{Admission, Applicant, Greeting, UpgradedStream, transport};
use tropism_storage::{Error, ErrorKind, MAX_RECEIPTS, Result, Shards, Snapshot, Store, Version};

use crate::files::{self, MemberPaths};
use crate::membership::identity::NodeIdentity;
use crate::metadata::command::Bootstrap;
use crate::node::cluster::Cluster;
use crate::node::direct_server::serve_direct_connection;
use crate::node::seed::{announce_address, connect_to_seed};
use crate::node::server::serve_connection;
use crate::node::services::NodeServices;
use crate::node_id::random_node_id;
use crate::recovery::merge::Recovery;
use crate::settings::ClusterSettings;
use crate::timeouts::REDIAL_INTERVAL;
use crate::transport::protocol::PEER_PROTOCOL;

const CLAIMED: &str = "a cluster has a member at this address, but this folder is not that member's; start this node with an \
                       empty folder and --join URL, or remove that member and restart this node";

/// A store's way to its cluster. It has none until it joins one, or another node joins it.
pub struct ClusterHandle {
    store: Arc<Store>,
    paths: MemberPaths,
    services: Arc<dyn NodeServices>,
    settings: ClusterSettings,
    /// Once it is set, the store takes no write of its own, even if the cluster has not started yet.
    is_member: AtomicBool,
    /// The address that other nodes can reach, or why there is none.
    url: OnceLock<Result<String, String>>,
    cluster: tokio::sync::OnceCell<Arc<Cluster>>,
    /// Notified when `cluster` is set.
    is_started: tokio::sync::Notify,
    /// The cluster that takes this node for one of its members, though its folder is not.
    claimed_by: OnceLock<String>,
}

fn refused(cause: impl ToString) -> Error {
    ErrorKind::InvalidOption(cause.to_string()).into()
}

impl ClusterHandle {
    /// It does nothing until [`Self::start`].
    pub fn new(store: Arc<Store>, services: Arc<dyn NodeServices>, settings: ClusterSettings) -> Self {
        let paths = MemberPaths::of(&store);
        // A store that lacks shards is a member even if its identity is lost, and must not pass for a whole one.
        let is_member = paths.identity().exists() || store.snapshot().held() != Shards::ALL;
        Self {
            store,
            paths,
            services,
            settings,
            is_member: is_member.into(),
            url: OnceLock::new(),
            cluster: Default::default(),
            is_started: Default::default(),
            claimed_by: OnceLock::new(),
        }
    }

    /// `None` for a store that stands alone. A writer asks again once it has the store's transaction.
    pub fn cluster(&self) -> Result<Option<&Arc<Cluster>>> {
        match self.cluster.get() {
            None if self.claimed_by.get().is_some() => Err(Error::unavailable(CLAIMED)),
            None if !self.is_member.load(SeqCst) => Ok(None),
            None if self.url.get().is_some() => Err(Error::unavailable("this node is joining a cluster")),
            None => Err(refused(
                "this store is a member of a cluster; serve it, and reach it with --server URL instead of --data",
            )),
            cluster => Ok(cluster),
        }
    }

    /// What a client needs to know of the cluster.
    pub fn greeting(&self) -> Greeting {
        // A node that has lost its folder names the cluster too, so that a client passes it over and keeps its list.
        let claimed = || {
            let cluster = self.claimed_by.get()?.clone();
            Some(Greeting { cluster: Some(cluster), remembered: MAX_RECEIPTS as u64, ..Greeting::default() })
        };
        self.cluster.get().map(|cluster| cluster.greeting()).or_else(claimed).unwrap_or_default()
    }

    /// How long a node that starts should hold its clients back. If its store is new because its disk was lost, the
    /// cluster calls it within this time.
    pub fn quiet_time(&self) -> Duration {
        let is_new = self.store.snapshot().version() == Version::default() && !self.is_member.load(SeqCst);
        if is_new { 2 * REDIAL_INTERVAL } else { Duration::ZERO }
    }

    /// The data of a member that is not serving, with all that its log has. `None` for any other store.
    ///
    /// Unless it may be `partial`, it fails if the member lacks some of the data.
    pub fn read_stopped_member(&self, partial: bool) -> Result<Option<Snapshot>> {
        if self.url.get().is_some() || !self.is_member.load(SeqCst) {
            return Ok(None);
        }
        let recovery = Recovery::prepare(&self.store, &[])?;
        let losses = recovery.losses();
        if let Some((_, damage)) = losses.unreadable.first() {
            return Err(refused(damage));
        } else if !losses.is_whole() && !partial {
            let lacking = losses.outdated.iter().fold(losses.lost, |all, (shards, _)| all | *shards);
            return Err(refused(format!(
                "this member lacks shards {}, and can name {} of the cluster's {} quads; give --partial to write just \
                 those, or put the stopped members together with `tropism recover`",
                lacking.display(losses.shards),
                losses.kept_quads,
                losses.cluster_quads
            )));
        }
        recovery.into_snapshot().map(Some)
    }

    fn save(&self, path: &Path, value: &impl Serialize) -> Result<()> {
        files::save_json(&self.store.disk()?, path, value)
    }

    /// Whether this store was recovered from that cluster.
    fn has_left(&self, cluster: &str) -> Result<bool> {
        let former: Vec<String> = files::load_json(&self.paths.recovered())?.unwrap_or_default();
        Ok(former.iter().any(|known| known == cluster))
    }

    fn url(&self) -> Result<String> {
        self.url.get().cloned().unwrap_or(Err("this node is not serving".into())).map_err(refused)
    }

    /// It is boxed, or the futures of its callers would nest deeper than the compiler allows.
    fn start_cluster<'a>(&self, identity: &'a NodeIdentity) -> BoxFuture<'a, Result<Arc<Cluster>>> {
        Box::pin(Cluster::start(Arc::clone(&self.store), identity, Arc::clone(&self.services), self.settings.clone()))
    }

    /// Takes up the store's membership, or with `join` and none yet, asks that node for one.
    pub async fn start(&self, url: Result<String, String>, join: Option<&str>) -> Result<()> {
        self.url.get_or_init(|| url);
        let mut identity = match (files::load_json::<NodeIdentity>(&self.paths.identity())?, join) {
            (Some(identity), _) => identity,
            (None, _) if self.is_member.load(SeqCst) => return Err(files::damaged(&self.paths.folder)),
            (None, Some(seed)) => self.join_through(seed).await?,
            (None, None) => return Ok(()),
        };
        if self.has_left(&identity.cluster)? {
            return Err(refused("the recovery of this store was interrupted; run `tropism recover` again"));
        }
        // The other nodes learn a new address from this one's pings.
        identity.url = self.url()?;
        self.is_member.store(true, SeqCst);
        let cluster = self.cluster.get_or_try_init(|| self.start_cluster(&identity)).await?;
        self.is_started.notify_waiters();
        if let Some(seed) = join {
            tokio::spawn(cluster.stopping.clone().run_until_cancelled_owned(announce_address(
                Arc::clone(cluster),
                seed.to_owned(),
                self.settings.dialer.clone(),
            )));
        }
        Ok(())
    }

    /// Completes, with the cause, if this node's part in Raft ends by itself.
    pub async fn failed(&self) -> String {
        loop {
            // The wait is set up before the look, so that a start between the two is not missed.
            let started = self.is_started.notified();
            match self.cluster.get() {
                Some(cluster) => return cluster.failed().await,
                None => started.await,
            }
        }
    }

    /// Asks the node at `seed` to admit this one, and saves the identity that results.
    async fn join_through(&self, seed: &str) -> Result<NodeIdentity> {
        let snapshot = self.store.snapshot();
        let url = self.url()?;
        if snapshot.version() != Version::default() {
            return Err(refused(
                "a node that joins must have a new store; to keep this one's data, let the others join it",
            ));
        } else if seed.trim_end_matches('/') == url {
            return Err(refused("a node cannot join itself; leave --join out on the first node"));
        }
        // The id is saved before it is sent, so that a second try is not a second node.
        let node = files::load_json(&self.paths.pending_join())?.unwrap_or_else(random_node_id);
        self.save(&self.paths.pending_join(), &node)?;
        let applicant = Applicant {
            protocol: PEER_PROTOCOL.into(),
            node,
            url: url.clone(),
            shards: snapshot.shards() as u64,
            member_of: None,
        };
        let admitted = async { connect_to_seed(seed, &self.settings.dialer).await?.join(applicant).await };
        let Admission { cluster } = admitted.await.map_err(|error| refused(format!("cannot join {seed}: {error}")))?;
        let identity = NodeIdentity { cluster, node, url, bootstrap: None };
        self.save(&self.paths.identity(), &identity).map(|()| identity)
    }

    /// Makes another node a member. If this one stood alone, that bootstraps the cluster.
    pub async fn admit(
        self: &Arc<Self>,
        Applicant { protocol, node, url, shards, member_of }: Applicant,
    ) -> Result<Admission> {
        let own = self.store.snapshot().shards() as u64;
        if protocol != PEER_PROTOCOL {
            return Err(refused(format!(
                "it speaks {protocol} and this cluster speaks {PEER_PROTOCOL}; upgrade the cluster first"
            )));
        } else if shards != own {
            return Err(refused(format!("its store has {shards} shards and this cluster has {own}")));
        }
        // A member that calls is only telling of its new address.
        if let Some(name) = member_of {
            let stranger = || refused("it is a member of another cluster");
            let cluster =
                self.cluster.get().filter(|cluster| cluster.links.cluster_name == name).ok_or_else(stranger)?;
            cluster.links.get(node)?.found_at(&url)?;
            return Ok(Admission { cluster: name });
        } else if self.claimed_by.get().is_some() {
            return Err(Error::unavailable(CLAIMED));
        }
        let handle = Arc::clone(self);
        // Once begun, a bootstrap must not end with the call that asked for it.
        let started = tokio::spawn(async move {
            let bootstrap = async || {
                let first = Arc::clone(&handle);
                let identity = tokio::task::spawn_blocking(move || first.become_first_member())
                    .await
                    .map_err(Error::unavailable)??;
                handle.start_cluster(&identity).await
            };
            let cluster = Arc::clone(handle.cluster.get_or_try_init(bootstrap).await?);
            handle.is_started.notify_waiters();
            Ok::<_, Error>(cluster)
        });
        let cluster = started.await.map_err(Error::unavailable)??;
        let consensus = &cluster.consensus;
        consensus
            .retry(|| consensus.call_leader(async |peer, context| peer.admit(context, node, url.clone()).await))
            .await?;
        Ok(Admission { cluster: cluster.links.cluster_name.clone() })
    }

    /// Ends this store's own writes, and records where they stopped.
    fn become_first_member(&self) -> Result<NodeIdentity> {
        // An earlier try may have got this far.
        if let Some(identity) = files::load_json(&self.paths.identity())? {
            return Ok(identity);
        }
        let url = self.url()?;
        let node = random_node_id();
        // With the transaction held, no write is under way, and each later one finds that the store is a member.
        let mut transaction = self.store.begin()?;
        self.is_member.store(true, SeqCst);
        // A new version tells this store from the empty ones that join.
        transaction.touch();
        let saved = transaction.commit().and_then(|_| {
            let snapshot = self.store.snapshot();
            let bootstrap = Bootstrap {
                node,
                replicas: self.settings.replicas,
                version: snapshot.version(),
                quads: snapshot.quads(),
                terms: snapshot.terms(),
            };
            let identity =
                NodeIdentity { cluster: format!("{:032x}", fastrand::u128(..)), node, url, bootstrap: Some(bootstrap) };
            self.save(&self.paths.identity(), &identity).map(|()| identity)
        });
        // After a failure the store stands alone again, unless its identity reached the disk.
        saved.inspect_err(|_| self.is_member.store(self.paths.identity().exists(), SeqCst))
    }

    /// Checks what a connecting node says of itself, and returns what will serve it. The error is the reason to refuse.
    pub fn accept(
        &self,
        cluster: &str,
        node: &str,
        is_direct: bool,
    ) -> Result<impl FnOnce(UpgradedStream) + use<>, String> {
        let Some(own) = self.cluster.get().cloned() else {
            // A cluster that calls a store which is no member takes it for one that has lost its folder.
            let is_claimed =
                !self.is_member.load(SeqCst) && !cluster.is_empty() && !self.has_left(cluster).unwrap_or(false);
            if is_claimed && self.claimed_by.set(cluster.to_owned()).is_ok() {
                tracing::error!("this node refuses all requests: {CLAIMED}");
            }
            return Err("it is not a member of a cluster".into());
        };
        if own.links.cluster_name != cluster {
            return Err("it is a member of another cluster".into());
        } else if own.id().to_string() != node {
            return Err(format!("that is now the address of node {}", own.id()));
        }
        let server = Arc::clone(&own.server);
        Ok(move |stream| match is_direct {
            true => _ = tokio::spawn(serve_direct_connection(server, stream)),
            false => _ = tokio::spawn(serve_connection(server, transport(stream))),
        })
    }

    /// Ends this node's part in the cluster, until the store is opened again.
    pub async fn stop(&self) {
        if let Some(cluster) = self.cluster.get() {
            cluster.stop().await;
        }
    }
}
