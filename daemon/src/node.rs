//! The node as a program holds it.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tropism_client::rpc::ServiceClient;
use tropism_client::{Client, Error};
use tropism_storage::{DiskWatcher, StoreOptions};

use crate::auth::caller::Caller;
use crate::config::settings::Config;
use crate::engine::state::{DropSignals, Engine};
use crate::engine::sweep;
use crate::http;
use crate::http::tls::ServerCertificate;
use crate::rpc::drain::Drain;
use crate::rpc::session;
use crate::telemetry::prometheus;

/// How long running requests get to finish when the node stops.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// Histograms keep raw samples until their upkeep runs.
const UPKEEP_EVERY: Duration = Duration::from_secs(5);

/// The URL at which other nodes reach this one. The error matters only once the node is to be in a cluster.
fn advertised_url(config: &Config, address: SocketAddr) -> Result<String, String> {
    match &config.advertise {
        Some(url) => Ok(url.clone()),
        None if address.ip().is_unspecified() => {
            Err(format!("a node that listens on {address} needs --advertise URL to be in a cluster"))
        }
        None => Ok(format!("{}://{address}", config.scheme())),
    }
}

/// An open store. Its methods need a Tokio runtime.
pub struct Node {
    engine: Arc<Engine>,
    /// Completes when the engine has been dropped.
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

    fn start(data: &Path, config: Config, store_options: StoreOptions) -> Result<Self, Error> {
        let (to_node, released) = oneshot::channel();
        let (to_sweeper, alive) = std::sync::mpsc::channel();
        let engine = Engine::open(data, config, store_options, DropSignals { _sweeper: to_sweeper, _node: to_node })?;
        sweep::start(&engine, alive)?;
        Ok(Self { engine, released })
    }

    /// For the CLI's `--partial`. It is no part of this crate's stable interface.
    #[doc(hidden)]
    pub fn allow_partial_export(&self) {
        self.engine.database.allow_partial_export();
    }

    /// A client that reaches this node within the process.
    pub fn client(&self) -> Client {
        let (client_end, node_end) = tarpc::transport::channel::unbounded();
        tokio::spawn(session::serve(Arc::clone(&self.engine), Caller::OWNER, Drain::default(), node_end));
        Client::over(ServiceClient::new(tarpc::client::Config::default(), client_end).spawn())
    }

    /// Takes up its place in a cluster, if it has one or is to join one.
    /// Then it serves HTTP and RPC until `stop` completes, and gives the requests that have begun ten seconds to
    /// finish.
    ///
    /// A member of a cluster first turns unready and hands over its leadership. It fails if its part in Raft ends.
    pub async fn serve(&self, listener: TcpListener, stop: impl Future<Output = ()>) -> std::io::Result<()> {
        let recorder = prometheus::recorder();
        let Engine { config, database, .. } = &*self.engine;
        let membership = &database.membership;
        let address = listener.local_addr()?;
        config.check(address).map_err(std::io::Error::other)?;
        let certificate = match (&config.tls_certificate, &config.tls_key) {
            (Some(chain), Some(key)) => Some(ServerCertificate::load(chain.clone(), key.clone())?),
            _ => None,
        };
        membership
            .start(advertised_url(config, address), config.join.as_deref())
            .await
            .map_err(std::io::Error::other)?;

        let drain = Drain::default();
        let router = http::router(Arc::clone(&self.engine), address, drain.clone());
        let _stop_when_dropped = drain.begun.clone().drop_guard();
        let upkeep = async {
            loop {
                tokio::time::sleep(UPKEEP_EVERY).await;
                if let Some(recorder) = recorder {
                    recorder.run_upkeep();
                }
            }
        };
        // The listener goes on while a member retires, because the handover needs it.
        let retired = async {
            stop.await;
            if let Some(cluster) = database.running_cluster() {
                cluster.retire().await;
            }
        };
        tokio::select! {
            () = http::listener::serve(listener, certificate, router, config, membership.quiet_time(), &drain) => {}
            () = retired => {}
            () = upkeep => {}
            cause = membership.failed() => return Err(std::io::Error::other(format!("this node's part in Raft has ended: {cause}"))),
        }

        // No connection is accepted from here on, and those that are open finish what they have begun.
        drain.begun.cancel();
        drain.connections.close();
        let drained = async {
            drain.connections.wait().await;
            if let Some(cluster) = database.running_cluster() {
                cluster.finish_tasks().await;
            }
        };
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, drained).await;
        Ok(())
    }

    /// Disconnects the clients, cancels what they are running, and waits up to ten seconds for the store to close.
    pub async fn close(self) {
        let Self { engine, released } = self;
        engine.requests.close();
        engine.database.membership.stop().await;
        // Each running request holds the engine too, and the store closes when the last has let go.
        drop(engine);
        if tokio::time::timeout(DRAIN_TIMEOUT, released).await.is_err() {
            tracing::warn!("a request is still running; every acknowledged write is safe");
        }
    }
}
