//! Whether a store stands alone or is a member of a cluster, and how it becomes one.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tropism_client::Client;
use tropism_client::rpc::{Admission, Applicant, Dialer};
use tropism_storage::{Error, ErrorKind, Result, Store, Version};

use crate::ledger::Founding;
use crate::wire::transport;
use crate::{Cluster, Host, NodeId, PEER_PROTOCOL, Settings, files, handler};

const SEED_WAIT: Duration = Duration::from_secs(10);
const IDENTITY: &str = "identity.json";
/// Holds the id that a node asked to join under, so that a second try is not a second node.
const APPLICATION: &str = "application";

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
    folder: PathBuf,
    host: Arc<dyn Host>,
    settings: Settings,
    is_member: AtomicBool,
    /// The address that other nodes can reach, or why there is none.
    url: OnceLock<Result<String, String>>,
    cluster: tokio::sync::OnceCell<Arc<Cluster>>,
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

impl Seat {
    /// It does nothing until [`Self::start`].
    pub fn new(store: Arc<Store>, host: Arc<dyn Host>, settings: Settings) -> Self {
        let folder = store.folder().join("cluster");
        let is_member = folder.join(IDENTITY).exists() || store.snapshot().held() != tropism_storage::Shards::ALL;
        Self {
            store,
            folder,
            host,
            settings,
            is_member: is_member.into(),
            url: OnceLock::new(),
            cluster: Default::default(),
        }
    }

    /// `None` for a store that stands alone. A writer asks again once it has the store's transaction.
    pub fn cluster(&self) -> Result<Option<&Arc<Cluster>>> {
        match self.cluster.get() {
            None if !self.is_member.load(SeqCst) => Ok(None),
            None if self.url.get().is_some() => Err(Error::unavailable("this node is joining a cluster")),
            None => Err(refused(
                "this store is a member of a cluster; serve it, and reach it with --server URL instead of --data",
            )),
            cluster => Ok(cluster),
        }
    }

    fn io(&self) -> impl Fn(std::io::Error) -> Error {
        |cause| ErrorKind::Io { action: format!("use {}", self.folder.display()), cause }.into()
    }

    fn save(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let write = || files::replace(&self.folder.join(name), &serde_json::to_vec_pretty(value)?);
        std::fs::create_dir_all(&self.folder).and_then(|()| write()).map_err(self.io())
    }

    fn load<T: serde::de::DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let path = self.folder.join(name);
        let parse = |bytes: Vec<u8>| serde_json::from_slice(&bytes).map_err(|_| files::damaged(&path));
        files::read(&path).and_then(|bytes| bytes.map(parse).transpose()).map_err(self.io())
    }

    fn url(&self) -> Result<String> {
        self.url.get().cloned().unwrap_or(Err("this node is not serving".into())).map_err(refused)
    }

    async fn run(&self, identity: &Identity) -> Result<Arc<Cluster>> {
        Ok(Cluster::start(
            Arc::clone(&self.store),
            &self.folder,
            identity,
            Arc::clone(&self.host),
            self.settings.clone(),
        )
        .await?)
    }

    /// Takes up the store's membership, or with `join` and none yet, asks that node for one.
    pub async fn start(&self, url: Result<String, String>, join: Option<&str>) -> Result<()> {
        self.url.get_or_init(|| url);
        let identity = match (self.load::<Identity>(IDENTITY)?, join) {
            (Some(identity), _) => identity,
            (None, _) if self.is_member.load(SeqCst) => return Err(self.io()(files::damaged(&self.folder))),
            (None, Some(seed)) => self.apply_to(seed).await?,
            (None, None) => return Ok(()),
        };
        if identity.url != self.url()? {
            return Err(refused(format!(
                "the cluster knows this node as {}; listen there, or give that as --advertise",
                identity.url
            )));
        }
        self.is_member.store(true, SeqCst);
        self.cluster.get_or_try_init(|| self.run(&identity)).await.map(drop)
    }

    async fn apply_to(&self, seed: &str) -> Result<Identity> {
        let (snapshot, url) = (self.store.snapshot(), self.url()?);
        if snapshot.version() != Version::default() {
            return Err(refused(
                "a node that joins must have a new store; to keep this one's data, let the others join it",
            ));
        } else if seed.trim_end_matches('/') == url {
            return Err(refused("a node cannot join itself; leave --join out on the first node"));
        }
        let node = self.load(APPLICATION)?.unwrap_or_else(new_id);
        self.save(APPLICATION, &node)?;
        let applicant =
            Applicant { protocol: PEER_PROTOCOL.into(), node, url: url.clone(), shards: snapshot.shards() as u64 };
        let admitted = async { connect(seed, &self.settings.dialer).await?.join(applicant).await };
        let Admission { cluster } = admitted.await.map_err(|error| refused(format!("cannot join {seed}: {error}")))?;
        let identity = Identity { cluster, node, url, founding: None };
        self.save(IDENTITY, &identity).map(|()| identity)
    }

    /// Makes another node a member. If this one stood alone, that founds the cluster.
    pub async fn admit(self: &Arc<Self>, Applicant { protocol, node, url, shards }: Applicant) -> Result<Admission> {
        let own = self.store.snapshot().shards() as u64;
        if protocol != PEER_PROTOCOL {
            return Err(refused(format!(
                "it speaks {protocol} and this cluster speaks {PEER_PROTOCOL}; run the same release on every node"
            )));
        } else if shards != own {
            return Err(refused(format!("its store has {shards} shards and this cluster has {own}")));
        }
        let seat = Arc::clone(self);
        // Once begun, a founding must not end with the call that asked for it.
        let founded = tokio::spawn(async move {
            let found = async || {
                let founder = Arc::clone(&seat);
                seat.run(&tokio::task::spawn_blocking(move || founder.found()).await.map_err(Error::unavailable)??)
                    .await
            };
            seat.cluster.get_or_try_init(found).await.cloned()
        });
        let cluster = founded.await.map_err(Error::unavailable)??;
        cluster
            .patiently(|| cluster.ask_leader(async |peer, context| peer.admit(context, node, url.clone()).await))
            .await?;
        Ok(Admission { cluster: cluster.links.cluster.clone() })
    }

    /// Ends this store's own writes, and notes where they stopped.
    fn found(&self) -> Result<Identity> {
        if let Some(identity) = self.load(IDENTITY)? {
            return Ok(identity);
        }
        let (url, node, mut transaction) = (self.url()?, new_id(), self.store.begin()?);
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
            self.save(IDENTITY, &identity).map(|()| identity)
        });
        saved.inspect_err(|_| self.is_member.store(self.folder.join(IDENTITY).exists(), SeqCst))
    }

    /// Checks what a connecting node says of itself, and returns what will serve it. The error is the reason to refuse.
    pub fn accept<S: AsyncRead + AsyncWrite + Send + 'static>(
        &self,
        cluster: &str,
        node: &str,
    ) -> Result<impl FnOnce(S) + use<S>, String> {
        let own = Arc::clone(self.cluster.get().ok_or("it is not a member of a cluster yet")?);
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
