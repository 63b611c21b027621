//! Answers of any length, sent a chunk at a time and only as fast as they are read.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tropism_query::{CancelOnDrop, Cancellation, Packets};

use crate::error::{PeerError, PeerResult};
use crate::transport::link::PeerLink;
use crate::transport::messages::{StreamChunk, StreamId, StreamJob};
use crate::transport::pending_call::PendingCall;

/// A chunk is sent once its packets take this many bytes.
const CHUNK_BYTES: usize = 128 << 10;
/// A reader that takes nothing for this long loses its stream, which frees the thread and the version.
const STALL_TIMEOUT: Duration = Duration::from_secs(600);

/// The receiving end of a job.
pub(crate) struct StreamReader {
    runtime: Handle,
    link: PeerResult<Arc<PeerLink>>,
    cancellation: Cancellation,
    arrived: std::vec::IntoIter<Bytes>,
    /// The next chunk is asked for while this one is read.
    next: Option<PendingCall<StreamChunk>>,
    /// The reader picks it, so that it can close a job whose first chunk is still on its way.
    id: StreamId,
    /// Whether the other node still runs the job.
    is_open: bool,
}

impl StreamReader {
    pub(crate) fn start(
        runtime: &Handle,
        link: PeerResult<Arc<PeerLink>>,
        job: StreamJob,
        cancellation: &Cancellation,
    ) -> Self {
        let first_link = link.clone();
        let id = fastrand::u64(..);
        let next = Some(PendingCall::spawn(runtime, async move {
            first_link?.call(async |peer, context| peer.start(context, id, job).await).await
        }));
        Self {
            runtime: runtime.clone(),
            link,
            cancellation: cancellation.clone(),
            arrived: Default::default(),
            next,
            id,
            is_open: true,
        }
    }

    /// Blocks until the next packet is there. `None` is the end.
    pub(crate) fn packet(&mut self) -> PeerResult<Option<Bytes>> {
        while self.arrived.len() == 0
            && let Some(next) = self.next.take()
        {
            let StreamChunk { packets, is_last } = next.wait(&self.cancellation)?;
            let link = self.link.clone();
            let runtime = &self.runtime;
            let id = self.id;
            self.next = (!is_last).then(|| {
                PendingCall::spawn(runtime, async move {
                    link?.call(async |peer, context| peer.next(context, id).await).await
                })
            });
            self.arrived = packets.into_iter();
            self.is_open = !is_last;
        }
        Ok(self.arrived.next())
    }
}

impl Packets for StreamReader {
    fn next(&mut self) -> tropism_query::Result<Option<Vec<u8>>> {
        // The other node has the same deadline, and this one's error is the one to report.
        let packet = self.packet().map_err(|error| self.cancellation.check().err().unwrap_or(error.into()))?;
        Ok(packet.map(Into::into))
    }
}

impl Drop for StreamReader {
    fn drop(&mut self) {
        // A job that was not read to its end is cancelled, and nobody waits for that.
        if self.is_open
            && let Ok(link) = self.link.clone()
        {
            let id = self.id;
            self.runtime.spawn(async move { link.call(async |peer, context| peer.close(context, id).await).await });
        }
    }
}

/// The jobs that one connection has started and not yet read to their ends.
pub(crate) struct StreamServer {
    open: Mutex<HashMap<StreamId, RunningJob>>,
    /// Counts the jobs of all connections.
    tasks: TaskTracker,
}

/// Dropping it cancels the job.
struct RunningJob {
    chunks: mpsc::Receiver<PeerResult<StreamChunk>>,
    _cancel: CancelOnDrop,
    _counted: TaskTrackerToken,
}

/// Adds a packet to a stream. It blocks while the reader is behind.
pub(crate) type EmitPacket<'a> = &'a mut dyn FnMut(Vec<u8>) -> PeerResult<()>;

impl StreamServer {
    pub(crate) fn new(tasks: TaskTracker) -> Self {
        Self { open: Mutex::default(), tasks }
    }

    /// Runs `job` on a thread that may block, and returns its first chunk.
    pub(crate) async fn start(
        &self,
        id: StreamId,
        cancellation: Cancellation,
        job: impl FnOnce(EmitPacket<'_>) -> PeerResult<()> + Send + 'static,
    ) -> PeerResult<StreamChunk> {
        // With room for one chunk, the job runs only a little ahead of its reader.
        let (sender, chunks) = mpsc::channel(1);
        let runtime = Handle::current();
        tokio::task::spawn_blocking(move || {
            let send = |chunk| match sender.try_send(chunk) {
                Err(mpsc::error::TrySendError::Full(chunk)) => {
                    runtime.block_on(sender.send_timeout(chunk, STALL_TIMEOUT)).is_ok()
                }
                outcome => outcome.is_ok(),
            };
            let mut packets = Vec::new();
            let mut bytes = 0;
            let gauge = metrics::gauge!("tropism_tasks_running");
            gauge.increment(1);
            let outcome = job(&mut |packet| {
                bytes += packet.len();
                packets.push(packet.into());
                if bytes < CHUNK_BYTES {
                    return Ok(());
                }
                bytes = 0;
                let is_sent = send(Ok(StreamChunk { packets: std::mem::take(&mut packets), is_last: false }));
                if is_sent { Ok(()) } else { Err(PeerError::unavailable("the reader has gone")) }
            });
            gauge.decrement(1);
            send(outcome.map(|()| StreamChunk { packets, is_last: true }))
        });
        self.read(id, RunningJob { chunks, _cancel: CancelOnDrop(cancellation), _counted: self.tasks.token() }).await
    }

    pub(crate) async fn next(&self, id: StreamId) -> PeerResult<StreamChunk> {
        let running = self
            .open
            .lock()
            .remove(&id)
            .ok_or_else(|| PeerError::unavailable("a connection broke in the middle of an answer"))?;
        self.read(id, running).await
    }

    async fn read(&self, id: StreamId, mut running: RunningJob) -> PeerResult<StreamChunk> {
        let chunk = running
            .chunks
            .recv()
            .await
            .unwrap_or_else(|| Err(PeerError::Failed("its work ended without an answer".into())))?;
        // The job is out of the map while it is read, so a call that is cancelled drops it, and so cancels it.
        if !chunk.is_last {
            self.open.lock().insert(id, running);
        }
        Ok(chunk)
    }

    pub(crate) fn close(&self, id: StreamId) {
        self.open.lock().remove(&id);
    }
}
