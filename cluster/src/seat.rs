//! Whether a store stands alone or is a member of a cluster, and how it becomes one.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tropism_client::Client;
use tropism_client::rpc::{Admission, Applicant, Dialer, Greeting, transport};
use tropism_storage::{Error, ErrorKind, MOST_RECEIPTS, Result, Snapshot, Store, Version};

use crate::files::{self, Paths};
use crate::ledger::Founding;
use crate::link::REDIAL;
use crate::{Cluster, Host, NodeId, PEER_PROTOCOL, Recovery, Settings, handler};

const SEED_WAIT: Duration = Duration::from_secs(10);
const CLAIMED: &str = "a cluster has a member at this address, but this folder is not that member's; start this node with an \
                       empty folder and --join URL, or remove that member and restart this node";

/// A store with this file is a member.
#[derive(Serialize, Deserialize)]
pub(crate) struct Identity {
    pub cluster: String,
    pub node: NodeId,
    pub url: String,
    /// On the first node, the store as it was then.
    pub founding: Option<Founding>,
}

/// A store's place in a cluster, which is empty until it joins one or another node joins it.
pub struct Seat {
    store: Arc<Store>,
    paths: Paths,
    host: Arc<dyn Host>,
    settings: Settings,
    is_member: AtomicBool,
    /// The address that other nodes can reach, or why there is none.
    url: OnceLock<Result<String, String>>,
    cluster: tokio::sync::OnceCell<Arc<Cluster>>,
    is_started: tokio::sync::Notify,
    /// The cluster that takes this node for one of its members, though its folder is not.
    claimed_by: OnceLock<String>,
}

fn refused(cause: impl ToString) -> Error {
    ErrorKind::InvalidOption(cause.to_string()).into()
}

fn new_id() -> NodeId {
    fastrand::u64(100_000..1_000_000)
}

/// The nodes of a new cluster are often started at once, so the first may not be listening yet.
async fn connect(seed: &str, dialer: &Dialer) -> Result<Client, tropism_client::Error> {
    let started = Instant::now();
    loop {
        match Client::builder([seed]).connect_by(dialer.clone()).await {
            Err(error) if error.kind() == tropism_client::ErrorKind::Connection && started.elapsed() < SEED_WAIT => {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            outcome => return outcome,
        }
    }
}

/// Tells the node at `seed` where this member is now. That is needed only if the others have moved too.
async fn introduce(cluster: Arc<Cluster>, seed: String) {
    let applicant = Applicant {
        protocol: PEER_PROTOCOL.into(),
        node: cluster.id,
        url: cluster.links.url.clone(),
        shards: cluster.shards() as u64,
        member_of: Some(cluster.links.cluster.clone()),
    };
    loop {
        tokio::time::sleep(2 * REDIAL).await;
        if cluster.nodes().get(&cluster.id).is_none_or(|listed| *listed == applicant.url) {
            return;
        } else if let Ok(client) = connect(&seed, &cluster.settings.dialer).await {
            let _ = client.join(applicant.clone()).await;
        }
    }
}

impl Seat {
    /// It does nothing until [`Self::start`].
    pub fn new(store: Arc<Store>, host: Arc<dyn Host>, settings: Settings) -> Self {
        let paths = Paths::of(&store);
        let is_member = paths.identity().exists() || store.snapshot().held() != tropism_storage::Shards::ALL;
        Self {
            store,
            paths,
            host,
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
            Some(Greeting { cluster: Some(cluster), remembered: MOST_RECEIPTS as u64, ..Greeting::default() })
        };
        self.cluster.get().map(|cluster| cluster.greeting()).or_else(claimed).unwrap_or_default()
    }

    /// How long a node that starts should hold its clients back. If its store is new because its disk was lost, the
    /// cluster calls it within this time.
    pub fn quiet_time(&self) -> Duration {
        let is_new = self.store.snapshot().version() == Version::default() && !self.is_member.load(SeqCst);
        if is_new { 2 * REDIAL } else { Duration::ZERO }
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

    fn save(&self, path: &std::path::Path, value: &impl Serialize) -> Result<()> {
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
    fn run<'a>(&self, identity: &'a Identity) -> BoxFuture<'a, Result<Arc<Cluster>>> {
        Box::pin(Cluster::start(Arc::clone(&self.store), identity, Arc::clone(&self.host), self.settings.clone()))
    }

    /// Takes up the store's membership, or with `join` and none yet, asks that node for one.
    pub async fn start(&self, url: Result<String, String>, join: Option<&str>) -> Result<()> {
        self.url.get_or_init(|| url);
        let mut identity = match (files::load_json::<Identity>(&self.paths.identity())?, join) {
            (Some(identity), _) => identity,
            (None, _) if self.is_member.load(SeqCst) => return Err(files::damaged(&self.paths.0)),
            (None, Some(seed)) => self.apply_to(seed).await?,
            (None, None) => return Ok(()),
        };
        if self.has_left(&identity.cluster)? {
            return Err(refused("the recovery of this store was interrupted; run `tropism recover` again"));
        }
        // The other nodes learn a new address from this one's pings.
        identity.url = self.url()?;
        self.is_member.store(true, SeqCst);
        let cluster = self.cluster.get_or_try_init(|| self.run(&identity)).await?;
        self.is_started.notify_waiters();
        if let Some(seed) = join {
            tokio::spawn(
                cluster.stopping.clone().run_until_cancelled_owned(introduce(Arc::clone(cluster), seed.to_owned())),
            );
        }
        Ok(())
    }

    /// Completes, with the cause, if this node's part in Raft ends by itself.
    pub async fn failed(&self) -> String {
        loop {
            let started = self.is_started.notified();
            match self.cluster.get() {
                Some(cluster) => return cluster.failed().await,
                None => started.await,
            }
        }
    }

    async fn apply_to(&self, seed: &str) -> Result<Identity> {
        let snapshot = self.store.snapshot();
        let url = self.url()?;
        if snapshot.version() != Version::default() {
            return Err(refused(
                "a node that joins must have a new store; to keep this one's data, let the others join it",
            ));
        } else if seed.trim_end_matches('/') == url {
            return Err(refused("a node cannot join itself; leave --join out on the first node"));
        }
        let node = files::load_json(&self.paths.application())?.unwrap_or_else(new_id);
        self.save(&self.paths.application(), &node)?;
        let applicant = Applicant {
            protocol: PEER_PROTOCOL.into(),
            node,
            url: url.clone(),
            shards: snapshot.shards() as u64,
            member_of: None,
        };
        let admitted = async { connect(seed, &self.settings.dialer).await?.join(applicant).await };
        let Admission { cluster } = admitted.await.map_err(|error| refused(format!("cannot join {seed}: {error}")))?;
        let identity = Identity { cluster, node, url, founding: None };
        self.save(&self.paths.identity(), &identity).map(|()| identity)
    }

    /// Makes another node a member. If this one stood alone, that founds the cluster.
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
        if let Some(name) = member_of {
            let stranger = || refused("it is a member of another cluster");
            let cluster = self.cluster.get().filter(|cluster| cluster.links.cluster == name).ok_or_else(stranger)?;
            cluster.links.get(node)?.found_at(&url)?;
            return Ok(Admission { cluster: name });
        } else if self.claimed_by.get().is_some() {
            return Err(Error::unavailable(CLAIMED));
        }
        let seat = Arc::clone(self);
        // Once begun, a founding must not end with the call that asked for it.
        let founded = tokio::spawn(async move {
            let found = async || {
                let founder = Arc::clone(&seat);
                seat.run(&tokio::task::spawn_blocking(move || founder.found()).await.map_err(Error::unavailable)??)
                    .await
            };
            seat.cluster.get_or_try_init(found).await.cloned().inspect(|_| seat.is_started.notify_waiters())
        });
        let cluster = founded.await.map_err(Error::unavailable)??;
        cluster
            .patiently(|| cluster.ask_leader(async |peer, context| peer.admit(context, node, url.clone()).await))
            .await?;
        Ok(Admission { cluster: cluster.links.cluster.clone() })
    }

    /// Ends this store's own writes, and notes where they stopped.
    fn found(&self) -> Result<Identity> {
        if let Some(identity) = files::load_json(&self.paths.identity())? {
            return Ok(identity);
        }
        let url = self.url()?;
        let node = new_id();
        let mut transaction = self.store.begin()?;
        self.is_member.store(true, SeqCst);
        // A new version tells this store from the empty ones that join.
        transaction.touch();
        let saved = transaction.commit().and_then(|_| {
            let snapshot = self.store.snapshot();
            let founding = Founding {
                node,
                replicas: self.settings.replicas,
                version: snapshot.version(),
                quads: snapshot.quads(),
                terms: snapshot.terms(),
            };
            let identity =
                Identity { cluster: format!("{:032x}", fastrand::u128(..)), node, url, founding: Some(founding) };
            self.save(&self.paths.identity(), &identity).map(|()| identity)
        });
        saved.inspect_err(|_| self.is_member.store(self.paths.identity().exists(), SeqCst))
    }

    /// Checks what a connecting node says of itself, and returns what will serve it. The error is the reason to refuse.
    pub fn accept<S: AsyncRead + AsyncWrite + Send + 'static>(
        &self,
        cluster: &str,
        node: &str,
    ) -> Result<impl FnOnce(S) + use<S>, String> {
        let Some(own) = self.cluster.get().cloned() else {
            let is_claimed =
                !self.is_member.load(SeqCst) && !cluster.is_empty() && !self.has_left(cluster).unwrap_or(false);
            if is_claimed && self.claimed_by.set(cluster.to_owned()).is_ok() {
                tracing::error!("this node refuses all requests: {CLAIMED}");
            }
            return Err("it is not a member of a cluster".into());
        };
        if own.links.cluster != cluster {
            return Err("it is a member of another cluster".into());
        } else if own.id.to_string() != node {
            return Err(format!("that is now the address of node {}", own.id));
        }
        Ok(move |stream| _ = tokio::spawn(handler::serve(own, transport(stream))))
    }

    /// Ends this node's part in the cluster, until the store is opened again.
    pub async fn stop(&self) {
        if let Some(cluster) = self.cluster.get() {
            cluster.stop().await;
        }
    }
}
