//! Carries a result from the thread that writes it to the task that sends it, with back-pressure.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::mpsc;
use tropism_client::Error;
use tropism_query::{CancelOnDrop, Cancellation, Format};

use super::entity_tag::EntityTag;
use crate::errors::{crashed, from_query};

/// A result that fails before it has this many bytes is reported as a plain error, with no partial body.
const CHUNK_BYTES: usize = 128 << 10;
const CHUNKS_AHEAD: usize = 4;
/// How often a thread that waits for its client looks whether it has been cancelled.
pub(crate) const CHECK_EVERY: Duration = Duration::from_millis(50);

struct ResultChunk {
    format: Format,
    bytes: Bytes,
    is_last: bool,
}

/// A result that has begun. Dropping it cancels the rest.
pub(crate) struct ResultStream {
    pub format: Format,
    pub first: Bytes,
    /// `None` if `first` is all of it.
    pub rest: Option<RemainingChunks>,
    pub tag: Option<EntityTag>,
}

impl ResultStream {
    /// A result that is all there already.
    pub(crate) fn complete(format: Format, bytes: Vec<u8>) -> Self {
        Self { format, first: bytes.into(), rest: None, tag: None }
    }
}

pub(crate) struct RemainingChunks {
    chunks: mpsc::Receiver<Result<ResultChunk, Error>>,
    cancel: CancelOnDrop,
}

impl RemainingChunks {
    async fn receive(&mut self) -> Result<ResultChunk, Error> {
        // A writer that gave up on a slow reader could not send its reason.
        let silence = || self.cancel.0.check().err().map_or_else(crashed, from_query);
        self.chunks.recv().await.unwrap_or_else(|| Err(silence()))
    }

    /// The next bytes, and what remains after them.
    pub(crate) async fn next(mut self) -> Result<(Bytes, Option<Self>), Error> {
        let chunk = self.receive().await?;
        Ok((chunk.bytes, (!chunk.is_last).then_some(self)))
    }
}

/// The blocking thread's end of a stream.
pub(crate) struct ChunkWriter {
    format: Format,
    buffer: Vec<u8>,
    chunks: mpsc::Sender<Result<ResultChunk, Error>>,
    cancellation: Cancellation,
    runtime: tokio::runtime::Handle,
    /// A client that takes nothing for this long loses its query, which frees the thread and the snapshot.
    client_timeout: Duration,
}

impl ChunkWriter {
    /// Names the result's format, which the receiver learns from the first chunk.
    pub(crate) fn start(&mut self, format: Format) -> &mut dyn Write {
        self.format = format;
        self
    }

    fn send(&self, message: Result<ResultChunk, Error>) -> io::Result<()> {
        let Err(mpsc::error::TrySendError::Full(mut message)) = self.chunks.try_send(message) else { return Ok(()) };
        // The channel is full, so wait for the client in short steps, between which a cancellation is noticed.
        let started = Instant::now();
        while self.cancellation.check().is_ok() {
            match self.runtime.block_on(self.chunks.send_timeout(message, CHECK_EVERY)) {
                Ok(()) => return Ok(()),
                Err(mpsc::error::SendTimeoutError::Timeout(unsent)) if started.elapsed() < self.client_timeout => {
                    message = unsent
                }
                // The client has gone, or has taken nothing for too long.
                Err(_) => {
                    self.cancellation.cancel();
                    break;
                }
            }
        }
        Err(io::Error::other("the client stopped reading"))
    }

    fn take_chunk(&mut self, is_last: bool) -> ResultChunk {
        ResultChunk { format: self.format, bytes: std::mem::take(&mut self.buffer).into(), is_last }
    }
}

impl Write for ChunkWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= CHUNK_BYTES {
            self.cancellation.check().map_err(io::Error::other)?;
            let chunk = self.take_chunk(false);
            self.send(Ok(chunk))?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Runs `write` on a thread that may block, and waits for its first chunk.
pub(super) async fn spawn(
    cancellation: Cancellation,
    client_timeout: Duration,
    write: impl FnOnce(&mut ChunkWriter) -> Result<(), Error> + Send + 'static,
) -> Result<ResultStream, Error> {
    let (sender, chunks) = mpsc::channel(CHUNKS_AHEAD);
    let mut rest = RemainingChunks { chunks, cancel: CancelOnDrop(cancellation.clone()) };
    let runtime = tokio::runtime::Handle::current();
    let mut writer =
        ChunkWriter { format: Format::Json, buffer: Vec::new(), chunks: sender, cancellation, runtime, client_timeout };
    tokio::task::spawn_blocking(move || {
        let last = write(&mut writer).map(|()| writer.take_chunk(true));
        // Whatever failed after the request was ended, failed for that reason.
        writer.send(last.map_err(|error| writer.cancellation.check().map_or_else(from_query, |()| error)))
    });
    let ResultChunk { format, bytes, is_last } = rest.receive().await?;
    Ok(ResultStream { format, first: bytes, rest: (!is_last).then_some(rest), tag: None })
}
