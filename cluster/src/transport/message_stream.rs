//! The messages of [direct calls](super::direct), framed and encoded as all others are, on a stream that blocks.

use std::io::{self, ErrorKind, Read, Write};
use std::pin::Pin;
use std::time::Instant;

use bytes::{Buf, BytesMut};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tarpc::tokio_serde::{Deserializer, Serializer};
use tokio_util::codec::{Decoder, Encoder};
use tropism_client::rpc::{BlockingStream, Frames, MessagePack};

const READ_BYTES: usize = 16 << 10;

/// A socket's timeout never fires while bytes keep moving, so a long message is also broken off at an instant.
fn check_time(until: Option<Instant>) -> io::Result<()> {
    if until.is_some_and(|until| Instant::now() > until) { Err(ErrorKind::WouldBlock.into()) } else { Ok(()) }
}

/// After a timeout, [`Self::flush`] and [`Self::receive`] can be called again and lose nothing.
pub(crate) struct MessageStream {
    stream: BlockingStream,
    unsent: BytesMut,
    /// What has been read and is no whole message yet.
    arrived: BytesMut,
    read_buffer: Box<[u8]>,
}

impl MessageStream {
    pub(crate) fn new(stream: BlockingStream) -> Self {
        Self { stream, unsent: BytesMut::new(), arrived: BytesMut::new(), read_buffer: vec![0; READ_BYTES].into() }
    }

    /// Adds a message to what [`Self::flush`] writes.
    pub(crate) fn queue(&mut self, message: &impl Serialize) -> io::Result<()> {
        Frames.encode(Pin::new(&mut MessagePack).serialize(message)?, &mut self.unsent)
    }

    pub(crate) fn flush(&mut self, until: Option<Instant>) -> io::Result<()> {
        while !self.unsent.is_empty() {
            check_time(until)?;
            match self.stream.write(&self.unsent)? {
                0 => return Err(ErrorKind::WriteZero.into()),
                written => self.unsent.advance(written),
            }
        }
        self.unsent = BytesMut::new();
        self.stream.flush()
    }

    pub(crate) fn receive<T: DeserializeOwned>(&mut self, until: Option<Instant>) -> io::Result<T> {
        let frame = loop {
            if let Some(frame) = Frames.decode(&mut self.arrived)? {
                break frame;
            }
            check_time(until)?;
            match self.stream.read(&mut self.read_buffer) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(length) => self.arrived.extend_from_slice(&self.read_buffer[..length]),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        };
        // The buffer that a large message has grown is not kept for an idle connection.
        if frame.len() > READ_BYTES {
            self.arrived = BytesMut::from(&self.arrived[..]);
        }
        Pin::new(&mut MessagePack).deserialize(&frame)
    }
}
