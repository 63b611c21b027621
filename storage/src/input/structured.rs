//! Turtle, TriG, RDF/XML and JSON-LD, which are read from start to end by the ox parsers.

use std::io::{self, BufRead, BufReader, Read};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use oxrdfio::{JsonLdProfileSet, LoadedDocument, RdfFormat, RdfParseError, RdfParser, ReaderQuadParser};

use super::batch::QuadBatch;
use super::document::{ContextLoader, DocumentInfo};
use super::encoding::advise;
use super::reader::InputReader;
use crate::error::{Error, Result, SyntaxError};
use crate::input::sanitizer::dispatch::Sanitizer;
use crate::input::sanitizer::json::JsonSanitizer;
use crate::input::sanitizer::xml::restore_language;

const TOO_LONG: &str = "a term is longer than this syntax's limit of 16 MiB; N-Triples and N-Quads take longer ones";

pub(super) struct StructuredParser<'a> {
    document: Arc<DocumentInfo>,
    parser: ReaderQuadParser<SanitizedReader<'a>>,
    position: Arc<ReadPosition>,
}

/// How far the parser has read, counted from 0. It places the errors that come with no place of their own.
#[derive(Default)]
struct ReadPosition {
    line: AtomicU64,
    column: AtomicU64,
    is_unfinished: AtomicBool,
}

struct SanitizedReader<'a> {
    reader: BufReader<InputReader<'a>>,
    position: Arc<ReadPosition>,
    sanitizer: Sanitizer,
    /// What has passed the sanitizer and the parser has yet to read.
    passed: io::Cursor<Vec<u8>>,
}

/// A fault that the sanitizer found.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Refused(String);

impl ReadPosition {
    fn advance(&self, bytes: &[u8]) {
        let mut line = self.line.load(Relaxed);
        let mut column = self.column.load(Relaxed);
        let last_line = memchr::memrchr(b'\n', bytes).map_or(bytes, |at| &bytes[at + 1..]);
        if last_line.len() < bytes.len() {
            line += memchr::memchr_iter(b'\n', bytes).count() as u64;
            column = 0;
        }
        self.line.store(line, Relaxed);
        // Columns count characters, so UTF-8's continuation bytes are left out.
        self.column.store(column + last_line.iter().filter(|byte| **byte & 0xc0 != 0x80).count() as u64, Relaxed);
    }
}

impl Read for SanitizedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.passed.fill_buf()?.is_empty() {
            let available = self.reader.fill_buf()?;
            // A line's end starts the next portion, so that the position stays on the line that is being parsed.
            let count = self.sanitizer.portion(available);
            let count = count - usize::from(count > 1 && available[count - 1] == b'\n');
            if count == 0 {
                break;
            }
            self.passed.set_position(0);
            self.passed.get_mut().clear();
            let outcome = self.sanitizer.pass(&available[..count], self.passed.get_mut());
            self.position.advance(&available[..outcome.as_ref().map_or_else(|fault| fault.offset + 1, |()| count)]);
            outcome.map_err(|fault| io::Error::other(Refused(fault.problem)))?;
            self.position.is_unfinished.store(!self.sanitizer.is_complete(), Relaxed);
            self.reader.consume(count);
        }
        self.passed.read(buffer)
    }
}

impl<'a> StructuredParser<'a> {
    pub(super) fn new(
        document: Arc<DocumentInfo>,
        content: InputReader<'a>,
        base: Option<String>,
        contexts: Option<ContextLoader>,
    ) -> Result<Self> {
        let mut parser = RdfParser::from_format(document.format);
        if let Some(base) = base {
            let invalid =
                |error| Error::input(&document.name, format_args!("the base <{base}> is not an IRI: {error}"));
            parser = parser.with_base_iri(&base).map_err(invalid)?;
        }
        let position = Arc::new(ReadPosition::default());
        let sanitizer = Sanitizer::of(document.format, document.limits);
        let passed = io::Cursor::default();
        let reader =
            SanitizedReader { reader: BufReader::new(content), position: Arc::clone(&position), sanitizer, passed };
        let contexts = AssertUnwindSafe(contexts);
        let parser = parser.for_reader(reader).with_document_loader(move |iri| {
            let content = contexts.as_ref().ok_or("remote contexts are not enabled")?(iri)?;
            JsonSanitizer::default().check(&content).map_err(|fault| fault.problem)?;
            let format = RdfFormat::JsonLd { profile: JsonLdProfileSet::empty() };
            Ok(LoadedDocument { url: iri.to_owned(), content, format })
        });
        Ok(Self { document, parser, position })
    }

    pub(super) fn next(&mut self, bytes: usize) -> Result<Option<QuadBatch>> {
        match self.document.format {
            // That parser recurses, and needs more stack than a thread has.
            RdfFormat::JsonLd { .. } => stacker::grow(JsonSanitizer::STACK_BYTES, || self.parse(bytes)),
            _ => self.parse(bytes),
        }
    }

    fn parse(&mut self, bytes: usize) -> Result<Option<QuadBatch>> {
        let mut batch = QuadBatch::new(Vec::new(), &self.document);
        while batch.quads.is_empty() || batch.text.len() < bytes {
            match self.parser.next() {
                Some(Ok(mut quad)) => {
                    if self.document.format == RdfFormat::RdfXml {
                        restore_language(&mut quad.object);
                    }
                    batch.push(&quad, &self.document).map_err(|problem| self.syntax_error(problem, None))?;
                    let DocumentInfo { name, limits, .. } = &*self.document;
                    if batch.quads.last().into_iter().flatten().any(|span| span.end - span.start > limits.term_bytes) {
                        return Err(limits
                            .too_long("a term")
                            .at(format_args!("{name}, line {}", self.position.line.load(Relaxed) + 1)));
                    }
                }
                Some(Err(RdfParseError::Io(error))) => {
                    return Err(match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                        Some(Refused(problem)) => self.syntax_error(problem.clone(), None),
                        // That is how the parsers report a token that overflows their buffer.
                        None if error.kind() == io::ErrorKind::OutOfMemory => self.syntax_error(TOO_LONG.into(), None),
                        None => self.document.read_error(&error),
                    });
                }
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
        Ok((!batch.quads.is_empty()).then_some(batch))
    }

    fn syntax_error(&self, message: String, place: Option<(u64, u64)>) -> Error {
        let read_so_far = (self.position.line.load(Relaxed) + 1, self.position.column.load(Relaxed).max(1));
        let (line, column) = place.unwrap_or(read_so_far);
        SyntaxError { document: self.document.name.clone(), line, column, message: complaint(message) }.into()
    }
}

/// An ox parser's message without its own account of the place, and with a cure if one is known.
pub(super) fn complaint(message: String) -> String {
    let cause = message.strip_prefix("Parser error ").and_then(|rest| rest.split_once(": "));
    advise(cause.map_or(message.clone(), |(_, cause)| cause.to_owned()))
}
