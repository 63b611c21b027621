//! Takes in an upload whole before the store is locked for it, so that a slow sender holds up no other writer.

use std::io::Write;

use axum::http::StatusCode;
use bytes::Bytes;
use futures::{Stream, StreamExt};
use tempfile::SpooledTempFile;
use tropism_client::{Error, ErrorKind};
use xxhash_rust::xxh3::Xxh3;

use super::error::HttpError;
use crate::engine::state::Engine;
use crate::errors::crashed;

/// A smaller upload never touches the disk, and a larger one is written in pieces of this size.
const MEMORY_BYTES: usize = 1 << 20;

/// One document of an upload.
pub(super) struct Spooled {
    pub file: SpooledTempFile,
    /// Of its bytes.
    pub hash: u64,
}

/// `received` counts the bytes of all parts of a request.
pub(super) async fn spool<E: std::fmt::Display>(
    chunks: impl Stream<Item = Result<Bytes, E>>,
    engine: &Engine,
    received: &mut u64,
) -> Result<Spooled, HttpError> {
    // The parts of one request share the memory, so a form of many small files goes to disk too.
    let mut file =
        tempfile::spooled_tempfile_in(MEMORY_BYTES.saturating_sub(*received as usize), engine.database.store.scratch());
    let mut pending = Vec::new();
    let mut hasher = Xxh3::new();
    let mut chunks = std::pin::pin!(chunks);
    loop {
        let chunk = chunks
            .next()
            .await
            .transpose()
            .map_err(|error| HttpError::bad_request(format!("the upload is broken: {error}")))?;
        *received += chunk.as_ref().map_or(0, Bytes::len) as u64;
        let limit = engine.config.max_upload_size;
        if *received > limit {
            return Err(HttpError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the upload is larger than the limit of {limit} bytes (max-upload-size)"),
            ));
        }
        let is_end = chunk.is_none();
        if let Some(chunk) = chunk {
            pending.extend_from_slice(&chunk);
        }
        if is_end || pending.len() >= MEMORY_BYTES {
            let piece = std::mem::take(&mut pending);
            hasher.update(&piece);
            // The file moves to a thread that may block, and comes back.
            let written = tokio::task::spawn_blocking(move || file.write_all(&piece).map(|()| file));
            let failed = |cause: std::io::Error| {
                Error::new(ErrorKind::Server, format!("cannot keep the upload on disk: {cause}"))
            };
            file = written.await.map_err(|_| crashed())?.map_err(failed)?;
        }
        if is_end {
            return Ok(Spooled { file, hash: hasher.digest() });
        }
    }
}
