//! Character encodings. Everything after this module is UTF-8 with no byte-order mark.

use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::reader::{InputReader, peek};

const BUFFER_BYTES: usize = 64 << 10;

/// A byte-order mark decides first, then `label`, then an XML declaration.
pub(super) fn to_utf8<'a>(reader: InputReader<'a>, label: Option<&str>) -> io::Result<InputReader<'a>> {
    let named = |label: &[u8]| {
        let problem =
            || format!("the encoding {:?} is unknown; name one with --encoding", String::from_utf8_lossy(label));
        Encoding::for_label_no_replacement(label).ok_or_else(|| io::Error::other(problem()))
    };
    let (start, mut reader) = peek(reader, 256)?;
    let (encoding, mark_bytes) = match (&start[..], Encoding::for_bom(&start), label) {
        // This comes first, since the mark of UTF-32LE starts as that of UTF-16LE does.
        ([0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [_, 0, 0, 0, ..] | [0, 0, 0, _, ..], ..) => {
            return Err(io::Error::other("it is binary or UTF-32; save it as UTF-8"));
        }
        (_, Some(marked), _) => marked,
        // Senders that say ASCII often send UTF-8, which holds all of ASCII.
        (_, _, Some(label)) if label.to_ascii_lowercase().ends_with("ascii") => (UTF_8, 0),
        (_, _, Some(label)) => (named(label.as_bytes())?, 0),
        // Every RDF syntax starts with an ASCII character.
        ([_, 0, ..], ..) => (UTF_16LE, 0),
        ([0, _, ..], ..) => (UTF_16BE, 0),
        // A declaration that can be read as ASCII is not in UTF-16, whatever it says.
        _ => (declared(&start).map_or(Ok(UTF_8), |at| named(&start[at]))?.output_encoding(), 0),
    };
    // The byte-order mark is skipped.
    reader.read_exact(&mut [0; 3][..mark_bytes])?;
    if encoding != UTF_8 {
        let decoder = encoding.new_decoder_without_bom_handling();
        reader =
            Box::new(Transcoder { reader, decoder, output: io::Cursor::default(), offset: mark_bytes, ended: false });
    }
    declare_utf8(reader)
}

/// Where the name in `<?xml … encoding="name"?>` is.
fn declared(start: &[u8]) -> Option<std::ops::Range<usize>> {
    let declaration = &start[..memchr::memmem::find(start, b"?>").filter(|_| start.starts_with(b"<?xml"))?];
    let attribute = memchr::memmem::find(declaration, b"encoding")?;
    let mut quotes = memchr::memchr2_iter(b'"', b'\'', &declaration[attribute..]).map(|at| attribute + at);
    Some(quotes.next()? + 1..quotes.next()?)
}

/// Makes an XML declaration tell the truth about the decoded text, since the RDF/XML parser insists on UTF-8.
fn declare_utf8(mut reader: InputReader<'_>) -> io::Result<InputReader<'_>> {
    let mut start = Vec::new();
    reader.by_ref().take(256).read_to_end(&mut start)?;
    if let Some(name) = declared(&start) {
        start.splice(name, *b"UTF-8");
    }
    Ok(Box::new(io::Cursor::new(start).chain(reader)))
}

/// Fails on malformed input, where a browser would put a replacement character.
struct Transcoder<'a> {
    reader: InputReader<'a>,
    decoder: Decoder,
    output: io::Cursor<Vec<u8>>,
    offset: usize,
    ended: bool,
}

impl Read for Transcoder<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.output.position() == self.output.get_ref().len() as u64 && !self.ended {
            let mut input = Vec::new();
            self.ended = self.reader.by_ref().take(BUFFER_BYTES as u64).read_to_end(&mut input)? < BUFFER_BYTES;
            // No byte becomes more than three, and a character left over from the last round at most four.
            let mut output = vec![0; input.len() * 3 + 16];
            let (result, read, written) =
                self.decoder.decode_to_utf8_without_replacement(&input, &mut output, self.ended);
            self.offset += read;
            if result != DecoderResult::InputEmpty {
                let encoding = self.decoder.encoding().name();
                let offset = self.offset;
                let problem = format!("it is not {encoding} near byte {offset}; name its encoding with --encoding");
                return Err(io::Error::new(io::ErrorKind::InvalidData, problem));
            }
            output.truncate(written);
            self.output = io::Cursor::new(output);
        }
        self.output.read(buffer)
    }
}

/// Adds the likely cure to a parser's complaint about bytes that are not UTF-8.
pub(super) fn advise(message: String) -> String {
    if message.to_ascii_lowercase().contains("utf-8") {
        return format!("{message}; if the file is in another encoding, name it, as in --encoding windows-1252");
    }
    message
}
