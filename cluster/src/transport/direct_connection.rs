//! The caller's end of a connection for [direct calls](super::direct), and how a thread of the runtime waits on it.
//!
//! The runtime's other tasks wait with that thread, unless it hands them to another, which is a good part of a small
//! query's time. So it keeps them while it waits briefly for a reply that is likely to come at once.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use tropism_client::rpc::BlockingStream;

use crate::transport::message_stream::MessageStream;
use crate::transport::messages::{DirectReply, DirectRequest};

/// The longest that a thread waits with the runtime's tasks. The kernel rounds it up to its tick.
const BRIEF_WAIT: Duration = Duration::from_millis(1);
/// A longer wait than this is worth handing them over for.
const SLOW_WAIT: Duration = Duration::from_micros(500);
/// After so many of those in a row they are handed over at once, until a wait is short again.
const MAX_SLOW_WAITS: u32 = 4;
/// The longest wait for the other node, during which a query cannot be cancelled.
const TIMEOUT: Duration = Duration::from_millis(20);

/// After a failure it is of no more use.
pub(super) struct DirectConnection {
    messages: MessageStream,
    slow_waits: u32,
}

impl DirectConnection {
    pub(super) fn new(stream: BlockingStream) -> io::Result<Self> {
        stream.socket().set_read_timeout(Some(BRIEF_WAIT))?;
        stream.socket().set_write_timeout(Some(BRIEF_WAIT))?;
        Ok(Self { messages: MessageStream::new(stream), slow_waits: 0 })
    }

    pub(super) fn send(&mut self, request: &DirectRequest) -> io::Result<()> {
        self.messages.queue(request)?;
        complete(true, |until| self.messages.flush(Some(until)))
    }

    /// The next reply. Unless its query `is_alone` on this node, the runtime has other work and is not held up at all.
    pub(super) fn receive(&mut self, is_alone: bool) -> io::Result<DirectReply> {
        let started = Instant::now();
        let reply = complete(is_alone && self.slow_waits < MAX_SLOW_WAITS, |until| self.messages.receive(Some(until)))?;
        self.slow_waits = if started.elapsed() < SLOW_WAIT { 0 } else { self.slow_waits.saturating_add(1) };
        Ok(reply)
    }
}

/// Repeats `step` while the socket times out. Only the first try, if it `is_likely_brief`, holds up the runtime.
fn complete<T>(is_likely_brief: bool, mut step: impl FnMut(Instant) -> io::Result<T>) -> io::Result<T> {
    let started = Instant::now();
    let mut try_once = || match step(Instant::now() + BRIEF_WAIT) {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted) => {
            (started.elapsed() > TIMEOUT).then(|| Err(ErrorKind::TimedOut.into()))
        }
        outcome => Some(outcome),
    };
    if is_likely_brief && let Some(outcome) = try_once() {
        return outcome;
    }
    tokio::task::block_in_place(|| {
        loop {
            if let Some(outcome) = try_once() {
                return outcome;
            }
        }
    })
}
