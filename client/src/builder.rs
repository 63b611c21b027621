//! The settings of a client.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::client::Client;
use crate::error::{Error, ErrorKind};
use crate::pool::failover::NodePool;
use crate::pool::identity::StoreIdentity;
use crate::pool::node::PooledNode;
use crate::transport::dial::{Dialer, parse_url};

/// Once one node has answered, the others get this long. One that takes longer is checked when it is first used.
const STRAGGLER_WAIT: Duration = Duration::from_millis(500);

/// The settings of a [`Client`].
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/support/node.rs"));
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (first, _folder) = start_node()?;
/// # let second = first.clone();
/// # let token = "a node with no tokens takes any";
/// let builder = tropism_client::Client::builder([first, second]);
/// let client = builder.token(token).timeout(std::time::Duration::from_secs(30)).connect().await?;
/// assert!(client.ask("ASK {}").await?);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    urls: Vec<String>,
    token: Option<String>,
    authorities: Option<Vec<u8>>,
    connections: usize,
    timeout: Option<Duration>,
    patience: Duration,
}

impl Client {
    /// Connects to the node at a URL such as `http://127.0.0.1:7171`, with no token.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::builder([url]).connect().await
    }

    /// Starts the settings of a client of the nodes at these URLs.
    pub fn builder(urls: impl IntoIterator<Item = impl Into<String>>) -> Builder {
        Builder::new(urls.into_iter().map(Into::into).collect())
    }
}

impl Builder {
    fn new(urls: Vec<String>) -> Self {
        Self { urls, token: None, authorities: None, connections: 2, timeout: None, patience: Duration::from_secs(10) }
    }

    /// The token to show the nodes.
    pub fn token(self, token: impl Into<String>) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// The certificate authorities to trust for `https`, in PEM, in place of the system's.
    pub fn authorities(self, pem: impl Into<Vec<u8>>) -> Self {
        Self { authorities: Some(pem.into()), ..self }
    }

    /// How many connections to keep to each node: 2 unless this is called. Each carries any number of calls at once.
    pub fn connections(self, count: usize) -> Self {
        Self { connections: count.max(1), ..self }
    }

    /// The timeout of each query and update that has none of its own, retries and the reading of its result included.
    /// Loads, dumps and the admin calls have none.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// For how long after a failure a call goes on trying: 10 seconds unless this is called, which outlasts an
    /// election. Each node is tried once whatever this is.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Connects to the nodes that answer, and to the others when they are needed. It refuses nodes that are not one
    /// cluster.
    pub async fn connect(self) -> Result<Client, Error> {
        let dialer = Dialer::new(self.token.as_deref(), self.authorities.as_deref())?;
        self.connect_by(dialer).await
    }

    #[doc(hidden)]
    pub async fn connect_by(self, dialer: Dialer) -> Result<Client, Error> {
        let node = |url: String| parse_url(&url).map(|_| PooledNode::remote(url, dialer.clone(), self.connections));
        let nodes = self.urls.iter().cloned().map(node).collect::<Result<Vec<_>, _>>()?;
        let identity = StoreIdentity::new(self.urls.len());
        greet_all(&nodes, &identity).await?;
        Ok(Client { pool: Arc::new(NodePool::new(nodes, identity, self.timeout, self.patience)) })
    }
}

/// Connects to the nodes. It fails if none answers, or if those that do are not one store.
async fn greet_all(nodes: &[Arc<PooledNode>], identity: &StoreIdentity) -> Result<(), Error> {
    let mut attempts = FuturesUnordered::new();
    for node in nodes {
        attempts.push(async move { (node, node.connection().await) });
    }
    let mut greeted = Vec::new();
    let mut failures = Vec::new();
    let mut deadline = None;
    loop {
        let next = match deadline {
            Some(deadline) => tokio::time::timeout_at(deadline, attempts.next()).await.ok().flatten(),
            None => attempts.next().await,
        };
        match next {
            Some((node, Ok(connection))) => {
                greeted.push((node.url.as_deref().unwrap_or_default(), connection.greeting.lock().clone()));
                deadline.get_or_insert_with(|| tokio::time::Instant::now() + STRAGGLER_WAIT);
            }
            Some((node, Err(error))) => {
                failures.push(error);
                node.mark_down();
            }
            None => break,
        }
    }
    if !greeted.is_empty() {
        return identity.adopt(&greeted);
    }
    // A node that refused, such as for a wrong token, tells more than those that could not be reached.
    Err(match failures.iter().find(|error| error.kind() != ErrorKind::Connection) {
        Some(refusal) => refusal.clone(),
        None if failures.is_empty() => Error::new(ErrorKind::Invalid, "a client needs the URL of at least one node"),
        None => Error::new(ErrorKind::Connection, Vec::from_iter(failures.iter().map(Error::to_string)).join("; ")),
    })
}
