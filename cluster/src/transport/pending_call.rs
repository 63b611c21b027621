//! Lets a thread that may block, such as a query's, wait for an asynchronous call.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tropism_query::Cancellation;

use crate::error::{PeerError, PeerResult};

/// How often a waiting thread looks whether it has been cancelled.
const CANCELLATION_INTERVAL: Duration = Duration::from_millis(20);

/// A call that is under way. Dropping it cancels the call.
pub(crate) struct PendingCall<T> {
    reply: mpsc::Receiver<PeerResult<T>>,
    task: AbortHandle,
}

impl<T: Send + 'static> PendingCall<T> {
    pub(crate) fn spawn(runtime: &Handle, call: impl Future<Output = PeerResult<T>> + Send + 'static) -> Self {
        let (sender, reply) = mpsc::sync_channel(1);
        let task = runtime.spawn(async move { _ = sender.send(call.await) });
        Self { reply, task: task.abort_handle() }
    }

    /// Blocks until the reply is there, or `cancellation` says to stop.
    pub(crate) fn wait(self, cancellation: &Cancellation) -> PeerResult<T> {
        loop {
            match self.reply.recv_timeout(CANCELLATION_INTERVAL) {
                Ok(reply) => return reply,
                Err(RecvTimeoutError::Timeout) => cancellation.check()?,
                // The runtime has dropped the task.
                Err(RecvTimeoutError::Disconnected) => return Err(PeerError::unavailable("this node is stopping")),
            }
        }
    }
}

impl<T> Drop for PendingCall<T> {
    fn drop(&mut self) {
        self.task.abort();
    }
}
