//! The id under which a write is committed at most once.

use tropism_storage::RequestId;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

/// A hash of what a write asks for. It is stored, so what goes into it must stay the same in later releases.
#[derive(Default)]
pub(crate) struct Fingerprint(Xxh3);

impl Fingerprint {
    /// Adds one of the request's parts.
    pub(crate) fn add(&mut self, part: impl AsRef<[u8]>) {
        // The length keeps "ab", "c" apart from "a", "bc".
        self.0.update(&(part.as_ref().len() as u64).to_le_bytes());
        self.0.update(part.as_ref());
    }
}

/// Names a write. The attempts of one that has a key all get the same name, and `describe` tells its body from others.
pub(crate) fn request_id(key: Option<&str>, describe: impl FnOnce(&mut Fingerprint)) -> RequestId {
    let Some(key) = key else { return RequestId::random() };
    let mut body = Fingerprint::default();
    describe(&mut body);
    RequestId { key: xxh3_128(key.as_bytes()), body: Some(body.0.digest()) }
}
