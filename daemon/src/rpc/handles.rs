//! The results and loads that one connection has open.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tropism_client::rpc::{Handle, Page};
use tropism_client::{Error, ErrorKind};

use super::load::Upload;
use crate::requests::stream::RemainingChunks;

enum OpenHandle {
    /// A call is working on it.
    Claimed,
    Result(RemainingChunks),
    Load(Arc<Upload>),
}

#[derive(Default)]
pub(super) struct Handles(Mutex<HashMap<Handle, OpenHandle>>);

/// A call's hold on a handle. What the call leaves there is dropped if the handle has been closed meanwhile.
pub(super) struct HandleClaim<'a> {
    handles: &'a Handles,
    handle: Handle,
}

fn ended() -> Error {
    Error::new(ErrorKind::Invalid, "that query or load has already ended")
}

impl Handles {
    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub(super) fn claim(&self, handle: Handle) -> HandleClaim<'_> {
        self.0.lock().insert(handle, OpenHandle::Claimed);
        HandleClaim { handles: self, handle }
    }

    pub(super) fn take_result(&self, handle: Handle) -> Result<(HandleClaim<'_>, RemainingChunks), Error> {
        let open = self.0.lock().get_mut(&handle).map(|open| std::mem::replace(open, OpenHandle::Claimed));
        // If the handle is not a result, dropping the claim removes it.
        let claim = HandleClaim { handles: self, handle };
        match open {
            Some(OpenHandle::Result(rest)) => Ok((claim, rest)),
            _ => Err(ended()),
        }
    }

    pub(super) fn load(&self, handle: Handle) -> Result<Arc<Upload>, Error> {
        if let Some(OpenHandle::Load(upload)) = self.0.lock().get(&handle) {
            Ok(Arc::clone(upload))
        } else {
            Err(ended())
        }
    }

    pub(super) fn close(&self, handle: Handle) {
        self.0.lock().remove(&handle);
    }
}

impl HandleClaim<'_> {
    fn leave(self, open: OpenHandle) {
        self.handles.0.lock().entry(self.handle).and_modify(|claimed| *claimed = open);
    }

    /// The handle stays open if more is to come.
    pub(super) fn page(self, bytes: Bytes, rest: Option<RemainingChunks>) -> Page {
        let is_last = rest.is_none();
        if let Some(rest) = rest {
            self.leave(OpenHandle::Result(rest));
        }
        Page { bytes, is_last }
    }

    pub(super) fn load(self, upload: Upload) {
        self.leave(OpenHandle::Load(Arc::new(upload)));
    }
}

impl Drop for HandleClaim<'_> {
    fn drop(&mut self) {
        let mut handles = self.handles.0.lock();
        // The call has left nothing under the handle, so that is finished.
        if let Some(OpenHandle::Claimed) = handles.get(&self.handle) {
            handles.remove(&self.handle);
        }
    }
}
