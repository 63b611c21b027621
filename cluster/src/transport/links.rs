//! The links to all nodes, and the pings that keep them open and find failures.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{BoxFuture, try_join};
use parking_lot::RwLock;
use tarpc::client::RpcError;
use tarpc::context::Context;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tropism_client::ErrorKind;
use tropism_client::rpc::{BlockingStream, Dialer, context, transport};
use tropism_query::Cancellation;
use tropism_storage::Version;

use crate::error::{PeerError, PeerResult};
use crate::health::{Condition, Health};
use crate::node_id::NodeId;
use crate::timeouts::{FAILURE_TIMEOUT, PING_INTERVAL, REDIAL_INTERVAL};
use crate::transport::link::{LinkState, PeerLink};
use crate::transport::local_node::LocalNode;
use crate::transport::messages::{Ping, REVISION, ReceiverStatus, StreamJob};
use crate::transport::pending_call::PendingCall;
use crate::transport::protocol::{CLUSTER_HEADER, DIRECT_HEADER, NODE_HEADER, PEER_PROTOCOL, PeerClient};
use crate::transport::stream::StreamReader;

/// A wrong secret is not mended as soon as a node comes back.
const REDIAL_AFTER_REFUSAL: Duration = Duration::from_secs(1);

/// Why the connections to a node ended, and how long to wait before the next try.
struct Disconnection {
    cause: String,
    pause: Duration,
}

/// A link to each member, this node among them.
pub(crate) struct PeerLinks {
    pub local: Arc<LocalNode>,
    /// Where the others reach this node.
    pub url: String,
    pub cluster_name: String,
    /// Runs the calls of threads that may block.
    pub runtime: Handle,
    /// Set once another node has said that this one was removed.
    is_told_removed: AtomicBool,
    dialer: Dialer,
    links: RwLock<HashMap<NodeId, Arc<PeerLink>>>,
    stopping: CancellationToken,
}

impl PeerLinks {
    /// Through `loopback`, this node calls itself as it calls the others.
    pub(crate) fn new(
        local: Arc<LocalNode>,
        url: &str,
        cluster_name: &str,
        loopback: PeerClient,
        dialer: Dialer,
        stopping: CancellationToken,
    ) -> Self {
        let state = LinkState::Up { control: loopback.clone(), data: loopback };
        let link = PeerLink::new(local.id, url, state, stopping.child_token());
        Self {
            links: RwLock::new(HashMap::from([(local.id, Arc::new(link))])),
            local,
            url: url.to_owned(),
            cluster_name: cluster_name.to_owned(),
            runtime: Handle::current(),
            is_told_removed: false.into(),
            dialer,
            stopping,
        }
    }

    /// The link to a node. If there is none yet, it is opened to `url`.
    pub(crate) fn open(self: &Arc<Self>, node: NodeId, url: &str) -> Arc<PeerLink> {
        if let Ok(link) = self.get(node) {
            return link;
        }
        let connect = || {
            let link = Arc::new(PeerLink::new(node, url, LinkState::Opening, self.stopping.child_token()));
            let opened = Arc::clone(&link);
            let links = Arc::clone(self);
            tokio::spawn(async move { links.keep_open(&opened).await });
            link
        };
        // Another caller may have opened it since the look above.
        Arc::clone(self.links.write().entry(node).or_insert_with(connect))
    }

    pub(crate) fn get(&self, node: NodeId) -> PeerResult<Arc<PeerLink>> {
        let link = self.links.read().get(&node).cloned();
        link.ok_or_else(|| PeerError::Unavailable(format!("node {node} is not known here yet")))
    }

    pub(crate) fn others(&self) -> Vec<Arc<PeerLink>> {
        self.links.read().values().filter(|link| link.node != self.local.id).cloned().collect()
    }

    /// A call to a node on the data connection, which starts when it is awaited.
    pub(crate) fn call<T: Send + 'static, F>(
        &self,
        node: NodeId,
        call: impl FnOnce(PeerClient, Context) -> F + Send + 'static,
    ) -> BoxFuture<'static, PeerResult<T>>
    where
        F: Future<Output = Result<PeerResult<T>, RpcError>> + Send,
    {
        let link = self.get(node);
        async move { link?.call(async move |peer, context| call(peer, context).await).await }.boxed()
    }

    /// Starts a call for a thread that may block.
    pub(crate) fn start_call<T: Send + 'static, F>(
        &self,
        node: NodeId,
        call: impl FnOnce(PeerClient, Context) -> F + Send + 'static,
    ) -> PendingCall<T>
    where
        F: Future<Output = Result<PeerResult<T>, RpcError>> + Send,
    {
        PendingCall::spawn(&self.runtime, self.call(node, call))
    }

    /// Starts a job on a node, for a thread that may block.
    pub(crate) fn start_stream(&self, node: NodeId, job: StreamJob, cancellation: &Cancellation) -> StreamReader {
        StreamReader::start(&self.runtime, self.get(node), job, cancellation)
    }

    /// Whether another node has said that this one was removed, which its own log may never tell it.
    pub(crate) fn is_told_removed(&self) -> bool {
        self.is_told_removed.load(Relaxed)
    }

    /// Fails if this node has been removed from the cluster.
    pub(crate) fn check_member(&self) -> PeerResult<()> {
        if self.is_told_removed() || self.local.machine.is_removed(self.local.id) {
            return Err(PeerError::unavailable("this node has been removed from the cluster"));
        }
        Ok(())
    }

    /// The health of any node, this one too.
    pub(crate) fn health(&self, node: NodeId) -> Health {
        if node == self.local.id {
            return self.local.health();
        }
        match self.get(node) {
            Ok(link) => link.health(),
            Err(error) => Health::new(Condition::Down, error),
        }
    }

    pub(crate) fn condition(&self, node: NodeId) -> Condition {
        self.health(node).condition
    }

    /// A node's condition for a read of `version`, which may be from before the node was repaired.
    pub(crate) fn condition_at(&self, node: NodeId, version: Version) -> Condition {
        let condition = self.condition(node);
        let repaired_at = match node == self.local.id {
            true => self.local.machine.damage.repaired_at(),
            false => self.get(node).map(|link| link.repaired_at()).unwrap_or_default(),
        };
        if version < repaired_at { condition.max(Condition::Damaged) } else { condition }
    }

    pub(crate) fn is_up(&self, node: NodeId) -> bool {
        self.condition(node) != Condition::Down
    }

    /// What a node last said of itself.
    pub(crate) fn last_ping(&self, node: NodeId) -> Ping {
        if node == self.local.id {
            self.ping_for(node)
        } else {
            self.get(node).map(|link| link.last_ping()).unwrap_or_default()
        }
    }

    /// What this node says to another, in a ping or in its answer to one.
    pub(crate) fn ping_for(&self, to: NodeId) -> Ping {
        let machine = &self.local.machine;
        let is_up = self.get(to).is_ok_and(|link| link.is_connected());
        // These come before the health, which is then at least as new as they are.
        let applied = machine.index();
        let store = machine.store.snapshot();
        Ping {
            node: self.local.id,
            url: self.url.clone(),
            revision: REVISION,
            release: env!("CARGO_PKG_VERSION").into(),
            applied,
            stored: store.version(),
            held: store.held(),
            live_bytes: machine.store.live_bytes(),
            handoff_bytes: self.local.handoffs.bytes(),
            memory: self.local.memory,
            health: self.local.health(),
            repaired_at: machine.damage.repaired_at(),
            reading: machine.versions.in_use(),
            receiver: ReceiverStatus { is_up, is_removed: machine.is_removed(to), applied: self.local.progress.of(to) },
        }
    }

    /// Takes in what another node says about this one.
    pub(crate) fn receive_ping(&self, ping: &Ping) -> PeerResult<()> {
        ping.check_adjacent()?;
        self.is_told_removed.fetch_or(ping.receiver.is_removed, Relaxed);
        // It has seen this node apply entries that the log no longer has, so this node was rolled back.
        if ping.receiver.applied > self.local.last_logged() {
            self.local.fence.close();
        }
        Ok(())
    }

    /// Closes the links to the nodes that have left.
    pub(crate) fn prune(&self) {
        let is_removed = |link: &Arc<PeerLink>| self.local.machine.is_removed(link.node);
        for link in self.others().into_iter().filter(is_removed) {
            self.links.write().remove(&link.node);
            link.closed.cancel();
        }
    }

    /// Connects to a node, and again after each failure, until the link is closed.
    async fn keep_open(&self, link: &PeerLink) {
        let reconnect = async {
            loop {
                let Disconnection { cause, pause } = self.connect(link).await;
                link.mark_down(cause);
                link.wait_to_redial(pause).await;
            }
        };
        link.closed.run_until_cancelled(reconnect).await;
        link.mark_closed();
    }

    /// The other side refuses a connection unless it is this very node of this very cluster.
    fn headers(&self, link: &PeerLink) -> Vec<(&'static str, String)> {
        vec![
            (CLUSTER_HEADER, self.cluster_name.clone()),
            (NODE_HEADER, link.node.to_string()),
            ("user-agent", format!("tropism node {}", self.local.id)),
        ]
    }

    /// Opens a connection for direct calls.
    pub(super) async fn dial_direct(&self, link: &PeerLink) -> PeerResult<BlockingStream> {
        let mut headers = self.headers(link);
        headers.push((DIRECT_HEADER, "true".into()));
        let stream = self.dialer.upgraded(&link.url(), PEER_PROTOCOL, &headers).await;
        BlockingStream::detach(stream.map_err(PeerError::unavailable)?).map_err(PeerError::unavailable)
    }

    /// Opens both connections, and runs them until either ends.
    async fn connect(&self, link: &PeerLink) -> Disconnection {
        let url = link.url();
        let headers = self.headers(link);
        let dial = || self.dialer.upgraded(&url, PEER_PROTOCOL, &headers);
        let (control, data) = match timeout(FAILURE_TIMEOUT, try_join(dial(), dial())).await {
            Ok(Ok(streams)) => streams,
            Ok(Err(error)) => {
                let is_refusal = [ErrorKind::Unauthorized, ErrorKind::Forbidden].contains(&error.kind());
                let pause = if is_refusal { REDIAL_AFTER_REFUSAL } else { REDIAL_INTERVAL };
                return Disconnection { cause: error.to_string(), pause };
            }
            Err(_) => {
                return Disconnection { cause: format!("no answer in {FAILURE_TIMEOUT:?}"), pause: REDIAL_INTERVAL };
            }
        };
        let mut config = tarpc::client::Config::default();
        // A ping must not wait for other calls to end.
        config.max_in_flight_requests = usize::MAX;
        let control = PeerClient::new(config.clone(), transport(control));
        let data = PeerClient::new(config, transport(data));
        let cause = tokio::select! {
            cause = self.ping_until_failure(link, control.client, data.client) => cause,
            _ = control.dispatch => "it closed the connection".into(),
            _ = data.dispatch => "it closed the connection".into(),
        };
        Disconnection { cause, pause: REDIAL_INTERVAL }
    }

    /// Returns why the node failed to answer.
    async fn ping_until_failure(&self, link: &PeerLink, control: PeerClient, data: PeerClient) -> String {
        let mut expected = self.local.machine.index();
        loop {
            let ping = self.ping_for(link.node);
            let applied = ping.applied;
            let sent = Instant::now();
            let answer = match timeout(FAILURE_TIMEOUT, control.ping(context(), ping)).await {
                Ok(Ok(Ok(answer))) => answer,
                Ok(Ok(Err(refusal))) => return refusal.to_string(),
                Ok(Err(error)) => return error.to_string(),
                Err(_) => return format!("no answer in {FAILURE_TIMEOUT:?}"),
            };
            if let Err(error) = self.receive_ping(&answer) {
                return error.to_string();
            }
            self.local.progress.record(link.node, answer.applied);
            link.record_ping(answer, expected, sent.elapsed());
            // By the next ping, the node should have applied what this one had at this ping.
            expected = applied;
            // Calls go out only after the first answer, which shows whether this node was rolled back.
            if !link.is_connected() {
                link.mark_up(control.clone(), data.clone());
            }
            sleep(PING_INTERVAL).await;
        }
    }
}
