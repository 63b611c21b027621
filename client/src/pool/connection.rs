//! One connection to a node, and the pings that tell a silent node from a slow query.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tarpc::client::RpcError;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::io::{InspectReader, InspectWriter};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::error::{Error, ErrorKind};
use crate::rpc::{self, Greeting, ServiceClient, context, from_rpc_error};
use crate::transport::dial::Dialer;

const PING_EVERY: Duration = Duration::from_secs(1);
/// A connection on which nothing moves for this long is closed, and its calls fail.
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);
/// Smaller writes, such as pings, vanish into the system's buffer whether or not the node is there.
const MIN_PROGRESS_WRITE: usize = 4 << 10;

pub(crate) struct NodeConnection {
    pub service: ServiceClient,
    /// What the node said of itself at the latest ping.
    pub greeting: Arc<Mutex<Greeting>>,
    closed: CancellationToken,
    _close: DropGuard,
}

impl NodeConnection {
    pub(crate) fn over(service: ServiceClient) -> Self {
        let closed = CancellationToken::new();
        Self { service, greeting: Arc::default(), _close: closed.clone().drop_guard(), closed }
    }

    pub(crate) async fn open(dialer: &Dialer, url: &str) -> Result<Self, Error> {
        let stream = dialer.upgraded(url, rpc::PROTOCOL, &[]).await?;
        // A ping may wait behind a large message, so any bytes that move count as a sign of life.
        let last_progress = Arc::new(Mutex::new(Instant::now()));
        let watch_progress = |min_bytes: usize| {
            let last_progress = Arc::clone(&last_progress);
            move |bytes: &[u8]| {
                if bytes.len() >= min_bytes {
                    *last_progress.lock() = Instant::now();
                }
            }
        };
        let stream =
            InspectWriter::new(InspectReader::new(stream, watch_progress(1)), watch_progress(MIN_PROGRESS_WRITE));
        let mut config = tarpc::client::Config::default();
        // A ping must not wait for other calls to end.
        config.max_in_flight_requests = usize::MAX;
        let client = ServiceClient::new(config, rpc::transport(stream));
        let connection = Self::over(client.client);
        let service = connection.service.clone();
        let greeting = Arc::clone(&connection.greeting);
        let closed = connection.closed.clone();
        tokio::spawn(async move {
            // The calls fail when this is dropped. That is after `closed` is set, so their retries take a new
            // connection.
            let mut dispatch = Box::pin(client.dispatch);
            tokio::select! {
                biased;
                _ = &mut dispatch => {}
                () = closed.cancelled() => {}
                () = ping(service, &greeting) => {}
                () = wait_for_silence(&last_progress) => {}
            }
            closed.cancel();
        });
        let greeting = connection.service.greet(context()).await;
        *connection.greeting.lock() =
            greeting.map_err(|error| Error::new(ErrorKind::Connection, format!("{url}: {}", from_rpc_error(error))))?;
        Ok(connection)
    }

    pub(crate) fn is_open(&self) -> bool {
        !self.closed.is_cancelled()
    }
}

async fn ping(service: ServiceClient, greeting: &Mutex<Greeting>) {
    loop {
        sleep(PING_EVERY).await;
        let Ok(latest) = service.greet(context()).await else { return };
        *greeting.lock() = latest;
    }
}

async fn wait_for_silence(last_progress: &Mutex<Instant>) {
    loop {
        let last = *last_progress.lock();
        sleep_until(last + IDLE_TIMEOUT - 2 * PING_EVERY).await;
        // A second wait, because after a pause of this process the node has not yet been asked.
        sleep(2 * PING_EVERY).await;
        if *last_progress.lock() == last {
            return;
        }
    }
}

/// A result or a load on a connection. Dropping it closes it on the node.
pub(crate) struct RemoteHandle {
    pub service: ServiceClient,
    pub handle: rpc::Handle,
    pub has_ended: bool,
    runtime: Handle,
}

impl RemoteHandle {
    /// Makes the call that opens it. If that is given up halfway, it is closed too.
    pub(crate) async fn open<T, F>(
        service: ServiceClient,
        call: impl FnOnce(ServiceClient, rpc::Handle) -> F,
    ) -> Result<Result<(T, Self), Error>, RpcError>
    where
        F: Future<Output = Result<Result<T, Error>, RpcError>>,
    {
        static HANDLES: AtomicU64 = AtomicU64::new(0);
        let remote =
            Self { service, handle: HANDLES.fetch_add(1, Relaxed), has_ended: false, runtime: Handle::current() };
        Ok(call(remote.service.clone(), remote.handle).await?.map(|answer| (answer, remote)))
    }
}

impl Drop for RemoteHandle {
    fn drop(&mut self) {
        if !self.has_ended {
            let service = self.service.clone();
            let handle = self.handle;
            self.runtime.spawn(async move { service.close(context(), handle).await });
        }
    }
}
