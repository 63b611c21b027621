//! N-Triples and N-Quads, a line at a time.
//!
//! Parsing bounds a load's speed, so usual lines are cut into terms here without looking inside the terms; the loader
//! checks each distinct term once, with [`validate_term`]. Any other line goes to oxttl alone, which has the last word
//! on syntax and cannot run on past the line's end.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use memchr::{memchr, memchr2, memrchr};
use oxrdf::Literal;
use oxrdf::vocab::{rdf, xsd};
use oxrdfio::{RdfFormat, RdfParser};

use super::batch::{QuadBatch, TermSpan};
use super::document::DocumentInfo;
use super::reader::InputReader;
use super::structured::complaint;
use crate::error::{Result, SyntaxError};
use crate::input::sanitizer::fault::InputFault;
use crate::input::sanitizer::turtle::TurtleSanitizer;
use crate::term::view::{TermView, tag};

pub(super) struct LineSplitter<'a> {
    document: Arc<DocumentInfo>,
    reader: InputReader<'a>,
    /// The start of the line that the last read ended in.
    carried: Vec<u8>,
    next_line: u64,
}

/// Whole lines of one document.
pub(crate) struct LineBatch {
    document: Arc<DocumentInfo>,
    first_line: u64,
    /// How much of the batch's text is input. Terms that had to be rewritten follow it.
    len: usize,
    pub batch: QuadBatch,
}

impl<'a> LineSplitter<'a> {
    pub(super) fn new(document: Arc<DocumentInfo>, reader: InputReader<'a>) -> Self {
        Self { document, reader, carried: Vec::new(), next_line: 1 }
    }

    pub(super) fn next(&mut self, bytes: usize) -> Result<Option<LineBatch>> {
        // The spare quarter is for the terms that have to be rewritten.
        let mut text = Vec::with_capacity(self.carried.len() + bytes + bytes / 4);
        text.append(&mut self.carried);
        // It reads on until a line has ended, or the document has.
        loop {
            let before = text.len();
            let read = self.reader.by_ref().take(bytes as u64).read_to_end(&mut text);
            let read = read.map_err(|error| self.document.read_error(&error))?;
            self.check_length(&text)?;
            if read < bytes {
                break;
            }
            // A carriage return at the very end may be half of a CRLF.
            let just_read = &text[before..];
            if let Some(at) = memrchr(b'\n', just_read).or_else(|| memrchr(b'\r', &just_read[..bytes - 1])) {
                self.carried = text.split_off(before + at + 1);
                break;
            }
        }
        if text.is_empty() {
            return Ok(None);
        }
        let first_line = self.next_line;
        // A line ends in LF, in CRLF or in a lone CR.
        let lone_returns = memchr::memchr_iter(b'\r', &text).filter(|at| text.get(at + 1) != Some(&b'\n')).count();
        self.next_line += (memchr::memchr_iter(b'\n', &text).count() + lone_returns) as u64;
        let document = Arc::clone(&self.document);
        Ok(Some(LineBatch { first_line, len: text.len(), batch: QuadBatch::new(text, &document), document }))
    }

    fn check_length(&self, text: &[u8]) -> Result<()> {
        let DocumentInfo { name, limits, .. } = &*self.document;
        let mut lines = text.split(|byte| matches!(byte, b'\n' | b'\r'));
        if text.len() > limits.term_bytes && lines.any(|line| line.len() > limits.term_bytes) {
            Err(limits.too_long("a line").at(format_args!("{name}, from line {} on", self.next_line)))
        } else {
            Ok(())
        }
    }
}

impl LineBatch {
    pub(super) fn bytes(&self) -> usize {
        self.len
    }

    /// Fills the batch anew and returns the lines left out. Unless `checked`, its terms still need [`validate_term`].
    pub(crate) fn parse(&mut self, checked: bool) -> Vec<RejectedLine> {
        self.batch.quads.clear();
        let mut rejected = Vec::new();
        let mut start = 0;
        let mut number = self.first_line;
        while start < self.len {
            let rest = &self.batch.text[start..self.len];
            let length = memchr2(b'\n', b'\r', rest).unwrap_or(rest.len());
            let ending = if rest[length..].starts_with(b"\r\n") { 2 } else { 1 };
            let line = start..start + length;
            let quad = LineScanner { batch: &mut self.batch, document: &self.document, rest: line.clone() }.quad();
            let valid = |span: &TermSpan| span.start == span.end || validate_term(self.batch.term(*span)).is_some();
            match quad.filter(|quad| !checked || quad.iter().all(valid)) {
                Some(quad) => self.batch.quads.push(quad),
                None if length == 0 => {}
                // The fast path has given up, so the full parser decides.
                None => rejected.extend(self.parse_in_full(line, number).err()),
            }
            start += length + ending;
            number += 1;
        }
        rejected
    }

    fn parse_in_full(&mut self, line: Range<usize>, number: u64) -> Result<(), RejectedLine> {
        // Files that were joined with `cat` keep their byte-order marks.
        let text = &self.batch.text[line];
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).to_vec();
        self.push_line(&text).map_err(|InputFault { offset, problem }| {
            let column = offset as u64 + 1;
            let error = SyntaxError { document: self.document.name.clone(), line: number, column, message: problem };
            RejectedLine { error, text }
        })
    }

    /// Parses one line with oxttl, and adds its quad.
    fn push_line(&mut self, text: &[u8]) -> Result<(), InputFault> {
        TurtleSanitizer::default().check(text)?;
        let parser = RdfParser::from_format(self.document.format);
        let parser = if self.document.is_verbatim { parser.lenient() } else { parser };
        let quads = parser.for_slice(text).collect::<Result<Vec<_>, _>>().map_err(|error| InputFault {
            offset: error.location().map_or(0, |place| place.start.column as usize),
            problem: complaint(error.to_string()),
        })?;
        quads.iter().try_for_each(|quad| {
            self.batch.push(quad, &self.document).map_err(|problem| InputFault { offset: 0, problem })
        })
    }
}

/// The encoded term as text, if oxttl would have accepted it.
pub(crate) fn validate_term(term: &[u8]) -> Option<&str> {
    let term = std::str::from_utf8(term).ok()?;
    let is_iri = |iri: &str| oxiri::Iri::parse(iri).is_ok();
    let valid = match TermView::of(term) {
        TermView::Iri(iri) => is_iri(iri),
        TermView::Typed { datatype, .. } => {
            is_iri(datatype) && datatype != rdf::LANG_STRING.as_str() && datatype != rdf::DIR_LANG_STRING.as_str()
        }
        TermView::Tagged { language, .. } => Literal::new_language_tagged_literal("", language).is_ok(),
        TermView::Blank(_) | TermView::String(_) | TermView::Triple(_) => true,
    };
    valid.then_some(term)
}

/// Cuts one line into terms. Each method returns `None` at anything unusual, legal or not.
struct LineScanner<'a> {
    batch: &'a mut QuadBatch,
    document: &'a DocumentInfo,
    rest: Range<usize>,
}

impl LineScanner<'_> {
    fn rest(&self) -> &[u8] {
        &self.batch.text[self.rest.clone()]
    }

    fn take(&mut self, count: usize) -> Range<usize> {
        self.rest.start += count;
        self.rest.start - count..self.rest.start
    }

    fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> Range<usize> {
        self.take(self.rest().iter().take_while(|byte| wanted(**byte)).count())
    }

    /// Skips white space.
    fn peek(&mut self) -> Option<u8> {
        self.take_while(|byte| byte == b' ' || byte == b'\t');
        self.rest().first().copied()
    }

    fn quad(&mut self) -> Option<[TermSpan; 4]> {
        let subject = self.resource()?;
        self.peek()?;
        let predicate = self.iri()?;
        let object = if self.peek()? == b'"' { self.literal()? } else { self.resource()? };
        let names_graph =
            self.peek()? != b'.' && self.document.format == RdfFormat::NQuads && !self.document.triples_only;
        let graph = if names_graph { self.resource()? } else { self.batch.graph };
        self.peek().filter(|byte| *byte == b'.')?;
        self.take(1);
        self.peek().is_none().then_some([subject, predicate, object, graph])
    }

    fn resource(&mut self) -> Option<TermSpan> {
        if self.peek()? == b'_' { self.blank() } else { self.iri() }
    }

    fn iri(&mut self) -> Option<TermSpan> {
        if !self.rest().starts_with(b"<") {
            return None;
        }
        // An encoded IRI is the input's own bytes, less the closing bracket.
        let end = memchr(b'>', self.rest())?;
        let taken = self.take(end + 1);
        Some(TermSpan { start: taken.start, end: taken.end - 1 })
    }

    fn blank(&mut self) -> Option<TermSpan> {
        if !matches!(self.rest(), [b'_', b':', first, ..] if first.is_ascii_alphanumeric()) {
            return None;
        }
        self.take(2);
        let label = self.take_while(|byte| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-');
        // Anything else, such as a dot, might be a part of the label.
        if !matches!(self.rest(), [b' ' | b'\t', ..]) {
            return None;
        }
        let text = &mut self.batch.text;
        let start = text.len();
        text.push(tag::BLANK);
        text.extend_from_slice(self.document.scope.as_bytes());
        text.extend_from_within(label);
        Some(TermSpan { start, end: text.len() })
    }

    fn literal(&mut self) -> Option<TermSpan> {
        // A literal with an escape is left to the full parser.
        let length = memchr2(b'"', b'\\', &self.rest()[1..]).filter(|at| self.rest()[at + 1] == b'"')?;
        let quoted = self.take(length + 2);
        let plain = TermSpan { start: quoted.start, end: quoted.end - 1 };
        let (kind, head) = match self.rest() {
            [b'@', ..] => {
                self.take(1);
                let language = self.take_while(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
                let has_direction = self.batch.text[language.clone()].windows(2).any(|pair| pair == b"--");
                if has_direction {
                    return None;
                }
                (tag::TAGGED, language)
            }
            [b'^', b'^', ..] => {
                self.take(2);
                let datatype = self.iri()?;
                let iri = &self.batch.term(datatype)[1..];
                if iri == xsd::STRING.as_str().as_bytes() {
                    return Some(plain);
                }
                // NUL separates the parts of an encoded term.
                if memchr(0, iri).is_some() {
                    return None;
                }
                (tag::TYPED, datatype.start + 1..datatype.end)
            }
            _ => return Some(plain),
        };
        // The encoded term has the tag or the datatype before the value, so it is written anew after the input.
        let text = &mut self.batch.text;
        let start = text.len();
        text.push(kind);
        text.extend_from_within(head);
        if kind == tag::TAGGED {
            text[start..].make_ascii_lowercase();
        }
        text.push(0);
        text.extend_from_within(plain.start + 1..plain.end);
        Some(TermSpan { start, end: text.len() })
    }
}

/// A line that is not valid.
pub struct RejectedLine {
    /// Where it is, and what is wrong.
    pub error: SyntaxError,
    /// The line, without its ending.
    pub text: Vec<u8>,
}

#[cfg(test)]
mod tests {

    use super::*;

    fn split(text: &[u8], bytes: usize) -> Vec<LineBatch> {
        let name = "test".into();
        let scope = "x".into();
        let graph = String::new();
        let document = Arc::new(DocumentInfo {
            name,
            format: RdfFormat::NQuads,
            scope,
            graph,
            triples_only: false,
            is_verbatim: false,
            limits: Default::default(),
        });
        let mut splitter = LineSplitter::new(document, Box::new(text));
        std::iter::from_fn(|| splitter.next(bytes).unwrap()).collect()
    }

    fn terms(batch: &QuadBatch) -> Vec<Vec<u8>> {
        batch.quads.iter().flatten().map(|span| batch.term(*span).to_vec()).collect()
    }

    #[test]
    fn the_scanner_agrees_with_oxttl_on_mutated_lines() {
        let samples = [
            "<urn:s> <urn:p> <urn:o> .",
            "_:a-1\t<urn:p> \"té xt\"@en-US <urn:g>.",
            "<urn:s><urn:p>\"1\"^^<urn:type> _:g . ",
            "_:a <urn:p> \"a\"^^<http://www.w3.org/2001/XMLSchema#string> .",
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let mut text = random.choice(samples).unwrap().as_bytes().to_vec();
            for _ in 0..random.usize(..3) {
                let at = random.usize(..text.len());
                let byte = *random.choice(b"<>\"\\_:.@^- \t#a1\0\xff").unwrap();
                match random.u8(..3) {
                    0 => text[at] = byte,
                    1 => text.insert(at, byte),
                    _ => drop(text.remove(at)),
                }
            }
            let mut scanned = split(&text, 1000).remove(0);
            let mut oracle = split(&text, 1000).remove(0);
            assert_eq!(scanned.parse(true).is_empty(), oracle.parse_in_full(0..text.len(), 1).is_ok());
            assert_eq!(terms(&scanned.batch), terms(&oracle.batch), "{}", String::from_utf8_lossy(&text));
        }
    }

    #[test]
    fn line_numbers_do_not_depend_on_where_the_input_is_cut() {
        let text = b"bad\r\n\r\n<urn:s> <urn:p> <urn:o> .\rbad\n\nbad\r\rbad";
        for bytes in 1..text.len() + 2 {
            let rejected = split(text, bytes).into_iter().flat_map(|mut lines| lines.parse(true));
            assert_eq!(rejected.map(|line| line.error.line).collect::<Vec<_>>(), [1, 4, 6, 8]);
        }
    }
}
