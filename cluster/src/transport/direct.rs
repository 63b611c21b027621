//! Direct calls: those that a small query makes from its own thread, on connections that it has to itself.
//!
//! A call over a [`super::link`] goes from thread to thread six times, and each of those takes about as long as a small
//! task does. In a direct call the query's thread writes the request and reads the reply, and the thread that reads the
//! request on the other node does the work. The connections are kept for the next query.
//!
//! Replies come in the order of the requests, and each is whole. There is no flow control and no cancellation, because
//! the other node gives a task up as soon as it proves large. Any failure sends the query down the usual path.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tropism_query::Cancellation;

use crate::error::{PeerError, PeerResult};
use crate::node_id::NodeId;
use crate::transport::direct_connection::DirectConnection;
use crate::transport::link::LinkState;
use crate::transport::links::PeerLinks;
use crate::transport::messages::{DirectAnswer, DirectReply, DirectRequest};
use crate::transport::pending_call::PendingCall;

/// So many queries can make direct calls at once. Each has up to one connection to each node.
const MAX_CALLERS: usize = 32;
const DIAL_TIMEOUT: Duration = Duration::from_millis(100);

/// The calls on one connection. They are numbered in the order in which they are sent.
struct CallQueue {
    connection: DirectConnection,
    /// It changes when the node goes down, which ends the use of this connection.
    link_state: watch::Receiver<LinkState>,
    sent: u64,
    received: u64,
    /// The current query's first call. The replies to earlier ones were abandoned.
    first_call: u64,
    /// The answers that were read on the way to a later one.
    early: BTreeMap<u64, PeerResult<DirectAnswer>>,
    /// The last entry in the node's log when it took the current query's first call.
    log_end: Option<u64>,
}

type CallQueues = BTreeMap<NodeId, CallQueue>;

/// The connections that no query is using.
pub(crate) struct DirectPool {
    links: Arc<PeerLinks>,
    /// The last are those that were used last, and are taken first.
    idle: Mutex<Vec<CallQueues>>,
    callers: Arc<Semaphore>,
}

impl DirectPool {
    pub(crate) fn new(links: &Arc<PeerLinks>) -> Self {
        Self { links: Arc::clone(links), idle: Mutex::default(), callers: Arc::new(Semaphore::new(MAX_CALLERS)) }
    }

    /// `None` if too many queries have one, or if this thread may never block.
    pub(crate) fn caller(self: &Arc<Self>) -> Option<DirectCaller> {
        let can_block = Handle::current().runtime_flavor() == RuntimeFlavor::MultiThread;
        let permit = Arc::clone(&self.callers).try_acquire_owned().ok().filter(|_| can_block)?;
        let mut queues = self.idle.lock().pop().unwrap_or_default();
        queues.retain(|_, queue| {
            queue.first_call = queue.sent;
            queue.early.clear();
            queue.log_end = None;
            queue.link_state.has_changed().is_ok_and(|has_changed| !has_changed)
        });
        Some(DirectCaller { pool: Arc::clone(self), queues: Mutex::new(Some(queues)), _permit: permit })
    }

    fn connect(&self, node: NodeId) -> PeerResult<CallQueue> {
        let links = Arc::clone(&self.links);
        let link = links.get(node)?;
        let link_state = link.watch_if_direct().ok_or_else(|| failed(format_args!("node {node} takes none")))?;
        let dial = PendingCall::spawn(&self.links.runtime, async move { links.dial_direct(&link).await });
        let stream = tokio::task::block_in_place(|| dial.wait(&Cancellation::after(DIAL_TIMEOUT))).map_err(failed)?;
        let mut connection = DirectConnection::new(stream).map_err(failed)?;
        // The link's last ping may have gone to an earlier process at this address. The reply to this one is skipped.
        connection.send(&DirectRequest::Ping(Box::new(self.links.ping_for(node)))).map_err(failed)?;
        Ok(CallQueue {
            connection,
            link_state,
            sent: 1,
            received: 0,
            first_call: 1,
            early: BTreeMap::new(),
            log_end: None,
        })
    }
}

/// One query's direct calls.
pub(crate) struct DirectCaller {
    pool: Arc<DirectPool>,
    /// `None` once a connection has failed. The numbers of the calls would mean nothing on a new one.
    queues: Mutex<Option<CallQueues>>,
    _permit: OwnedSemaphorePermit,
}

/// A request that has been sent.
#[derive(Clone, Copy)]
pub(crate) struct DirectCall {
    node: NodeId,
    number: u64,
}

fn failed(cause: impl std::fmt::Display) -> PeerError {
    PeerError::Unavailable(format!("a direct call failed: {cause}"))
}

impl DirectCaller {
    /// Sends a request, and does not wait for its reply.
    pub(crate) fn send(&self, node: NodeId, request: &DirectRequest) -> PeerResult<DirectCall> {
        let mut queues = self.queues.lock();
        let queue = match queues.as_mut().ok_or_else(|| failed("so did an earlier one"))?.entry(node) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(place) => place.insert(self.pool.connect(node)?),
        };
        let call = DirectCall { node, number: queue.sent };
        queue.sent += 1;
        queue.connection.send(request).map_err(failed).inspect_err(|_| *queues = None)?;
        Ok(call)
    }

    /// Waits for the answer to a call.
    pub(crate) fn wait(&self, DirectCall { node, number }: DirectCall) -> PeerResult<DirectAnswer> {
        let mut queues = self.queues.lock();
        let queue = queues.as_mut().and_then(|queues| queues.get_mut(&node));
        let queue = queue.ok_or_else(|| failed("so did an earlier one"))?;
        let is_alone = self.pool.callers.available_permits() + 1 == MAX_CALLERS;
        queue.receive_until(number, is_alone).map_err(failed).inspect_err(|_| *queues = None)?
    }

    /// The last entry that a node had logged at some time after this caller was made, if a reply has told.
    pub(crate) fn log_end(&self, node: NodeId) -> Option<u64> {
        self.queues.lock().as_ref()?.get(&node)?.log_end
    }
}

impl CallQueue {
    /// The outer error is the connection's, and the inner one the call's.
    fn receive_until(&mut self, number: u64, is_alone: bool) -> std::io::Result<PeerResult<DirectAnswer>> {
        if let Some(answer) = self.early.remove(&number) {
            return Ok(answer);
        }
        loop {
            let DirectReply { last_logged, answer } = self.connection.receive(is_alone)?;
            let answered = self.received;
            self.received += 1;
            // A reply to an earlier query tells of the log before this one began, and so confirms nothing.
            if answered < self.first_call {
                continue;
            }
            self.log_end = self.log_end.or(last_logged);
            if answered == number {
                return Ok(answer);
            }
            self.early.insert(answered, answer);
        }
    }
}

impl Drop for DirectCaller {
    fn drop(&mut self) {
        self.pool.idle.lock().extend(self.queues.get_mut().take());
    }
}
