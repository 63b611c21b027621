//! Calls from threads that may block, and answers of any length, a chunk at a time and only as fast as they are read.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self as blocking, RecvTimeoutError};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::runtime::Handle as Runtime;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;
use tropism_query::{CancelOnDrop, Cancellation, Packets};

use crate::link::Link;
use crate::wire::{Chunk, Fault, Handle, Job, Reply};

const CHUNK_BYTES: usize = 128 << 10;
const CHECK_EVERY: Duration = Duration::from_millis(20);
/// A reader that takes nothing for this long loses its stream, which frees the thread and the version.
const STALL: Duration = Duration::from_secs(600);

/// A call that is under way. Dropping it cancels the call.
pub(crate) struct Pending<T> {
    reply: blocking::Receiver<Reply<T>>,
    task: AbortHandle,
}

impl<T: Send + 'static> Pending<T> {
    pub(crate) fn spawn(runtime: &Runtime, call: impl Future<Output = Reply<T>> + Send + 'static) -> Self {
        let (sender, reply) = blocking::sync_channel(1);
        Self { reply, task: runtime.spawn(async move { _ = sender.send(call.await) }).abort_handle() }
    }

    /// Blocks until the reply is there, or `cancellation` says to stop.
    pub(crate) fn wait(self, cancellation: &Cancellation) -> Reply<T> {
        loop {
            match self.reply.recv_timeout(CHECK_EVERY) {
                Ok(reply) => return reply,
                Err(RecvTimeoutError::Timeout) => cancellation.check()?,
                Err(RecvTimeoutError::Disconnected) => return Err(Fault::unavailable("this node is stopping")),
            }
        }
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// The receiving end of a job.
pub(crate) struct Incoming {
    runtime: Runtime,
    link: Reply<Arc<Link>>,
    cancellation: Cancellation,
    arrived: std::vec::IntoIter<Bytes>,
    /// The next chunk is asked for while this one is read.
    next: Option<Pending<Chunk>>,
    /// The reader picks it, so that it can close a job whose first chunk is still on its way.
    handle: Handle,
    is_open: bool,
}

impl Incoming {
    pub(crate) fn start(runtime: &Runtime, link: Reply<Arc<Link>>, job: Job, cancellation: &Cancellation) -> Self {
        let own = link.clone();
        let handle = fastrand::u64(..);
        let next = Some(Pending::spawn(runtime, async move {
            own?.call(async |peer, context| peer.start(context, handle, job).await).await
        }));
        Self {
            runtime: runtime.clone(),
            link,
            cancellation: cancellation.clone(),
            arrived: Default::default(),
            next,
            handle,
            is_open: true,
        }
    }

    pub(crate) fn packet(&mut self) -> Reply<Option<Bytes>> {
        while self.arrived.len() == 0
            && let Some(next) = self.next.take()
        {
            let Chunk { packets, is_last } = next.wait(&self.cancellation)?;
            let link = self.link.clone();
            let runtime = &self.runtime;
            let handle = self.handle;
            self.next = (!is_last).then(|| {
                Pending::spawn(runtime, async move {
                    link?.call(async |peer, context| peer.next(context, handle).await).await
                })
            });
            self.arrived = packets.into_iter();
            self.is_open = !is_last;
        }
        Ok(self.arrived.next())
    }
}

impl Packets for Incoming {
    fn next(&mut self) -> tropism_query::Result<Option<Vec<u8>>> {
        // The other node has the same deadline, and this one's error is the one to report.
        let packet = self.packet().map_err(|fault| self.cancellation.check().err().unwrap_or(fault.into()))?;
        Ok(packet.map(Into::into))
    }
}

impl Drop for Incoming {
    fn drop(&mut self) {
        if let (true, handle, Ok(link)) = (self.is_open, self.handle, self.link.clone()) {
            self.runtime.spawn(async move { link.call(async |peer, context| peer.close(context, handle).await).await });
        }
    }
}

/// The jobs that one connection has started and not yet read to their ends.
pub(crate) struct Outgoing {
    open: Mutex<HashMap<Handle, Producer>>,
    /// Counts the jobs of all connections.
    tasks: TaskTracker,
}

/// Dropping it cancels the job.
struct Producer {
    chunks: mpsc::Receiver<Reply<Chunk>>,
    _cancel: CancelOnDrop,
    _counted: TaskTrackerToken,
}

pub(crate) type Emit<'a> = &'a mut dyn FnMut(Vec<u8>) -> Reply<()>;

impl Outgoing {
    pub(crate) fn new(tasks: TaskTracker) -> Self {
        Self { open: Mutex::default(), tasks }
    }

    /// Runs `job` on a thread that may block, and returns its first chunk.
    pub(crate) async fn start(
        &self,
        handle: Handle,
        cancellation: Cancellation,
        job: impl FnOnce(Emit<'_>) -> Reply<()> + Send + 'static,
    ) -> Reply<Chunk> {
        let (sender, chunks) = mpsc::channel(1);
        let runtime = Runtime::current();
        tokio::task::spawn_blocking(move || {
            let send = |chunk| match sender.try_send(chunk) {
                Err(mpsc::error::TrySendError::Full(chunk)) => {
                    runtime.block_on(sender.send_timeout(chunk, STALL)).is_ok()
                }
                outcome => outcome.is_ok(),
            };
            let mut packets = Vec::new();
            let mut bytes = 0;
            let running = metrics::gauge!("tropism_tasks_running");
            running.increment(1);
            let outcome = job(&mut |packet| {
                bytes += packet.len();
                packets.push(packet.into());
                if bytes < CHUNK_BYTES {
                    return Ok(());
                }
                bytes = 0;
                send(Ok(Chunk { packets: std::mem::take(&mut packets), is_last: false }))
                    .then_some(())
                    .ok_or_else(|| Fault::unavailable("the reader has gone"))
            });
            running.decrement(1);
            send(outcome.map(|()| Chunk { packets, is_last: true }))
        });
        self.read(handle, Producer { chunks, _cancel: CancelOnDrop(cancellation), _counted: self.tasks.token() }).await
    }

    pub(crate) async fn next(&self, handle: Handle) -> Reply<Chunk> {
        let producer = self
            .open
            .lock()
            .remove(&handle)
            .ok_or_else(|| Fault::unavailable("a connection broke in the middle of an answer"))?;
        self.read(handle, producer).await
    }

    async fn read(&self, handle: Handle, mut producer: Producer) -> Reply<Chunk> {
        let chunk = producer
            .chunks
            .recv()
            .await
            .unwrap_or_else(|| Err(Fault::Failed("its work ended without an answer".into())))?;
        if !chunk.is_last {
            self.open.lock().insert(handle, producer);
        }
        Ok(chunk)
    }

    pub(crate) fn close(&self, handle: Handle) {
        self.open.lock().remove(&handle);
    }
}
