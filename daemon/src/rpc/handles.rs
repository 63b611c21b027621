//! The results and loads that one connection has open.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tropism_client::rpc::{Handle, Page};
use tropism_client::{Error, ErrorKind};

use super::load::Upload;
use crate::stream::Rest;

enum Held {
    /// A call is working on it.
    Claimed,
    Result(Rest),
    Load(Arc<Upload>),
}

#[derive(Default)]
pub(super) struct Handles(Mutex<HashMap<Handle, Held>>);

/// A call's hold on a handle. What the call leaves there is dropped if the handle has been closed meanwhile.
pub(super) struct Claim<'a>(&'a Handles, Handle);

fn ended() -> Error {
    Error::new(ErrorKind::Invalid, "that query or load has already ended")
}

impl Handles {
    pub(super) fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    pub(super) fn claim(&self, handle: Handle) -> Claim<'_> {
        self.0.lock().insert(handle, Held::Claimed);
        Claim(self, handle)
    }

    pub(super) fn take_result(&self, handle: Handle) -> Result<(Claim<'_>, Rest), Error> {
        let held = self.0.lock().get_mut(&handle).map(|held| std::mem::replace(held, Held::Claimed));
        match (Claim(self, handle), held) {
            (claim, Some(Held::Result(rest))) => Ok((claim, rest)),
            _ => Err(ended()),
        }
    }

    pub(super) fn load(&self, handle: Handle) -> Result<Arc<Upload>, Error> {
        if let Some(Held::Load(upload)) = self.0.lock().get(&handle) { Ok(Arc::clone(upload)) } else { Err(ended()) }
    }

    pub(super) fn close(&self, handle: Handle) {
        self.0.lock().remove(&handle);
    }
}

impl Claim<'_> {
    fn leave(self, held: Held) {
        self.0.0.lock().entry(self.1).and_modify(|place| *place = held);
    }

    pub(super) fn page(self, bytes: Bytes, rest: Option<Rest>) -> Page {
        Page { bytes, is_last: rest.map(|rest| self.leave(Held::Result(rest))).is_none() }
    }

    pub(super) fn load(self, upload: Upload) {
        self.leave(Held::Load(Arc::new(upload)));
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let mut handles = self.0.0.lock();
        if let Some(Held::Claimed) = handles.get(&self.1) {
            handles.remove(&self.1);
        }
    }
}
