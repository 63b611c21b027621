//! The connections to one node, and whether calls should avoid it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::sleep;

use super::connection::NodeConnection;
use crate::error::{Error, ErrorKind};
use crate::rpc::{ServiceClient, context};
use crate::transport::dial::Dialer;

const PROBE_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct PooledNode {
    /// `None` for a node in this process.
    pub url: Option<String>,
    dialer: Dialer,
    connections: Vec<Mutex<Option<Arc<NodeConnection>>>>,
    next_connection: AtomicUsize,
    /// While this is set, calls prefer the other nodes, and a task asks this one whether it is ready.
    is_down: AtomicBool,
}

impl PooledNode {
    pub(crate) fn remote(url: String, dialer: Dialer, connections: usize) -> Arc<Self> {
        let connections = std::iter::repeat_with(Mutex::default).take(connections).collect();
        Arc::new(Self { url: Some(url), dialer, connections, next_connection: 0.into(), is_down: false.into() })
    }

    pub(crate) fn local(service: ServiceClient) -> Arc<Self> {
        let connections = vec![Mutex::new(Some(Arc::new(NodeConnection::over(service))))];
        Arc::new(Self {
            url: None,
            dialer: Dialer::default(),
            connections,
            next_connection: 0.into(),
            is_down: false.into(),
        })
    }

    /// The connection whose turn it is, which is opened if need be.
    pub(crate) async fn connection(&self) -> Result<Arc<NodeConnection>, Error> {
        let lost =
            || Error::new(ErrorKind::Connection, format!("cannot reach {}", self.url.as_deref().unwrap_or("the node")));
        let was_down = self.is_down();
        let mut slot = self.connections[self.next_connection.load(Relaxed) % self.connections.len()].lock().await;
        if let Some(connection) = &*slot
            && connection.is_open()
        {
            return Ok(Arc::clone(connection));
        }
        let Some(url) = &self.url else { return Err(lost()) };
        // The call that this one waited for has just failed to connect.
        if !was_down && self.is_down() {
            return Err(lost());
        }
        let connection = Arc::new(NodeConnection::open(&self.dialer, url).await?);
        *slot = Some(Arc::clone(&connection));
        Ok(connection)
    }

    /// Makes the next call take the next connection.
    pub(super) fn rotate_connections(&self) {
        self.next_connection.fetch_add(1, Relaxed);
    }

    pub(super) fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    pub(crate) fn mark_down(self: &Arc<Self>) {
        if !self.is_down.swap(true, Relaxed) {
            tokio::spawn(probe(Arc::downgrade(self)));
        }
    }
}

/// Asks a node until it is ready, or until the client is dropped.
async fn probe(node: Weak<PooledNode>) {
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
