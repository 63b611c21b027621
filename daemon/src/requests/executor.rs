//! Runs requests on blocking threads, and ends them when the node closes.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tropism_client::{Error, ErrorKind};
use tropism_query::{CancelOnDrop, Cancellation};

use super::admission::ConcurrencyLimit;
use super::running::RunningRequests;
use super::stream::{self, ChunkWriter, ResultStream};
use crate::errors::crashed;

pub(crate) struct RequestExecutor {
    /// Reads and writes have a limit each, so that a queue of writes behind a load stops no query.
    pub reads: ConcurrencyLimit,
    pub writes: ConcurrencyLimit,
    pub running: Arc<RunningRequests>,
    client_timeout: Duration,
    /// Turns true when the node starts to close.
    closing: watch::Sender<bool>,
}

impl RequestExecutor {
    pub(crate) fn new(max_requests: usize, slow_after: Option<Duration>, client_timeout: Duration) -> Self {
        Self {
            reads: ConcurrencyLimit::new(max_requests, "queries"),
            writes: ConcurrencyLimit::new(max_requests, "writes"),
            running: RunningRequests::new(slow_after),
            client_timeout,
            closing: watch::Sender::new(false),
        }
    }

    /// Runs `work` on a thread that may block. If the caller stops waiting, `cancellation` is cancelled.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        cancellation: Cancellation,
        work: impl FnOnce() -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let _cancel = CancelOnDrop(cancellation);
        let outcome = tokio::task::spawn_blocking(work).await.map_err(|_| crashed())?;
        outcome.map_err(|error| self.blame_closing(error))
    }

    /// Runs `write` on a thread that may block, and waits for the first bytes of its result or for its failure.
    pub(crate) async fn stream(
        &self,
        cancellation: Cancellation,
        write: impl FnOnce(&mut ChunkWriter) -> Result<(), Error> + Send + 'static,
    ) -> Result<ResultStream, Error> {
        stream::spawn(cancellation, self.client_timeout, write).await.map_err(|error| self.blame_closing(error))
    }

    /// A request that was cancelled because the node closes is one to send elsewhere, unlike one that was killed.
    fn blame_closing(&self, error: Error) -> Error {
        if error.kind() == ErrorKind::Cancelled && *self.closing.borrow() {
            return Error::new(ErrorKind::Unavailable, "the node is stopping");
        }
        error
    }

    /// Cancels every running request.
    pub(crate) fn close(&self) {
        // This comes first, so that the requests find the reason for their cancellation.
        self.closing.send_replace(true);
        self.running.kill_all();
    }

    /// Completes when the node starts to close.
    pub(crate) fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut closing = self.closing.subscribe();
        async move { _ = closing.wait_for(|closing| *closing).await }
    }
}
