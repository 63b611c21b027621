//! One connection for [direct calls](super::direct), and how a thread of the runtime waits on it.
//!
//! That thread must not sleep while it has the runtime's other tasks, and handing those to another thread is a good
//! part of a small query's time. So it polls for a reply that is likely to come at once, and hands them over only to
//! sleep.

use std::io::{self, ErrorKind, Read, Write};
use std::pin::Pin;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use tarpc::tokio_serde::{Deserializer, Serializer};
use tokio_util::codec::{Decoder, Encoder};
use tropism_client::rpc::{BlockingStream, Frames, MessagePack};

use crate::transport::messages::{DirectReply, DirectRequest};

/// The longest that a thread polls.
const POLL_TIME: Duration = Duration::from_micros(400);
/// Once so many waits in a row have been longer than that, it does not poll until one is shorter again.
const MAX_SLOW_WAITS: u32 = 4;
/// The longest wait for the other node, during which a query cannot be cancelled.
const TIMEOUT: Duration = Duration::from_millis(20);
const READ_BYTES: usize = 16 << 10;

/// After a failure it is of no more use.
pub(super) struct DirectConnection {
    stream: BlockingStream,
    /// What has been read and is no whole reply yet.
    arrived: BytesMut,
    read_buffer: Box<[u8]>,
    slow_waits: u32,
}

impl DirectConnection {
    pub(super) fn new(stream: BlockingStream) -> io::Result<Self> {
        stream.socket().set_read_timeout(Some(TIMEOUT))?;
        stream.socket().set_write_timeout(Some(TIMEOUT))?;
        Ok(Self { stream, arrived: BytesMut::new(), read_buffer: vec![0; READ_BYTES].into(), slow_waits: 0 })
    }

    pub(super) fn send(&mut self, request: &DirectRequest) -> io::Result<()> {
        let mut unsent = BytesMut::new();
        Frames.encode(Pin::new(&mut MessagePack).serialize(request)?, &mut unsent)?;
        self.complete(Duration::ZERO, |Self { stream, .. }| {
            while !unsent.is_empty() {
                match stream.write(&unsent)? {
                    0 => return Err(ErrorKind::WriteZero.into()),
                    written => unsent.advance(written),
                }
            }
            stream.flush()
        })
    }

    /// The next reply. Unless it `may_poll`, the processor is left to other queries meanwhile.
    pub(super) fn receive(&mut self, may_poll: bool) -> io::Result<DirectReply> {
        let started = Instant::now();
        let poll_time = if may_poll && self.slow_waits < MAX_SLOW_WAITS { POLL_TIME } else { Duration::ZERO };
        let frame = self.complete(poll_time, |Self { stream, arrived, read_buffer, .. }| {
            loop {
                if let Some(frame) = Frames.decode(arrived)? {
                    return Ok(frame);
                } else if started.elapsed() > TIMEOUT {
                    return Err(ErrorKind::TimedOut.into());
                }
                match stream.read(read_buffer)? {
                    0 => return Err(ErrorKind::UnexpectedEof.into()),
                    length => arrived.extend_from_slice(&read_buffer[..length]),
                }
            }
        })?;
        self.slow_waits = if started.elapsed() < POLL_TIME { 0 } else { self.slow_waits.saturating_add(1) };
        // The buffer that a large reply has grown is not kept for an idle connection.
        if frame.len() > READ_BYTES {
            self.arrived = BytesMut::from(&self.arrived[..]);
        }
        Pin::new(&mut MessagePack).deserialize(&frame)
    }

    /// Repeats `step` while it would block, for `poll_time` at most. Then it lets it block.
    fn complete<T>(&mut self, poll_time: Duration, mut step: impl FnMut(&mut Self) -> io::Result<T>) -> io::Result<T> {
        let started = Instant::now();
        loop {
            match step(self) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && started.elapsed() >= poll_time => break,
                // The other node may be a process that is waiting for this very core.
                Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::yield_now(),
                outcome => return outcome,
            }
        }
        self.stream.socket().set_nonblocking(false)?;
        let outcome = tokio::task::block_in_place(|| step(self))?;
        self.stream.socket().set_nonblocking(true)?;
        Ok(outcome)
    }
}
