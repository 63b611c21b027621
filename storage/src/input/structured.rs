//! Turtle, TriG, RDF/XML and JSON-LD, which are read from start to end by the ox parsers.

use std::io::{self, BufRead, BufReader, Read};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use oxrdfio::{JsonLdProfileSet, LoadedDocument, RdfFormat, RdfParseError, RdfParser, ReaderQuadParser};

use super::encoding::advise;
use super::xml_depth::XmlDepth;
use super::{Chunk, ContextLoader, Origin, Reader};
use crate::{Error, Result, SyntaxError};

pub(super) struct Structured<'a> {
    origin: Arc<Origin>,
    parser: ReaderQuadParser<Tracked<'a>>,
    position: Arc<Position>,
}

/// How far the parser has read, counted from 0. It places the errors that come with no place of their own.
#[derive(Default)]
struct Position {
    line: AtomicU64,
    column: AtomicU64,
    is_unfinished: AtomicBool,
}

struct Tracked<'a> {
    reader: BufReader<Reader<'a>>,
    position: Arc<Position>,
    /// XML is handed out one tag at a time, so that the position is the end of the tag being parsed.
    xml: Option<XmlDepth>,
}

impl Read for Tracked<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let available = self.reader.fill_buf()?;
        let tag_end = self.xml.as_ref().and_then(|_| memchr::memchr(b'>', available));
        let bytes = &available[..tag_end.map_or(available.len(), |at| at + 1).min(buffer.len())];
        let (mut line, mut column) = (self.position.line.load(Relaxed), self.position.column.load(Relaxed));
        let last_line = memchr::memrchr(b'\n', bytes).map_or(bytes, |at| &bytes[at + 1..]);
        if last_line.len() < bytes.len() {
            (line, column) = (line + memchr::memchr_iter(b'\n', bytes).count() as u64, 0);
        }
        column += last_line.iter().filter(|byte| **byte & 0xc0 != 0x80).count() as u64;
        self.position.line.store(line, Relaxed);
        self.position.column.store(column, Relaxed);
        if let Some(xml) = &mut self.xml {
            xml.read(bytes);
            self.position.is_unfinished.store(!xml.is_complete(), Relaxed);
        }
        let count = bytes.len();
        buffer[..count].copy_from_slice(bytes);
        self.reader.consume(count);
        Ok(count)
    }
}

impl<'a> Structured<'a> {
    pub(super) fn new(
        origin: Arc<Origin>,
        content: Reader<'a>,
        base: Option<String>,
        contexts: Option<ContextLoader>,
    ) -> Result<Self> {
        let mut parser = RdfParser::from_format(origin.format);
        if let Some(base) = base {
            let invalid = |error| Error::input(&origin.name, format_args!("the base <{base}> is not an IRI: {error}"));
            parser = parser.with_base_iri(&base).map_err(invalid)?;
        }
        let position = Arc::new(Position::default());
        let xml = (origin.format == RdfFormat::RdfXml).then(XmlDepth::default);
        let reader = Tracked { reader: BufReader::new(content), position: Arc::clone(&position), xml };
        let contexts = AssertUnwindSafe(contexts);
        let parser = parser.for_reader(reader).with_document_loader(move |iri| {
            let content = contexts.as_ref().ok_or("remote contexts are not enabled")?(iri)?;
            let format = RdfFormat::JsonLd { profile: JsonLdProfileSet::empty() };
            Ok(LoadedDocument { url: iri.to_owned(), content, format })
        });
        Ok(Self { origin, parser, position })
    }

    pub(super) fn next(&mut self, bytes: usize) -> Result<Option<Chunk>> {
        let mut chunk = Chunk::new(Vec::new(), &self.origin);
        while chunk.quads.is_empty() || chunk.text.len() < bytes {
            match self.parser.next() {
                Some(Ok(quad)) => {
                    chunk.push(&quad, &self.origin).map_err(|problem| self.syntax_error(problem, None))?
                }
                Some(Err(RdfParseError::Io(error))) => return Err(self.origin.read_error(&error)),
                Some(Err(RdfParseError::Syntax(error))) => {
                    let place = error.location().map(|place| (place.start.line + 1, place.start.column + 1));
                    return Err(self.syntax_error(error.to_string(), place));
                }
                None if self.position.is_unfinished.load(Relaxed) => {
                    return Err(self.syntax_error("the file ends before its elements are closed".into(), None));
                }
                None => break,
            }
        }
        Ok((!chunk.quads.is_empty()).then_some(chunk))
    }

    fn syntax_error(&self, message: String, place: Option<(u64, u64)>) -> Error {
        let read_so_far = (self.position.line.load(Relaxed) + 1, self.position.column.load(Relaxed).max(1));
        let (line, column) = place.unwrap_or(read_so_far);
        SyntaxError { document: self.origin.name.clone(), line, column, message: complaint(message) }.into()
    }
}

/// An ox parser's message without its own account of the place, and with a cure if one is known.
pub(super) fn complaint(message: String) -> String {
    let cause = message.strip_prefix("Parser error ").and_then(|rest| rest.split_once(": "));
    advise(cause.map_or(message.clone(), |(_, cause)| cause.to_owned()))
}
