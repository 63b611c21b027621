//! A streamed bulk load.

use bytes::Bytes;

use crate::error::broken;
use crate::rpc::{Handle, LoadInput, Open, ServiceClient, context};
use crate::{Document, Error, LoadProgress};

/// The node holds a few of these, so this bounds its memory.
const PIECE_BYTES: usize = 1 << 20;

/// Documents that are committed together or not at all. Dropping it before it is committed leaves the store as it was.
///
/// Other writers wait while it is open. Readers do not.
pub struct Load {
    open: Open,
    handle: Handle,
}

impl Load {
    pub(crate) fn new(service: ServiceClient, handle: Handle) -> Self {
        Self { open: Open { service, handle: Some(handle) }, handle }
    }

    async fn call(&self, input: Option<LoadInput>) -> Result<LoadProgress, Error> {
        self.open.service.continue_load(context(), self.handle, input).await.map_err(broken)?
    }

    /// Starts the next document.
    pub async fn document(&mut self, document: Document) -> Result<LoadProgress, Error> {
        self.call(Some(LoadInput::Document(document))).await
    }

    /// Sends more of the current document, which may be compressed and may be cut anywhere.
    pub async fn write(&mut self, data: impl Into<Bytes>) -> Result<LoadProgress, Error> {
        let (mut data, mut rejected) = (data.into(), Vec::new());
        loop {
            let mut progress = self.call(Some(LoadInput::Data(data.split_to(data.len().min(PIECE_BYTES))))).await?;
            rejected.append(&mut progress.rejected);
            if data.is_empty() {
                return Ok(LoadProgress { rejected, ..progress });
            }
        }
    }

    /// Commits the documents and returns how many quads were new. `watch` gets every report, the last one too.
    pub async fn commit(mut self, mut watch: impl FnMut(LoadProgress)) -> Result<u64, Error> {
        let mut input = Some(LoadInput::End);
        loop {
            let progress = self.call(input.take()).await?;
            let added = progress.added;
            watch(progress);
            if let Some(added) = added {
                self.open.handle = None;
                return Ok(added);
            }
        }
    }
}
