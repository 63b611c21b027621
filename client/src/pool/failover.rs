//! Picks the node for a call, and decides whether a failed call is sent again.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tarpc::client::RpcError;
use tokio::time::{Instant, sleep};

use super::connection::NodeConnection;
use super::deadline::CallDeadline;
use super::identity::StoreIdentity;
use super::node::PooledNode;
use crate::error::{Error, ErrorKind};
use crate::rpc::{Greeting, ServiceClient, from_rpc_error};

/// The pause after every node has failed once.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Where a call goes, and whether it may be sent twice.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CallPolicy {
    /// It goes to the nodes in turn, and may be repeated.
    Read,
    /// It goes to the nodes in turn, and has a key by which a cluster knows a repeat.
    Write,
    /// It goes to the first node that is up, and may be repeated.
    Inspect,
    /// It goes to the first node that is up, once.
    Steer,
}

pub(crate) struct NodePool {
    pub nodes: Vec<Arc<PooledNode>>,
    /// The timeout of a query or an update that has none of its own.
    pub timeout: Option<Duration>,
    /// For how long after its first failure a call goes on trying.
    retry_for: Duration,
    identity: StoreIdentity,
    /// Counts the calls that go round robin.
    next_node: AtomicUsize,
}

/// A call's answer, and the connection that it came on.
pub(crate) struct Answered<T> {
    pub answer: T,
    pub connection: Arc<NodeConnection>,
}

/// An attempt at a write that may have taken effect.
struct InDoubtWrite {
    error: Error,
    /// What its node had said of itself.
    greeting: Greeting,
}

enum AttemptFailure {
    /// The error's kind tells whether another node is worth trying.
    Failed(Error),
    /// Another attempt could apply a change twice.
    MustNotRepeat(Error),
}

/// Whether a node would know a write that was sent when another greeted with `before`.
fn would_deduplicate(now: &Greeting, before: &Greeting) -> bool {
    // A greeting is a second or so old, which the other half leaves room for.
    now.cluster.is_some()
        && now.cluster == before.cluster
        && now.version.saturating_sub(before.version) < now.remembered / 2
}

fn as_in_doubt(cause: &Error) -> Error {
    match cause.kind() {
        ErrorKind::InDoubt => cause.clone(),
        _ => Error::new(ErrorKind::InDoubt, format!("{cause}; the change may or may not have been made")),
    }
}

impl NodePool {
    pub(crate) fn new(
        nodes: Vec<Arc<PooledNode>>,
        identity: StoreIdentity,
        timeout: Option<Duration>,
        retry_for: Duration,
    ) -> Self {
        Self { nodes, timeout, retry_for, identity, next_node: 0.into() }
    }

    /// The nodes in the order to try them in. Those that are down come last, in case they are back.
    fn candidates(&self, policy: CallPolicy) -> Vec<&Arc<PooledNode>> {
        let (mut up, down): (Vec<_>, Vec<_>) = self.nodes.iter().partition(|node| !node.is_down());
        if matches!(policy, CallPolicy::Read | CallPolicy::Write) {
            let first = self.next_node.fetch_add(1, Relaxed) % up.len().max(1);
            up.rotate_left(first);
        }
        [up, down].concat()
    }

    /// Tries the nodes, round after round, until one answers or no attempt can help.
    pub(crate) async fn call<T, F>(
        &self,
        policy: CallPolicy,
        deadline: CallDeadline,
        send: impl Fn(ServiceClient) -> F,
    ) -> Result<Answered<T>, Error>
    where
        F: Future<Output = Result<Result<T, Error>, RpcError>>,
    {
        let mut in_doubt = None;
        let mut first_failure = None;
        let last_error = 'rounds: loop {
            let mut error = Error::new(ErrorKind::Invalid, "the client has no node");
            for node in self.candidates(policy) {
                error = match self.attempt(node, policy, deadline, &send, &mut in_doubt).await {
                    Ok(answered) => return Ok(answered),
                    Err(AttemptFailure::MustNotRepeat(error)) => return Err(error),
                    Err(AttemptFailure::Failed(error)) => error,
                };
                let is_transient =
                    matches!(error.kind(), ErrorKind::Connection | ErrorKind::Unavailable | ErrorKind::InDoubt);
                // A node in this process has no other to stand in for it.
                if !is_transient || node.url.is_none() {
                    break 'rounds error;
                }
                node.mark_down();
                first_failure.get_or_insert_with(Instant::now);
            }
            let has_tried_enough = first_failure.is_none_or(|at| at.elapsed() >= self.retry_for);
            if has_tried_enough || deadline.remaining().is_some_and(|left| left <= RETRY_PAUSE) {
                break error;
            }
            sleep(RETRY_PAUSE).await;
        };
        // A later error would promise that nothing was changed, which is not known once an attempt is in doubt.
        Err(in_doubt.map_or(last_error, |write| write.error))
    }

    /// Sends a call to one node. `in_doubt` keeps the first attempt that may have taken effect.
    async fn attempt<T, F>(
        &self,
        node: &PooledNode,
        policy: CallPolicy,
        deadline: CallDeadline,
        send: &impl Fn(ServiceClient) -> F,
        in_doubt: &mut Option<InDoubtWrite>,
    ) -> Result<Answered<T>, AttemptFailure>
    where
        F: Future<Output = Result<Result<T, Error>, RpcError>>,
    {
        let connection = deadline.limit(node.connection()).await.map_err(AttemptFailure::Failed)?;
        let greeting = connection.greeting.lock().clone();
        if let Some(url) = &node.url {
            self.identity.check(url, &greeting).map_err(AttemptFailure::Failed)?;
        }
        node.rotate_connections();
        if let Some(earlier) = in_doubt
            && !would_deduplicate(&greeting, &earlier.greeting)
        {
            return Err(AttemptFailure::MustNotRepeat(earlier.error.clone()));
        }

        let sent = async { send(connection.service.clone()).await.map_err(from_rpc_error) };
        let mut is_answer_lost = false;
        let error = match deadline.limit(sent).await {
            Ok(Ok(answer)) => return Ok(Answered { answer, connection }),
            Ok(Err(error)) => error,
            Err(error) => {
                // Any other kind is a refusal, which comes before the call has had an effect.
                is_answer_lost = matches!(error.kind(), ErrorKind::Connection | ErrorKind::Timeout);
                error
            }
        };
        let is_change = matches!(policy, CallPolicy::Write | CallPolicy::Steer);
        if is_change && (is_answer_lost || error.kind() == ErrorKind::InDoubt) {
            // Only a write has a key, and only a cluster is relied on to know it again.
            if policy == CallPolicy::Steer || greeting.cluster.is_none() {
                return Err(AttemptFailure::MustNotRepeat(as_in_doubt(&error)));
            }
            in_doubt.get_or_insert(InDoubtWrite { error: as_in_doubt(&error), greeting });
        }
        Err(AttemptFailure::Failed(error))
    }
}
