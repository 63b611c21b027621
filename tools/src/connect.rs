//! Gives a command a client: of a running node, or of a store that is opened in this process.

use anyhow::{Result, anyhow};
use tropism_client::{Client, ErrorKind};
use tropism_daemon::Node;

use crate::cli::target::TargetArgs;
use crate::input::files::read_file;

const DEFAULT_SERVER: &str = "http://127.0.0.1:7171";

/// What a command may do with the store that `--data` names.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StoreAccess {
    Read,
    /// Read what there is of a stopped member's data, even if that is not all.
    ReadPart,
    /// Create it too.
    Write,
}

impl StoreAccess {
    pub(crate) fn to_export(partial: bool) -> Self {
        if partial { Self::ReadPart } else { Self::Read }
    }
}

fn with_token_hint(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref::<tropism_client::Error>().map(tropism_client::Error::kind) {
        Some(ErrorKind::Unauthorized | ErrorKind::Forbidden) => {
            anyhow!("{error}; the token is read from TROPISM_TOKEN")
        }
        _ => error,
    }
}

impl TargetArgs {
    async fn connect(&self) -> Result<Client> {
        let servers = self.server.clone().or_else(|| variable("TROPISM_SERVER"));
        let mut builder =
            Client::builder(servers.as_deref().unwrap_or(DEFAULT_SERVER).split(',').map(str::trim)).connections(1);
        if let Some(token) = variable("TROPISM_TOKEN") {
            builder = builder.token(token);
        }
        if let Some(path) = &self.tls_ca {
            builder = builder.authorities(read_file(path)?);
        }
        Ok(builder.connect().await?)
    }

    /// Runs `work` with a client of the target, and closes a store that was opened for it.
    pub(crate) async fn with_client<T>(
        &self,
        access: StoreAccess,
        work: impl AsyncFnOnce(&Client) -> Result<T>,
    ) -> Result<T> {
        let Some(data) = &self.data else {
            let client = self.connect().await.map_err(with_token_hint)?;
            return work(&client).await.map_err(with_token_hint);
        };
        let open = if access == StoreAccess::Write { Node::create_or_open } else { Node::open };
        let node = open(data, self.settings.config()?)?;
        if access == StoreAccess::ReadPart {
            node.allow_partial_export();
        }
        // The store is closed whether or not the work succeeds.
        let outcome = work(&node.client()).await;
        node.close().await;
        outcome
    }
}

/// An empty variable counts as one that is not set.
pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}
