//! The connections to one other node, and what is known of that node's health.
//!
//! There are two, so that no large message holds up a heartbeat. The *control* connection carries pings, Raft and the
//! turns to write. The *data* connection carries everything else.

use std::time::{Duration, Instant};

use futures::future::try_join;
use parking_lot::Mutex;
use tarpc::client::RpcError;
use tarpc::context::Context;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tropism_client::ErrorKind;
use tropism_client::rpc::{context, transport};
use tropism_storage::Version;

use crate::NodeId;
use crate::health::{Condition, Health};
use crate::links::Links;
use crate::wire::{CLUSTER_HEADER, Fault, NODE_HEADER, PEER_PROTOCOL, PeerClient, Ping, Reply};

pub(crate) const PING_EVERY: Duration = Duration::from_millis(250);
/// A node that takes longer to answer a ping, or to connect, is down. Every call to it then fails.
pub(crate) const SILENCE: Duration = Duration::from_secs(2);
/// How soon a node that is down is called again. One that has lost its folder learns of its cluster this way.
pub(crate) const REDIAL: Duration = Duration::from_millis(100);
/// A wrong secret is not mended as soon.
const AFTER_REFUSAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) enum Connection {
    Opening,
    Up { control: PeerClient, data: PeerClient },
    Down(String),
}

pub(crate) struct Link {
    pub node: NodeId,
    address: Mutex<Address>,
    connection: watch::Sender<Connection>,
    heard: Mutex<Heard>,
    wake: Notify,
    pub closed: CancellationToken,
}

struct Address {
    /// Where the node is called.
    url: String,
    /// Where the membership last had it.
    listed: String,
}

#[derive(Default)]
struct Heard {
    /// The node's last answer to a ping.
    pong: Ping,
    /// Since when it has been other than sound without a break.
    unsound_since: Option<Instant>,
}

impl Link {
    pub(crate) fn new(node: NodeId, url: &str, connection: Connection, closed: CancellationToken) -> Self {
        Self {
            node,
            address: Mutex::new(Address { url: url.to_owned(), listed: url.to_owned() }),
            connection: watch::Sender::new(connection),
            heard: Mutex::default(),
            wake: Notify::new(),
            closed,
        }
    }

    /// Calls on the data connection. It fails as soon as the node is found to be down.
    pub(crate) async fn call<T>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<Reply<T>, RpcError>,
    ) -> Reply<T> {
        match self.call_on(false, call).await {
            // The node's next answer to a ping says so too, but the next try must avoid it now.
            Err(Fault::Damaged(cause)) => {
                self.demote(Health::new(Condition::Checking, &cause));
                Err(Fault::Unavailable(format!("node {}: {cause}", self.node)))
            }
            outcome => outcome,
        }
    }

    /// As [`Self::call`], for a small message that must not wait for large ones.
    pub(crate) async fn call_control<T>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<Reply<T>, RpcError>,
    ) -> Reply<T> {
        self.call_on(true, call).await
    }

    async fn call_on<T>(
        &self,
        is_control: bool,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<Reply<T>, RpcError>,
    ) -> Reply<T> {
        let mut connection = self.connection.subscribe();
        let state = connection.wait_for(|state| !matches!(state, Connection::Opening)).await.map(|state| state.clone());
        let Ok(Connection::Up { control, data }) = state else { return Err(self.fault()) };
        tokio::select! {
            biased;
            outcome = call(if is_control { control } else { data }, context()) => match outcome {
                Ok(reply) => reply,
                // The node has answered, so the connection is good.
                Err(RpcError::Server(error)) => Err(Fault::Failed(error.detail)),
                Err(error) => {
                    // Nothing is known against a connection that has been opened since.
                    if !connection.has_changed().unwrap_or(true) {
                        self.fail(error.to_string());
                    }
                    Err(self.fault())
                }
            },
            _ = connection.changed() => Err(self.fault()),
        }
    }

    fn fail(&self, cause: String) {
        self.heard.lock().unsound_since.get_or_insert_with(Instant::now);
        if let Connection::Up { .. } = self.connection.send_replace(Connection::Down(cause.clone())) {
            tracing::warn!("node {} at {} is down: {cause}", self.node, self.url());
        }
    }

    /// Ranks the node no higher than `health` until its next answer to a ping.
    pub(crate) fn demote(&self, health: Health) {
        let known = &mut self.heard.lock().pong.health;
        if health.condition > known.condition {
            *known = health;
        }
    }

    pub(crate) fn fault(&self) -> Fault {
        let cause = match &*self.connection.borrow() {
            Connection::Down(cause) => cause.clone(),
            _ => "the connection broke".into(),
        };
        Fault::Unavailable(format!("node {} at {} is down ({cause})", self.node, self.url()))
    }

    /// Whether it has answered its last ping.
    pub(crate) fn is_connected(&self) -> bool {
        matches!(*self.connection.borrow(), Connection::Up { .. })
    }

    /// A node that has not been tried yet is taken to be sound.
    pub(crate) fn health(&self) -> Health {
        let connection = self.connection.borrow().clone();
        match connection {
            Connection::Down(cause) => Health::new(Condition::Down, cause),
            _ => self.heard.lock().pong.health.clone(),
        }
    }

    pub(crate) fn condition(&self) -> Condition {
        let is_down = matches!(*self.connection.borrow(), Connection::Down(_));
        if is_down { Condition::Down } else { self.heard.lock().pong.health.condition }
    }

    /// How long it has been other than sound.
    pub(crate) fn unsound_for(&self) -> Duration {
        self.heard.lock().unsound_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Its `memory` setting, once it has answered a ping.
    pub(crate) fn memory(&self) -> Option<u64> {
        Some(self.heard.lock().pong.memory).filter(|memory| *memory > 0)
    }

    pub(crate) fn repaired_at(&self) -> Version {
        self.heard.lock().pong.repaired_at
    }

    pub(crate) fn last_pong(&self) -> Ping {
        self.heard.lock().pong.clone()
    }

    pub(crate) fn url(&self) -> String {
        self.address.lock().url.clone()
    }

    /// The node has shown that it is at `url`, so there is no need to wait before connecting.
    pub(crate) fn found_at(&self, url: &str) -> Reply<()> {
        let known = self.url();
        if known != url && self.is_connected() {
            // Two processes with copies of one folder must never both vote.
            return Err(Fault::Refused(format!("node {} is running at {known} already", self.node)));
        }
        self.address.lock().url = url.to_owned();
        self.wake.notify_waiters();
        Ok(())
    }

    /// Follows a change of the node's address in the membership.
    pub(crate) fn list_at(&self, url: &str) {
        let listed = std::mem::replace(&mut self.address.lock().listed, url.to_owned());
        if listed != url {
            // A node that answers where it is called is there, whatever the membership says.
            let _ = self.found_at(url);
        }
    }

    /// Runs until the link is closed.
    pub(crate) async fn keep_open(&self, links: &Links) {
        let reconnect = async {
            loop {
                let (cause, pause) = self.connect(links).await;
                self.fail(cause);
                let _ = timeout(pause, self.wake.notified()).await;
            }
        };
        self.closed.run_until_cancelled(reconnect).await;
        self.connection.send_replace(Connection::Down("this node has closed the connection".into()));
    }

    /// Returns why the connections ended, and how long to wait before the next try.
    async fn connect(&self, links: &Links) -> (String, Duration) {
        let url = self.url();
        let headers = [
            (CLUSTER_HEADER, links.cluster.clone()),
            (NODE_HEADER, self.node.to_string()),
            ("user-agent", format!("tropism node {}", links.own)),
        ];
        let dial = || links.dialer.upgraded(&url, PEER_PROTOCOL, &headers);
        let (control, data) = match timeout(SILENCE, try_join(dial(), dial())).await {
            Ok(Ok(streams)) => streams,
            Ok(Err(error)) if [ErrorKind::Unauthorized, ErrorKind::Forbidden].contains(&error.kind()) => {
                return (error.to_string(), AFTER_REFUSAL);
            }
            Ok(Err(error)) => return (error.to_string(), REDIAL),
            Err(_) => return (format!("no answer in {SILENCE:?}"), REDIAL),
        };
        let mut config = tarpc::client::Config::default();
        // A ping must not wait for other calls to end.
        config.max_in_flight_requests = usize::MAX;
        let control = PeerClient::new(config.clone(), transport(control));
        let data = PeerClient::new(config, transport(data));
        let cause = tokio::select! {
            cause = self.watch(control.client, data.client, links) => cause,
            _ = control.dispatch => "it closed the connection".into(),
            _ = data.dispatch => "it closed the connection".into(),
        };
        (cause, REDIAL)
    }

    /// Pings until the node fails to answer, and returns why.
    async fn watch(&self, control: PeerClient, data: PeerClient, links: &Links) -> String {
        let mut expected = links.local.replica.index();
        loop {
            let ping = links.ping(self.node);
            let applied = ping.applied;
            let answer = match timeout(SILENCE, control.ping(context(), ping)).await {
                Ok(Ok(answer)) => answer,
                Ok(Err(error)) => return error.to_string(),
                Err(_) => return format!("no answer in {SILENCE:?}"),
            };
            match answer.and_then(|pong| links.take_ping(&pong).map(|()| pong)) {
                Ok(pong) => {
                    links.local.progress.note(self.node, pong.applied);
                    self.take_pong(pong, expected);
                }
                Err(fault) => return fault.to_string(),
            }
            expected = applied;
            if !self.is_connected() {
                tracing::info!("node {} at {} is up", self.node, self.url());
                self.connection.send_replace(Connection::Up { control: control.clone(), data: data.clone() });
            }
            sleep(PING_EVERY).await;
        }
    }

    /// A node lags if it has not applied `expected`, which this one had at the ping before.
    fn take_pong(&self, mut pong: Ping, expected: u64) {
        if pong.health.condition == Condition::Sound && pong.applied < expected {
            pong.health = Health::new(Condition::Lagging, "it is catching up with the log");
        }
        let mut heard = self.heard.lock();
        heard.unsound_since = match pong.health.condition {
            Condition::Sound => None,
            _ => heard.unsound_since.or_else(|| Some(Instant::now())),
        };
        heard.pong = pong;
    }
}
