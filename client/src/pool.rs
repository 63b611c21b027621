//! Picks the node for a call, and decides whether a failed call is sent again.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tarpc::client::RpcError;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use crate::connection::Connection;
use crate::error::broken;
use crate::identity::StoreIdentity;
use crate::rpc::{Dialer, Greeting, ServiceClient, context};
use crate::{Error, ErrorKind};

const PAUSE: Duration = Duration::from_millis(100);
const PROBE_EVERY: Duration = Duration::from_secs(1);
/// The node has the same deadline, and its own account of a timeout is the more exact.
const GRACE: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Call {
    /// It goes to the nodes in turn, and may be repeated.
    Read,
    /// It goes to the nodes in turn, and has a key by which a cluster knows a repeat.
    Write,
    /// It goes to the first node that is up, and may be repeated.
    Inspect,
    /// It goes to the first node that is up, once.
    Steer,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Deadline(Option<(Instant, Duration)>);

impl Deadline {
    pub(crate) fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Some((Instant::now().checked_add(timeout.checked_add(GRACE)?)?, timeout))))
    }

    /// What the node is told, rounded up so that its message shows the timeout as the caller gave it.
    pub(crate) fn remaining(self) -> Option<Duration> {
        let (at, _) = self.0?;
        let left = at.saturating_duration_since(Instant::now()).saturating_sub(GRACE);
        Some(Duration::from_millis(u64::try_from(left.as_millis() + 1).unwrap_or(u64::MAX)))
    }

    pub(crate) async fn limit<T>(self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let Some((at, timeout)) = self.0 else { return work.await };
        let late = |_| Error::new(ErrorKind::Timeout, format!("no answer came within the timeout of {timeout:?}"));
        timeout_at(at, work).await.map_err(late)?
    }
}

pub(crate) struct Pool {
    pub nodes: Vec<Arc<Node>>,
    pub turn: AtomicUsize,
    pub timeout: Option<Duration>,
    pub patience: Duration,
    pub identity: StoreIdentity,
}

pub(crate) struct Node {
    /// `None` for a node in this process.
    pub url: Option<String>,
    dialer: Dialer,
    connections: Vec<Mutex<Option<Arc<Connection>>>>,
    turn: AtomicUsize,
    /// While this is set, calls prefer the other nodes, and a task asks this one whether it is ready.
    is_down: AtomicBool,
}

impl Node {
    pub(crate) fn remote(url: String, dialer: Dialer, connections: usize) -> Arc<Self> {
        let connections = std::iter::repeat_with(Mutex::default).take(connections).collect();
        Arc::new(Self { url: Some(url), dialer, connections, turn: 0.into(), is_down: false.into() })
    }

    pub(crate) fn local(service: ServiceClient) -> Arc<Self> {
        let connections = vec![Mutex::new(Some(Arc::new(Connection::over(service))))];
        Arc::new(Self { url: None, dialer: Dialer::default(), connections, turn: 0.into(), is_down: false.into() })
    }

    pub(crate) async fn connection(&self) -> Result<Arc<Connection>, Error> {
        let lost =
            || Error::new(ErrorKind::Connection, format!("cannot reach {}", self.url.as_deref().unwrap_or("the node")));
        let was_down = self.is_down.load(Relaxed);
        let mut slot = self.connections[self.turn.load(Relaxed) % self.connections.len()].lock().await;
        match (slot.as_ref().filter(|connection| connection.is_open()), &self.url) {
            (Some(open), _) => Ok(Arc::clone(open)),
            // The call that this one waited for has just failed to connect.
            (None, Some(url)) if was_down || !self.is_down.load(Relaxed) => {
                Ok(Arc::clone(slot.insert(Arc::new(Connection::open(&self.dialer, url).await?))))
            }
            (None, _) => Err(lost()),
        }
    }

    pub(crate) fn shun(self: &Arc<Self>) {
        if !self.is_down.swap(true, Relaxed) {
            tokio::spawn(probe(Arc::downgrade(self)));
        }
    }
}

async fn probe(node: Weak<Node>) {
    loop {
        sleep(PROBE_EVERY).await;
        let Some(node) = node.upgrade() else { return };
        if let Ok(connection) = node.connection().await
            && let Ok(Ok(())) = connection.service.ready(context()).await
        {
            return node.is_down.store(false, Relaxed);
        }
    }
}

/// Whether a node would know a write that was sent when another greeted with `before`.
fn recalls(now: &Greeting, before: &Greeting) -> bool {
    // A greeting is a second or so old, which the other half leaves room for.
    now.cluster.is_some()
        && now.cluster == before.cluster
        && now.version.saturating_sub(before.version) < now.remembered / 2
}

fn in_doubt(cause: &Error) -> Error {
    match cause.kind() {
        ErrorKind::InDoubt => cause.clone(),
        _ => Error::new(ErrorKind::InDoubt, format!("{cause}; the change may or may not have been made")),
    }
}

impl Pool {
    /// The nodes in the order to try them in.
    fn candidates(&self, call: Call) -> Vec<&Arc<Node>> {
        let (mut up, down): (Vec<_>, Vec<_>) = self.nodes.iter().partition(|node| !node.is_down.load(Relaxed));
        if matches!(call, Call::Read | Call::Write) {
            let first = self.turn.fetch_add(1, Relaxed) % up.len().max(1);
            up.rotate_left(first);
        }
        [up, down].concat()
    }

    /// Returns the answer, and the connection that it came on.
    pub(crate) async fn call<T, F>(
        &self,
        call: Call,
        deadline: Deadline,
        send: impl Fn(ServiceClient) -> F,
    ) -> Result<(T, Arc<Connection>), Error>
    where
        F: Future<Output = Result<Result<T, Error>, RpcError>>,
    {
        // A try that may have taken effect, and what its node had said of itself.
        let mut doubt: Option<(Error, Greeting)> = None;
        let mut first_failure = None;
        loop {
            let mut last = Error::new(ErrorKind::Invalid, "the client has no node");
            for node in self.candidates(call) {
                let connected = deadline.limit(node.connection()).await.and_then(|connection| {
                    let greeting = connection.greeting.lock().clone();
                    node.url.iter().try_for_each(|url| self.identity.check(url, &greeting))?;
                    Ok((connection, greeting))
                });
                last = match connected {
                    Err(error) => error,
                    Ok((connection, greeting)) => {
                        node.turn.fetch_add(1, Relaxed);
                        if let Some((error, _)) = doubt.as_ref().filter(|(_, before)| !recalls(&greeting, before)) {
                            return Err(error.clone());
                        }
                        let sent = async { send(connection.service.clone()).await.map_err(broken) };
                        let (error, is_unanswered) = match deadline.limit(sent).await {
                            Ok(Ok(answer)) => return Ok((answer, connection)),
                            Ok(Err(error)) => (error, false),
                            Err(error) => (error, true),
                        };
                        let is_lost =
                            is_unanswered && matches!(error.kind(), ErrorKind::Connection | ErrorKind::Timeout);
                        if matches!(call, Call::Write | Call::Steer) && (is_lost || error.kind() == ErrorKind::InDoubt)
                        {
                            if call == Call::Steer || greeting.cluster.is_none() {
                                return Err(in_doubt(&error));
                            }
                            doubt.get_or_insert((in_doubt(&error), greeting));
                        }
                        error
                    }
                };
                let may_pass =
                    matches!(last.kind(), ErrorKind::Connection | ErrorKind::Unavailable | ErrorKind::InDoubt);
                if !may_pass || node.url.is_none() {
                    return Err(doubt.map_or(last, |(error, _)| error));
                }
                node.shun();
                first_failure.get_or_insert_with(Instant::now);
            }
            if first_failure.is_none_or(|at| at.elapsed() >= self.patience)
                || deadline.remaining().is_some_and(|left| left <= PAUSE)
            {
                return Err(doubt.map_or(last, |(error, _)| error));
            }
            sleep(PAUSE).await;
        }
    }
}
