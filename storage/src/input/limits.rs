//! How large a document and its parts may be. Each message names the setting of a node that moves the limit.

use std::io::{self, Read};

use crate::error::{Error, ErrorKind};

/// What a load refuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InputLimits {
    /// The bytes of a term, or of a line of N-Triples or N-Quads.
    pub term_bytes: usize,
    /// How many times its own size a document's XML entities may expand to.
    pub entity_expansion: u64,
    /// The bytes of a document once it is unpacked.
    pub document_bytes: u64,
}

impl Default for InputLimits {
    fn default() -> Self {
        Self { term_bytes: 64 << 20, entity_expansion: 100, document_bytes: u64::MAX }
    }
}

impl InputLimits {
    pub(crate) const NONE: Self = Self { term_bytes: usize::MAX, entity_expansion: u64::MAX, document_bytes: u64::MAX };

    pub(super) fn too_long(&self, what: &str) -> LimitExceeded {
        LimitExceeded(format!("{what} is longer than the limit of {} bytes (max-term-size)", self.term_bytes))
    }
}

/// A limit that was passed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct LimitExceeded(String);

impl LimitExceeded {
    pub(super) fn at(&self, place: impl std::fmt::Display) -> Error {
        ErrorKind::TooLarge(format!("{place}: {self}")).into()
    }
}

/// Fails once more than `max_bytes` bytes have been read.
pub(super) struct BoundedReader<R> {
    pub inner: R,
    pub read: u64,
    pub max_bytes: u64,
}

impl<R: Read> Read for BoundedReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.read += count as u64;
        if self.read > self.max_bytes {
            let problem = format!("it unpacks to more than the limit of {} bytes (max-upload-size)", self.max_bytes);
            return Err(io::Error::other(LimitExceeded(problem)));
        }
        Ok(count)
    }
}

/// Triple terms, and JSON's arrays and objects, may nest this deep.
pub(super) const MAX_NESTING: usize = 128;
