//! The connection to each other node, and what is known of that node's health.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tarpc::client::RpcError;
use tarpc::context::Context;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tropism_client::rpc::{Dialer, context};

use crate::NodeId;
use crate::raft::Replica;
use crate::wire::{CLUSTER_HEADER, Fault, NODE_HEADER, PEER_PROTOCOL, PeerClient, Pong, Reply, transport};

const PING_EVERY: Duration = Duration::from_millis(250);
/// A node that takes longer to answer a ping, or to connect, is down. Every call to it then fails.
const SILENCE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
enum Connection {
    Opening,
    Up(PeerClient),
    Down(String),
}

pub(crate) struct Link {
    pub node: NodeId,
    pub url: String,
    connection: watch::Sender<Connection>,
    /// Its last answer, and whether it had applied all that this node had at the ping before.
    heard: Mutex<(Pong, bool)>,
    wake: Notify,
    closed: CancellationToken,
}

pub(crate) struct Links {
    pub own: NodeId,
    pub cluster: String,
    /// Set once another node has said that this one was removed.
    pub is_gone: AtomicBool,
    dialer: Dialer,
    replica: Arc<Replica>,
    links: RwLock<HashMap<NodeId, Arc<Link>>>,
    stopping: CancellationToken,
}

impl Link {
    /// Fails as soon as the node is found to be down.
    pub(crate) async fn call<T>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<Reply<T>, RpcError>,
    ) -> Reply<T> {
        let mut connection = self.connection.subscribe();
        let state = connection.wait_for(|state| !matches!(state, Connection::Opening)).await.map(|state| state.clone());
        let Ok(Connection::Up(peer)) = state else { return Err(self.fault()) };
        tokio::select! {
            biased;
            outcome = call(peer, context()) => outcome.unwrap_or_else(|error| {
                // Nothing is known against a connection that has been opened since.
                if !connection.has_changed().unwrap_or(true) {
                    self.fail(error.to_string());
                }
                Err(self.fault())
            }),
            _ = connection.changed() => Err(self.fault()),
        }
    }

    fn fail(&self, cause: String) {
        if let Connection::Up(_) = self.connection.send_replace(Connection::Down(cause.clone())) {
            tracing::warn!("node {} at {} is down: {cause}", self.node, self.url);
        }
    }

    pub(crate) fn fault(&self) -> Fault {
        let cause = if let Connection::Down(cause) = &*self.connection.borrow() {
            cause.clone()
        } else {
            "the connection broke".into()
        };
        Fault::Unavailable(format!("node {} at {} is down ({cause})", self.node, self.url))
    }

    pub(crate) fn is_up(&self) -> bool {
        !matches!(*self.connection.borrow(), Connection::Down(_))
    }

    /// Whether it is up, and not still catching up with the log.
    pub(crate) fn is_current(&self) -> bool {
        self.is_up() && self.heard.lock().1
    }

    pub(crate) fn last_pong(&self) -> Pong {
        self.heard.lock().0
    }

    /// The node has shown that it is there, so there is no need to wait before connecting.
    pub(crate) fn wake(&self) {
        self.wake.notify_waiters();
    }

    async fn keep_open(&self, links: &Links) {
        let mut pause = FIRST_PAUSE;
        loop {
            let headers = [
                (CLUSTER_HEADER, links.cluster.clone()),
                (NODE_HEADER, self.node.to_string()),
                ("user-agent", format!("tropism node {}", links.own)),
            ];
            let cause = match timeout(SILENCE, links.dialer.upgraded(&self.url, PEER_PROTOCOL, &headers)).await {
                Ok(Ok(stream)) => {
                    pause = FIRST_PAUSE;
                    let client = PeerClient::new(tarpc::client::Config::default(), transport(stream));
                    tokio::select! {
                        cause = self.watch(client.client, links) => cause,
                        _ = client.dispatch => "it closed the connection".into(),
                    }
                }
                Ok(Err(error)) => error.to_string(),
                Err(_) => format!("no answer in {SILENCE:?}"),
            };
            self.fail(cause);
            let _ = timeout(pause, self.wake.notified()).await;
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
    }

    /// Pings until the node fails to answer, and returns why.
    async fn watch(&self, peer: PeerClient, links: &Links) -> String {
        let mut expected = links.replica.index();
        loop {
            let applied = links.replica.index();
            let pong = match timeout(SILENCE, peer.ping(context(), links.own, links.replica.versions.in_use())).await {
                Ok(Ok(pong)) => pong,
                Ok(Err(error)) => return error.to_string(),
                Err(_) => return format!("no answer in {SILENCE:?}"),
            };
            *self.heard.lock() = (pong, pong.applied >= std::mem::replace(&mut expected, applied));
            links.is_gone.fetch_or(pong.is_gone, Relaxed);
            if !matches!(*self.connection.borrow(), Connection::Up(_)) {
                tracing::info!("node {} at {} is up", self.node, self.url);
                self.connection.send_replace(Connection::Up(peer.clone()));
            }
            sleep(PING_EVERY).await;
        }
    }
}

impl Links {
    pub(crate) fn new(
        own: NodeId,
        cluster: String,
        dialer: Dialer,
        replica: Arc<Replica>,
        stopping: CancellationToken,
    ) -> Arc<Self> {
        Arc::new(Self { own, cluster, is_gone: false.into(), dialer, replica, links: RwLock::default(), stopping })
    }

    fn link(&self, node: NodeId, url: &str, connection: Connection) -> Arc<Link> {
        let (heard, closed) = (Mutex::new((Pong::default(), true)), self.stopping.child_token());
        Arc::new(Link {
            node,
            url: url.to_owned(),
            connection: watch::Sender::new(connection),
            heard,
            wake: Notify::new(),
            closed,
        })
    }

    /// Lets this node call itself as it calls the others.
    pub(crate) fn add_own(&self, url: &str, client: PeerClient) {
        self.links.write().insert(self.own, self.link(self.own, url, Connection::Up(client)));
    }

    pub(crate) fn open(self: &Arc<Self>, node: NodeId, url: &str) -> Arc<Link> {
        if let Ok(link) = self.get(node) {
            return link;
        }
        let connect = || {
            let link = self.link(node, url, Connection::Opening);
            let (kept, links) = (Arc::clone(&link), Arc::clone(self));
            tokio::spawn(async move {
                kept.closed.run_until_cancelled(kept.keep_open(&links)).await;
                kept.connection.send_replace(Connection::Down("this node has closed the connection".into()));
            });
            link
        };
        Arc::clone(self.links.write().entry(node).or_insert_with(connect))
    }

    pub(crate) fn get(&self, node: NodeId) -> Reply<Arc<Link>> {
        self.links
            .read()
            .get(&node)
            .cloned()
            .ok_or_else(|| Fault::Unavailable(format!("node {node} is not known here yet")))
    }

    pub(crate) fn is(&self, node: NodeId, test: fn(&Link) -> bool) -> bool {
        self.links.read().get(&node).is_some_and(|link| test(link))
    }

    /// Closes the links to the nodes that have left.
    pub(crate) fn prune(&self) {
        let mut links = self.links.write();
        links
            .extract_if(|node, _| *node != self.own && self.replica.is_gone(*node))
            .for_each(|(_, link)| link.closed.cancel());
    }
}
