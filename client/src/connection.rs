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

use crate::error::broken;
use crate::rpc::{self, Dialer, Greeting, ServiceClient, context};
use crate::{Error, ErrorKind};

const PING_EVERY: Duration = Duration::from_secs(1);
/// A connection on which nothing moves for this long is closed, and its calls fail.
const SILENCE: Duration = Duration::from_secs(5);
/// Smaller writes, such as pings, vanish into the system's buffer whether or not the node is there.
const TELLING_WRITE: usize = 4 << 10;

pub(crate) struct Connection {
    pub service: ServiceClient,
    pub greeting: Arc<Mutex<Greeting>>,
    closed: CancellationToken,
    _close: DropGuard,
}

impl Connection {
    pub(crate) fn over(service: ServiceClient) -> Self {
        let closed = CancellationToken::new();
        Self { service, greeting: Arc::default(), _close: closed.clone().drop_guard(), closed }
    }

    pub(crate) async fn open(dialer: &Dialer, url: &str) -> Result<Self, Error> {
        let stream = dialer.upgraded(url, rpc::PROTOCOL, &[]).await?;
        let moved = Arc::new(Mutex::new(Instant::now()));
        let note = |least: usize| {
            let moved = Arc::clone(&moved);
            move |bytes: &[u8]| {
                if bytes.len() >= least {
                    *moved.lock() = Instant::now();
                }
            }
        };
        let stream = InspectWriter::new(InspectReader::new(stream, note(1)), note(TELLING_WRITE));
        let mut config = tarpc::client::Config::default();
        // A ping must not wait for other calls to end.
        config.max_in_flight_requests = usize::MAX;
        let client = ServiceClient::new(config, rpc::transport(stream));
        let connection = Self::over(client.client);
        let service = connection.service.clone();
        let greeting = Arc::clone(&connection.greeting);
        let closed = connection.closed.clone();
        tokio::spawn(async move {
            let mut dispatch = Box::pin(client.dispatch);
            tokio::select! {
                biased;
                _ = &mut dispatch => {}
                () = closed.cancelled() => {}
                () = ping(service, &greeting) => {}
                () = silence(&moved) => {}
            }
            closed.cancel();
        });
        let greeting = connection.service.greet(context()).await;
        *connection.greeting.lock() =
            greeting.map_err(|error| Error::new(ErrorKind::Connection, format!("{url}: {}", broken(error))))?;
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

async fn silence(moved: &Mutex<Instant>) {
    loop {
        let last = *moved.lock();
        sleep_until(last + SILENCE - 2 * PING_EVERY).await;
        // A second wait, because after a pause of this process the node has not yet been asked.
        sleep(2 * PING_EVERY).await;
        if *moved.lock() == last {
            return;
        }
    }
}

/// A result or a load on a connection. Dropping it closes it on the node.
pub(crate) struct Open {
    pub service: ServiceClient,
    pub handle: rpc::Handle,
    pub has_ended: bool,
    runtime: Handle,
}

impl Open {
    /// Makes the call that opens it. If that is given up halfway, it is closed too.
    pub(crate) async fn by<T, F>(
        service: ServiceClient,
        call: impl FnOnce(ServiceClient, rpc::Handle) -> F,
    ) -> Result<Result<(T, Self), Error>, RpcError>
    where
        F: Future<Output = Result<Result<T, Error>, RpcError>>,
    {
        static HANDLES: AtomicU64 = AtomicU64::new(0);
        let open =
            Self { service, handle: HANDLES.fetch_add(1, Relaxed), has_ended: false, runtime: Handle::current() };
        Ok(call(open.service.clone(), open.handle).await?.map(|answer| (answer, open)))
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if !self.has_ended {
            let service = self.service.clone();
            let handle = self.handle;
            self.runtime.spawn(async move { service.close(context(), handle).await });
        }
    }
}
