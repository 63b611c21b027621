//! The connections to one other node, and what is known of that node's health.
//!
//! There are two, so that no large message holds up a heartbeat. The *control* connection carries pings, Raft and the
//! write lease. The *data* connection carries everything else.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tarpc::client::RpcError;
use tarpc::context::Context;
use tokio::sync::{Notify, watch};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tropism_client::rpc::context;
use tropism_storage::Version;

use crate::error::{PeerError, PeerResult};
use crate::health::{Condition, Health};
use crate::node_id::NodeId;
use crate::transport::messages::{DIRECT_REVISION, Ping};
use crate::transport::protocol::PeerClient;

/// A query has no time for direct calls to a node that is further away.
const MAX_DIRECT_ROUND_TRIP: Duration = Duration::from_millis(5);

/// Which of a link's two connections a call takes.
enum LinkChannel {
    Control,
    Data,
}

#[derive(Clone)]
pub(super) enum LinkState {
    /// The first try to connect has not ended. Calls wait for it.
    Opening,
    Up {
        control: PeerClient,
        data: PeerClient,
    },
    /// With the cause.
    Down(String),
}

/// This node's link to one node.
pub(crate) struct PeerLink {
    pub node: NodeId,
    address: Mutex<LinkAddress>,
    state: watch::Sender<LinkState>,
    heard: Mutex<LastHeard>,
    /// Ends the pause before the next try to connect.
    wake: Notify,
    /// Cancelled when the node has left the cluster, or this one stops.
    pub closed: CancellationToken,
}

struct LinkAddress {
    /// Where the node is called.
    url: String,
    /// Where the membership last had it.
    listed: String,
}

#[derive(Default)]
struct LastHeard {
    /// The node's last answer to a ping.
    ping: Ping,
    /// Since when it has been other than sound without a break.
    unsound_since: Option<Instant>,
    /// The shortest time that it has taken to answer a ping since it came up.
    round_trip: Option<Duration>,
}

impl PeerLink {
    pub(super) fn new(node: NodeId, url: &str, state: LinkState, closed: CancellationToken) -> Self {
        Self {
            node,
            address: Mutex::new(LinkAddress { url: url.to_owned(), listed: url.to_owned() }),
            state: watch::Sender::new(state),
            heard: Mutex::default(),
            wake: Notify::new(),
            closed,
        }
    }

    /// Calls on the data connection. It fails as soon as the node is found to be down.
    pub(crate) async fn call<T>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<PeerResult<T>, RpcError>,
    ) -> PeerResult<T> {
        match self.call_on(LinkChannel::Data, call).await {
            // The node's next answer to a ping says so too, but the next try must avoid it now.
            Err(PeerError::Damaged(cause)) => {
                self.demote(Health::new(Condition::Checking, &cause));
                Err(PeerError::Unavailable(format!("node {}: {cause}", self.node)))
            }
            outcome => outcome,
        }
    }

    /// As [`Self::call`], for a small message that must not wait for large ones.
    pub(crate) async fn call_control<T>(
        &self,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<PeerResult<T>, RpcError>,
    ) -> PeerResult<T> {
        self.call_on(LinkChannel::Control, call).await
    }

    async fn call_on<T>(
        &self,
        channel: LinkChannel,
        call: impl AsyncFnOnce(PeerClient, Context) -> Result<PeerResult<T>, RpcError>,
    ) -> PeerResult<T> {
        let mut state = self.state.subscribe();
        let current =
            state.wait_for(|current| !matches!(current, LinkState::Opening)).await.map(|current| current.clone());
        let Ok(LinkState::Up { control, data }) = current else { return Err(self.down_error()) };
        let client = match channel {
            LinkChannel::Control => control,
            LinkChannel::Data => data,
        };
        tokio::select! {
            biased;
            outcome = call(client, context()) => match outcome {
                Ok(reply) => reply,
                // The node has answered, so the connection is good.
                Err(RpcError::Server(error)) => Err(PeerError::Failed(error.detail)),
                Err(error) => {
                    // Nothing is known against a connection that has been opened since.
                    if !state.has_changed().unwrap_or(true) {
                        self.mark_down(error.to_string());
                    }
                    Err(self.down_error())
                }
            },
            // The pings have found the node down, so the answer may never come.
            _ = state.changed() => Err(self.down_error()),
        }
    }

    /// Lets calls use these connections.
    pub(super) fn mark_up(&self, control: PeerClient, data: PeerClient) {
        tracing::info!("node {} at {} is up", self.node, self.url());
        self.state.send_replace(LinkState::Up { control, data });
    }

    /// Fails every call from now on.
    pub(super) fn mark_closed(&self) {
        self.state.send_replace(LinkState::Down("this node has closed the connection".into()));
    }

    /// Fails the calls that are under way, and all others until the node is up again.
    pub(super) fn mark_down(&self, cause: String) {
        let mut heard = self.heard.lock();
        heard.unsound_since.get_or_insert_with(Instant::now);
        heard.round_trip = None;
        drop(heard);
        if let LinkState::Up { .. } = self.state.send_replace(LinkState::Down(cause.clone())) {
            tracing::warn!("node {} at {} is down: {cause}", self.node, self.url());
        }
    }

    /// Ranks the node no higher than `health` until its next answer to a ping.
    pub(crate) fn demote(&self, health: Health) {
        let known = &mut self.heard.lock().ping.health;
        if health.condition > known.condition {
            *known = health;
        }
    }

    /// The error of a call that could not reach the node.
    pub(crate) fn down_error(&self) -> PeerError {
        let cause = match &*self.state.borrow() {
            LinkState::Down(cause) => cause.clone(),
            _ => "the connection broke".into(),
        };
        PeerError::Unavailable(format!("node {} at {} is down ({cause})", self.node, self.url()))
    }

    /// Whether it has answered its last ping.
    pub(crate) fn is_connected(&self) -> bool {
        matches!(*self.state.borrow(), LinkState::Up { .. })
    }

    /// If the node is up and takes direct calls, something that changes when it goes down.
    pub(super) fn watch_if_direct(&self) -> Option<watch::Receiver<LinkState>> {
        let state = self.state.subscribe();
        let is_up = matches!(*state.borrow(), LinkState::Up { .. });
        let heard = self.heard.lock();
        let is_near = heard.round_trip.is_some_and(|time| time <= MAX_DIRECT_ROUND_TRIP);
        (is_up && is_near && heard.ping.revision >= DIRECT_REVISION).then_some(state)
    }

    /// A node that has not been tried yet is taken to be sound.
    pub(crate) fn health(&self) -> Health {
        if let LinkState::Down(cause) = &*self.state.borrow() {
            return Health::new(Condition::Down, cause);
        }
        self.heard.lock().ping.health.clone()
    }

    /// How long it has been other than sound.
    pub(crate) fn unsound_for(&self) -> Duration {
        self.heard.lock().unsound_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Its `memory` setting, once it has answered a ping.
    pub(crate) fn memory(&self) -> Option<u64> {
        Some(self.heard.lock().ping.memory).filter(|memory| *memory > 0)
    }

    pub(crate) fn repaired_at(&self) -> Version {
        self.heard.lock().ping.repaired_at
    }

    pub(crate) fn last_ping(&self) -> Ping {
        self.heard.lock().ping.clone()
    }

    pub(crate) fn url(&self) -> String {
        self.address.lock().url.clone()
    }

    /// The node has shown that it is at `url`, so there is no need to wait before connecting.
    pub(crate) fn found_at(&self, url: &str) -> PeerResult<()> {
        let known = self.url();
        if known != url && self.is_connected() {
            // Two processes with copies of one folder must never both vote.
            return Err(PeerError::Refused(format!("node {} is running at {known} already", self.node)));
        }
        self.address.lock().url = url.to_owned();
        self.wake.notify_waiters();
        Ok(())
    }

    /// Follows a change of the node's address in the membership.
    pub(crate) fn follow_membership(&self, url: &str) {
        let listed = std::mem::replace(&mut self.address.lock().listed, url.to_owned());
        if listed != url {
            // A node that answers where it is called is there, whatever the membership says.
            let _ = self.found_at(url);
        }
    }

    /// Waits for `pause`, or until the node shows that it is back.
    pub(super) async fn wait_to_redial(&self, pause: Duration) {
        let _ = timeout(pause, self.wake.notified()).await;
    }

    /// A node lags if it has not applied `expected`, which this one had at the ping before.
    pub(super) fn record_ping(&self, mut ping: Ping, expected: u64, round_trip: Duration) {
        if ping.health.condition == Condition::Sound && ping.applied < expected {
            ping.health = Health::new(Condition::Lagging, "it is catching up with the log");
        }
        let mut heard = self.heard.lock();
        heard.unsound_since = match ping.health.condition {
            Condition::Sound => None,
            _ => heard.unsound_since.or_else(|| Some(Instant::now())),
        };
        heard.round_trip = Some(heard.round_trip.map_or(round_trip, |shortest| shortest.min(round_trip)));
        heard.ping = ping;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link_after(revision: u32, round_trip: Duration) -> PeerLink {
        let (client_end, _) = tarpc::transport::channel::unbounded();
        let client = PeerClient::new(Default::default(), client_end).client;
        let link = PeerLink::new(7, "http://127.0.0.1:1", LinkState::Opening, CancellationToken::new());
        link.record_ping(Ping { revision, ..Ping::default() }, 0, round_trip);
        link.mark_up(client.clone(), client);
        link
    }

    #[test]
    fn direct_calls_go_only_to_a_near_node_that_knows_them_and_end_when_it_goes_down() {
        assert!(link_after(DIRECT_REVISION - 1, Duration::ZERO).watch_if_direct().is_none());
        assert!(link_after(DIRECT_REVISION, 2 * MAX_DIRECT_ROUND_TRIP).watch_if_direct().is_none());
        let link = link_after(DIRECT_REVISION, Duration::ZERO);
        let state = link.watch_if_direct().unwrap();
        link.mark_down("it has gone".into());
        assert!(state.has_changed().unwrap() && link.watch_if_direct().is_none());
    }
}
