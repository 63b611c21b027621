//! The node as a program holds it.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tropism_client::rpc::ServiceClient;
use tropism_client::{Client, Error};
use tropism_storage::{DiskWatcher, StoreOptions};

use crate::engine::Engine;
use crate::http::tls::Identity;
use crate::roles::Caller;
use crate::rpc::Drain;
use crate::{Config, http, rpc, telemetry};

/// How long running requests get to finish when the node stops.
const DRAIN: Duration = Duration::from_secs(10);
/// Histograms keep raw samples until their upkeep runs.
const UPKEEP_EVERY: Duration = Duration::from_secs(5);

/// An open store. Its methods need a Tokio runtime.
pub struct Node {
    engine: Arc<Engine>,
    released: oneshot::Receiver<()>,
}

impl Node {
    /// Opens the store in the folder `data`.
    pub fn open(data: &Path, config: Config) -> Result<Self, Error> {
        Self::start(data, config, StoreOptions { create: false, ..StoreOptions::default() })
    }

    /// Opens the store in the folder `data`, and creates it if there is none.
    pub fn create_or_open(data: &Path, config: Config) -> Result<Self, Error> {
        Self::start(data, config, StoreOptions::default())
    }

    /// For Tropism's own tests of failing disks. It is no part of this crate's stable interface.
    #[doc(hidden)]
    pub fn create_watched(data: &Path, config: Config, watcher: DiskWatcher) -> Result<Self, Error> {
        Self::start(data, config, StoreOptions { watcher: Some(watcher), ..StoreOptions::default() })
    }

    fn start(data: &Path, config: Config, opening: StoreOptions) -> Result<Self, Error> {
        let (alive, released) = oneshot::channel();
        Ok(Self { engine: Engine::open(data, config, opening, alive)?, released })
    }

    /// For the CLI's `--partial`. It is no part of this crate's stable interface.
    #[doc(hidden)]
    pub fn allow_partial_export(&self) {
        self.engine.allows_partial_export.store(true, std::sync::atomic::Ordering::Relaxed);
    }

    /// A client that reaches this node within the process.
    pub fn client(&self) -> Client {
        let (near, far) = tarpc::transport::channel::unbounded();
        tokio::spawn(rpc::serve(Arc::clone(&self.engine), Caller::OWNER, Drain::default(), far));
        Client::over(ServiceClient::new(tarpc::client::Config::default(), near).spawn())
    }

    /// Takes up its place in a cluster, if it has one or is to join one.
    /// Then it serves HTTP and RPC until `stop` completes, and gives the requests that have begun ten seconds to finish.
    ///
    /// A member of a cluster first turns unready and hands over its leadership. It fails if its part in Raft ends.
    pub async fn serve(&self, listener: TcpListener, stop: impl Future<Output = ()>) -> std::io::Result<()> {
        let recorder = telemetry::recorder();
        let Engine { config, seat, .. } = &*self.engine;
        let address = listener.local_addr()?;
        config.check(address).map_err(std::io::Error::other)?;
        let identity = config
            .tls_certificate
            .clone()
            .zip(config.tls_key.clone())
            .map(|files| Identity::load(files.into()))
            .transpose()?;
        let url = match &config.advertise {
            None if address.ip().is_unspecified() => {
                Err(format!("a node that listens on {address} needs --advertise URL to be in a cluster"))
            }
            advertised => Ok(advertised.clone().unwrap_or_else(|| format!("{}://{address}", config.scheme()))),
        };
        seat.start(url, config.join.as_deref()).await.map_err(std::io::Error::other)?;
        let drain = Drain::default();
        let router = http::router(Arc::clone(&self.engine), address, drain.clone());
        let _stop_when_dropped = drain.begun.clone().drop_guard();
        let upkeep = async {
            loop {
                tokio::time::sleep(UPKEEP_EVERY).await;
                recorder.inspect(|recorder| recorder.run_upkeep());
            }
        };
        let cluster = || seat.cluster().ok().flatten();
        let retired = async {
            stop.await;
            if let Some(cluster) = cluster() {
                cluster.retire().await;
            }
        };
        tokio::select! {
            () = http::port::serve(listener, identity, router, config, seat.quiet_time(), &drain) => {}
            () = retired => {}
            () = upkeep => {}
            cause = seat.failed() => return Err(std::io::Error::other(format!("this node's part in Raft has ended: {cause}"))),
        }
        drain.begun.cancel();
        drain.connections.close();
        let drained = async {
            drain.connections.wait().await;
            if let Some(cluster) = cluster() {
                cluster.finish_tasks().await;
            }
        };
        let _ = tokio::time::timeout(DRAIN, drained).await;
        Ok(())
    }

    /// Disconnects the clients, cancels what they are running, and waits up to ten seconds for the store to close.
    pub async fn close(self) {
        let Self { engine, released } = self;
        engine.closing.send_replace(true);
        engine.activity.kill_all();
        engine.seat.stop().await;
        drop(engine);
        if tokio::time::timeout(DRAIN, released).await.is_err() {
            tracing::warn!("a request is still running; every acknowledged write is safe");
        }
    }
}
