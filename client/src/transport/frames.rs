//! Messages on a stream, each after its length in four bytes.

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

/// A larger message would close the connection, so results and documents travel in pieces.
pub const MOST_FRAME_BYTES: usize = 1 << 30;
const HEADER_BYTES: usize = 4;
/// The room that is made for a message before more than this of it has arrived.
const MAX_RESERVE: usize = 256 << 10;

/// Unlike Tokio's codec for this format, it makes room for a message as that arrives, and not as it is announced.
pub struct Frames;

fn too_large() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("a message is larger than {MOST_FRAME_BYTES} bytes"))
}

impl Decoder for Frames {
    type Item = BytesMut;
    type Error = io::Error;

    fn decode(&mut self, buffer: &mut BytesMut) -> io::Result<Option<BytesMut>> {
        let Some(header) = buffer.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
        let length = u32::from_be_bytes(*header) as usize;
        if length > MOST_FRAME_BYTES {
            return Err(too_large());
        }
        let missing = (HEADER_BYTES + length).saturating_sub(buffer.len());
        if missing > 0 {
            buffer.reserve(missing.min(MAX_RESERVE));
            return Ok(None);
        }
        buffer.advance(HEADER_BYTES);
        Ok(Some(buffer.split_to(length)))
    }
}

impl Encoder<Bytes> for Frames {
    type Error = io::Error;

    fn encode(&mut self, message: Bytes, buffer: &mut BytesMut) -> io::Result<()> {
        if message.len() > MOST_FRAME_BYTES {
            return Err(too_large());
        }
        buffer.reserve(HEADER_BYTES + message.len());
        buffer.put_u32(message.len() as u32);
        buffer.extend_from_slice(&message);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use tokio_util::codec::LengthDelimitedCodec;

    use super::*;

    #[test]
    fn announcing_a_gigabyte_reserves_next_to_nothing() {
        let mut buffer = BytesMut::from(&(MOST_FRAME_BYTES as u32).to_be_bytes()[..]);
        assert!(Frames.decode(&mut buffer).unwrap().is_none());
        assert!(buffer.capacity() <= 2 * MAX_RESERVE);
        assert!(Frames.decode(&mut BytesMut::from(&u32::MAX.to_be_bytes()[..])).is_err());
    }

    #[test]
    fn messages_are_framed_as_earlier_releases_frame_them() {
        let messages = [&b"one"[..], b"", b"three"].map(Bytes::from_static);
        let mut theirs = BytesMut::new();
        let mut ours = BytesMut::new();
        for message in &messages {
            LengthDelimitedCodec::new().encode(message.clone(), &mut theirs).unwrap();
            Frames.encode(message.clone(), &mut ours).unwrap();
        }
        assert_eq!(ours, theirs);
        let mut arrived = BytesMut::new();
        let decode = |byte: u8| {
            arrived.put_u8(byte);
            Frames.decode(&mut arrived).unwrap()
        };
        assert_eq!(theirs.into_iter().filter_map(decode).collect::<Vec<_>>(), messages);
    }
}
