//! Carries a result from the thread that writes it to the task that sends it, with back-pressure.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::mpsc;
use tropism_client::Error;
use tropism_query::{CancelOnDrop, Cancellation, Format};

use crate::engine::Engine;
use crate::errors::{crashed, from_query};

/// A result that fails before it has this many bytes is reported as a plain error, with no partial body.
const CHUNK_BYTES: usize = 128 << 10;
const CHUNKS_AHEAD: usize = 4;
pub(crate) const CHECK_EVERY: Duration = Duration::from_millis(50);

struct Chunk {
    format: Format,
    bytes: Bytes,
    is_last: bool,
}

/// A result that has begun. Dropping it cancels the rest.
pub(crate) struct Output {
    pub format: Format,
    pub first: Bytes,
    /// `None` if `first` is all of it.
    pub rest: Option<Rest>,
}

pub(crate) struct Rest {
    chunks: mpsc::Receiver<Result<Chunk, Error>>,
    cancel: CancelOnDrop,
}

impl Rest {
    async fn receive(&mut self) -> Result<Chunk, Error> {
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

pub(crate) struct Writer {
    format: Format,
    buffer: Vec<u8>,
    chunks: mpsc::Sender<Result<Chunk, Error>>,
    cancellation: Cancellation,
    runtime: tokio::runtime::Handle,
    /// A client that takes nothing for this long loses its query, which frees the thread and the snapshot.
    patience: Duration,
}

impl Writer {
    pub(crate) fn start(&mut self, format: Format) -> &mut dyn Write {
        self.format = format;
        self
    }

    fn send(&self, message: Result<Chunk, Error>) -> io::Result<()> {
        let (Err(mpsc::error::TrySendError::Full(mut message)), started) =
            (self.chunks.try_send(message), Instant::now())
        else {
            return Ok(());
        };
        while self.cancellation.check().is_ok() {
            match self.runtime.block_on(self.chunks.send_timeout(message, CHECK_EVERY)) {
                Ok(()) => return Ok(()),
                Err(mpsc::error::SendTimeoutError::Timeout(unsent)) if started.elapsed() < self.patience => {
                    message = unsent
                }
                Err(_) => {
                    self.cancellation.cancel();
                    break;
                }
            }
        }
        Err(io::Error::other("the client stopped reading"))
    }

    fn chunk(&mut self, is_last: bool) -> Chunk {
        Chunk { format: self.format, bytes: std::mem::take(&mut self.buffer).into(), is_last }
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.buffer.extend_from_slice(bytes);
        if self.buffer.len() >= CHUNK_BYTES {
            self.cancellation.check().map_err(io::Error::other)?;
            let chunk = self.chunk(false);
            self.send(Ok(chunk))?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Engine {
    /// Runs `write` on a thread that may block, and waits for its first chunk.
    pub(crate) async fn produce(
        &self,
        cancellation: Cancellation,
        write: impl FnOnce(&mut Writer) -> Result<(), Error> + Send + 'static,
    ) -> Result<Output, Error> {
        let (sender, chunks) = mpsc::channel(CHUNKS_AHEAD);
        let mut rest = Rest { chunks, cancel: CancelOnDrop(cancellation.clone()) };
        let runtime = tokio::runtime::Handle::current();
        let mut writer = Writer {
            format: Format::Json,
            buffer: Vec::new(),
            chunks: sender,
            cancellation,
            runtime,
            patience: self.config.client_timeout,
        };
        tokio::task::spawn_blocking(move || {
            let last = write(&mut writer).map(|()| writer.chunk(true));
            // Whatever failed after the request was ended, failed for that reason.
            writer.send(last.map_err(|error| writer.cancellation.check().map_or_else(from_query, |()| error)))
        });
        let Chunk { format, bytes, is_last } = rest.receive().await.map_err(|error| self.blame_closing(error))?;
        Ok(Output { format, first: bytes, rest: (!is_last).then_some(rest) })
    }
}
