//! Compression, told by the first bytes and not by the name.

use std::io;

use super::reader::{InputReader, peek};

/// Accepts frames made with `zstd --long=31`.
const ZSTD_WINDOW_LOG: u32 = 31;

/// The extensions that say nothing about the RDF syntax inside.
pub(super) const COMPRESSED_EXTENSIONS: [&str; 6] = ["gz", "gzip", "bz2", "xz", "zst", "zstd"];

/// Every decoder here reads on through concatenated members, as parallel compressors write them.
pub(super) fn decompress_input(reader: InputReader<'_>) -> io::Result<InputReader<'_>> {
    let (start, reader) = peek(reader, 6)?;
    Ok(match start[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(reader)),
        // "BZh9" could start a text, so the magic number of a block or of the stream's end must follow.
        [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41] | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72] => {
            Box::new(bzip2::read::MultiBzDecoder::new(reader))
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0] => Box::new(liblzma::read::XzDecoder::new_multi_decoder(reader)),
        // A zstd file starts with a frame of data or with a skippable one.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::new(reader)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG)?;
            Box::new(decoder)
        }
        [b'P', b'K', 3, 4, ..] => return Err(io::Error::other("it is a zip archive; unpack it and load the files")),
        _ => reader,
    })
}
