//! The byte stream that each stage of the input wraps.

use std::io::{self, Read};

pub(super) type InputReader<'a> = Box<dyn Read + Send + 'a>;

/// Up to `count` first bytes, and a reader that still starts with them.
pub(super) fn peek(mut reader: InputReader<'_>, count: u64) -> io::Result<(Vec<u8>, InputReader<'_>)> {
    let mut start = Vec::new();
    reader.by_ref().take(count).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(io::Cursor::new(start).chain(reader))))
}
