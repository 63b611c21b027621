//! A streamed bulk load.

use std::borrow::Borrow;
use std::sync::Arc;

use bytes::Bytes;
use oxrdf::Quad;

use crate::error::{Error, ErrorKind};
use crate::messages::data::{Document, LoadProgress};
use crate::pool::connection::{NodeConnection, RemoteHandle};
use crate::rpc::{LoadInput, context, from_rpc_error};

/// The node holds a few of these, so this bounds its memory.
const PIECE_BYTES: usize = 1 << 20;
const QUADS_AT_ONCE: usize = 4096;

/// Documents that are committed together or not at all. Dropping it before it is committed leaves the store as it was.
///
/// Other writers wait while it is open. Readers do not.
pub struct Load {
    remote: RemoteHandle,
    _connection: Arc<NodeConnection>,
    /// Whether the current document is the one of [`Self::quads`].
    takes_quads: bool,
}

impl Load {
    pub(crate) fn new(remote: RemoteHandle, connection: Arc<NodeConnection>) -> Self {
        Self { remote, _connection: connection, takes_quads: false }
    }

    async fn call(&self, input: Option<LoadInput>) -> Result<LoadProgress, Error> {
        self.remote.service.continue_load(context(), self.remote.handle, input).await.map_err(from_rpc_error)?
    }

    /// Starts the next document.
    pub async fn document(&mut self, document: Document) -> Result<LoadProgress, Error> {
        self.takes_quads = false;
        self.call(Some(LoadInput::Document(document))).await
    }

    /// Sends more of the current document, which may be compressed and may be cut anywhere.
    pub async fn write(&mut self, data: impl Into<Bytes>) -> Result<LoadProgress, Error> {
        let mut data = data.into();
        // Each report has only the lines skipped since the one before, so they are gathered.
        let mut rejected = Vec::new();
        loop {
            let mut progress = self.call(Some(LoadInput::Data(data.split_to(data.len().min(PIECE_BYTES))))).await?;
            rejected.append(&mut progress.rejected);
            if data.is_empty() {
                return Ok(LoadProgress { rejected, ..progress });
            }
        }
    }

    /// Sends quads as they come. Those of consecutive calls form one document, and so share their blank nodes.
    pub async fn quads(&mut self, quads: impl IntoIterator<Item = impl Borrow<Quad>>) -> Result<LoadProgress, Error> {
        let mut quads = quads.into_iter().peekable();
        let mut rejected = Vec::new();
        if !self.takes_quads {
            rejected = self.document(Document::named("quads.nq")).await?.rejected;
            self.takes_quads = true;
        }
        loop {
            let lines: String =
                quads.by_ref().take(QUADS_AT_ONCE).map(|quad| format!("{} .\n", quad.borrow())).collect();
            let mut progress = self.write(lines).await?;
            rejected.append(&mut progress.rejected);
            if quads.peek().is_none() {
                return Ok(LoadProgress { rejected, ..progress });
            }
        }
    }

    /// Commits the documents and returns how many quads were new. `watch` gets every report, the last one too.
    pub async fn commit(mut self, mut watch: impl FnMut(LoadProgress)) -> Result<u64, Error> {
        // The first call ends the input, and the later ones poll until the commit is done.
        let mut input = Some(LoadInput::End);
        loop {
            let progress = self.call(input.take()).await.map_err(|error| match error.kind() {
                ErrorKind::Connection => {
                    Error::new(ErrorKind::InDoubt, format!("{error}; the load may or may not have been committed"))
                }
                _ => error,
            })?;
            let added = progress.added;
            watch(progress);
            if let Some(added) = added {
                self.remote.has_ended = true;
                return Ok(added);
            }
        }
    }
}
