//! The settings of a client.

use std::sync::Arc;
use std::time::Duration;

use crate::dial::{Dialer, parse_url};
use crate::pool::{Node, Pool};
use crate::{Client, Error, ErrorKind, blocking};

/// The settings of a [`Client`].
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/support/node.rs"));
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (first, _folder) = start_node()?;
/// # let (second, token) = (first.clone(), "a node with no tokens takes any");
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

impl Builder {
    pub(crate) fn new(urls: Vec<String>) -> Self {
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

    /// For how long after a failure a call goes on trying: 10 seconds unless this is called, which outlasts an election.
    /// Each node is tried once whatever this is.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Connects to the first node that answers, and to the others when they are needed.
    pub async fn connect(self) -> Result<Client, Error> {
        let dialer = Dialer::new(self.token.as_deref(), self.authorities.as_deref())?;
        self.connect_by(dialer).await
    }

    /// As [`Self::connect`], for a program that is not async.
    pub fn connect_blocking(self) -> Result<blocking::Client, Error> {
        blocking::Client::start(self)
    }

    #[doc(hidden)]
    pub async fn connect_by(self, dialer: Dialer) -> Result<Client, Error> {
        let node = |url: String| parse_url(&url).map(|_| Node::remote(url, dialer.clone(), self.connections));
        let (nodes, mut failures) = (self.urls.into_iter().map(node).collect::<Result<Vec<_>, _>>()?, Vec::new());
        for node in &nodes {
            match node.connection().await {
                Ok(_) => {
                    return Ok(Client {
                        pool: Arc::new(Pool { nodes, turn: 0.into(), timeout: self.timeout, patience: self.patience }),
                    });
                }
                Err(error) if error.kind() == ErrorKind::Connection => failures.push(error.to_string()),
                Err(error) => return Err(error),
            }
            node.shun();
        }
        Err(match failures.is_empty() {
            true => Error::new(ErrorKind::Invalid, "a client needs the URL of at least one node"),
            false => Error::new(ErrorKind::Connection, failures.join("; ")),
        })
    }
}
