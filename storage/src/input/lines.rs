//! N-Triples and N-Quads, a line at a time.
//!
//! Parsing bounds a load's speed, so usual lines are cut into terms here without looking inside the terms; the loader
//! checks each distinct term once, with [`is_valid`]. Any other line goes to oxttl alone, which has the last word on
//! syntax and cannot run on past the line's end.

use std::io::Read;
use std::ops::Range;
use std::sync::Arc;

use memchr::{memchr, memchr2, memrchr};
use oxrdf::Literal;
use oxrdf::vocab::{rdf, xsd};
use oxrdfio::{RdfFormat, RdfParser};

use super::screen::TurtleScreen;
use super::structured::complaint;
use super::{Chunk, Origin, Reader, Span};
use crate::term::tag;
use crate::{RejectedLine, Result, SyntaxError, TermView};

pub(super) struct LineSplitter<'a> {
    origin: Arc<Origin>,
    reader: Reader<'a>,
    /// The start of the line that the last read ended in.
    carried: Vec<u8>,
    next_line: u64,
}

/// Whole lines of one document.
pub(crate) struct Lines {
    origin: Arc<Origin>,
    first_line: u64,
    /// How much of the chunk's text is input. Terms that had to be rewritten follow it.
    len: usize,
    pub chunk: Chunk,
}

impl<'a> LineSplitter<'a> {
    pub(super) fn new(origin: Arc<Origin>, reader: Reader<'a>) -> Self {
        Self { origin, reader, carried: Vec::new(), next_line: 1 }
    }

    pub(super) fn next(&mut self, bytes: usize) -> Result<Option<Lines>> {
        let mut text = Vec::with_capacity(self.carried.len() + bytes + bytes / 4);
        text.append(&mut self.carried);
        loop {
            let before = text.len();
            let read = self.reader.by_ref().take(bytes as u64).read_to_end(&mut text);
            let read = read.map_err(|error| self.origin.read_error(&error))?;
            self.check_length(&text)?;
            if read < bytes {
                break;
            }
            // A carriage return at the very end may be half of a CRLF.
            let fresh = &text[before..];
            if let Some(at) = memrchr(b'\n', fresh).or_else(|| memrchr(b'\r', &fresh[..bytes - 1])) {
                self.carried = text.split_off(before + at + 1);
                break;
            }
        }
        if text.is_empty() {
            return Ok(None);
        }
        let first_line = self.next_line;
        let lone_returns = memchr::memchr_iter(b'\r', &text).filter(|at| text.get(at + 1) != Some(&b'\n')).count();
        self.next_line += (memchr::memchr_iter(b'\n', &text).count() + lone_returns) as u64;
        let origin = Arc::clone(&self.origin);
        Ok(Some(Lines { first_line, len: text.len(), chunk: Chunk::new(text, &origin), origin }))
    }

    fn check_length(&self, text: &[u8]) -> Result<()> {
        let Origin { name, limits, .. } = &*self.origin;
        let mut lines = text.split(|byte| matches!(byte, b'\n' | b'\r'));
        match text.len() > limits.term_bytes && lines.any(|line| line.len() > limits.term_bytes) {
            true => Err(limits.too_long("a line").at(format_args!("{name}, from line {} on", self.next_line))),
            false => Ok(()),
        }
    }
}

impl Lines {
    pub(super) fn bytes(&self) -> usize {
        self.len
    }

    /// Fills the chunk anew and returns the lines left out. Unless `checked`, its terms still need [`is_valid`].
    pub(crate) fn parse(&mut self, checked: bool) -> Vec<RejectedLine> {
        self.chunk.quads.clear();
        let mut rejected = Vec::new();
        let mut start = 0;
        let mut number = self.first_line;
        while start < self.len {
            let rest = &self.chunk.text[start..self.len];
            let length = memchr2(b'\n', b'\r', rest).unwrap_or(rest.len());
            let ending = if rest[length..].starts_with(b"\r\n") { 2 } else { 1 };
            let line = start..start + length;
            let quad = Scanner { chunk: &mut self.chunk, origin: &self.origin, rest: line.clone() }.quad();
            let valid = |span: &Span| span.start == span.end || is_valid(self.chunk.term(*span)).is_some();
            match quad.filter(|quad| !checked || quad.iter().all(valid)) {
                Some(quad) => self.chunk.quads.push(quad),
                None if length == 0 => {}
                None => rejected.extend(self.parse_in_full(line, number).err()),
            }
            start += length + ending;
            number += 1;
        }
        rejected
    }

    fn parse_in_full(&mut self, line: Range<usize>, number: u64) -> Result<(), RejectedLine> {
        // Files that were joined with `cat` keep their byte-order marks.
        let text = &self.chunk.text[line];
        let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).to_vec();
        let screened = TurtleScreen::default().check(&text).map_err(|(offset, why)| (offset as u64, why));
        let outcome = screened.and_then(|()| {
            let parser = RdfParser::from_format(self.origin.format);
            let parser = if self.origin.is_verbatim { parser.lenient() } else { parser };
            match parser.for_slice(&text).collect::<Result<Vec<_>, _>>() {
                Ok(quads) => {
                    quads.iter().try_for_each(|quad| self.chunk.push(quad, &self.origin)).map_err(|why| (0, why))
                }
                Err(error) => {
                    Err((error.location().map_or(0, |place| place.start.column), complaint(error.to_string())))
                }
            }
        });
        outcome.map_err(|(column, message)| RejectedLine {
            error: SyntaxError { document: self.origin.name.clone(), line: number, column: column + 1, message },
            text,
        })
    }
}

/// The encoded term as text, if oxttl would have accepted it.
pub(crate) fn is_valid(term: &[u8]) -> Option<&str> {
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
struct Scanner<'a> {
    chunk: &'a mut Chunk,
    origin: &'a Origin,
    rest: Range<usize>,
}

impl Scanner<'_> {
    fn rest(&self) -> &[u8] {
        &self.chunk.text[self.rest.clone()]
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

    fn quad(&mut self) -> Option<[Span; 4]> {
        let subject = self.resource()?;
        self.peek()?;
        let predicate = self.iri()?;
        let object = if self.peek()? == b'"' { self.literal()? } else { self.resource()? };
        let names_graph = self.peek()? != b'.' && self.origin.format == RdfFormat::NQuads && !self.origin.triples_only;
        let graph = if names_graph { self.resource()? } else { self.chunk.graph };
        self.peek().filter(|byte| *byte == b'.')?;
        self.take(1);
        self.peek().is_none().then_some([subject, predicate, object, graph])
    }

    fn resource(&mut self) -> Option<Span> {
        if self.peek()? == b'_' { self.blank() } else { self.iri() }
    }

    fn iri(&mut self) -> Option<Span> {
        let end = memchr(b'>', self.rest()).filter(|_| self.rest().starts_with(b"<"))?;
        let taken = self.take(end + 1);
        Some(Span { start: taken.start, end: taken.end - 1 })
    }

    fn blank(&mut self) -> Option<Span> {
        matches!(self.rest(), [b'_', b':', first, ..] if first.is_ascii_alphanumeric()).then(|| self.take(2))?;
        let label = self.take_while(|byte| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-');
        matches!(self.rest(), [b' ' | b'\t', ..]).then_some(())?;
        let text = &mut self.chunk.text;
        let start = text.len();
        text.push(tag::BLANK);
        text.extend_from_slice(self.origin.scope.as_bytes());
        text.extend_from_within(label);
        Some(Span { start, end: text.len() })
    }

    fn literal(&mut self) -> Option<Span> {
        let length = memchr2(b'"', b'\\', &self.rest()[1..]).filter(|at| self.rest()[at + 1] == b'"')?;
        let quoted = self.take(length + 2);
        let plain = Span { start: quoted.start, end: quoted.end - 1 };
        let (kind, head) = match self.rest() {
            [b'@', ..] => {
                self.take(1);
                let language = self.take_while(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
                let has_direction = self.chunk.text[language.clone()].windows(2).any(|pair| pair == b"--");
                (tag::TAGGED, Some(language).filter(|_| !has_direction)?)
            }
            [b'^', b'^', ..] => {
                self.take(2);
                let datatype = self.iri()?;
                let iri = &self.chunk.term(datatype)[1..];
                if iri == xsd::STRING.as_str().as_bytes() {
                    return Some(plain);
                }
                (tag::TYPED, Some(datatype.start + 1..datatype.end).filter(|_| memchr(0, iri).is_none())?)
            }
            _ => return Some(plain),
        };
        let text = &mut self.chunk.text;
        let start = text.len();
        text.push(kind);
        text.extend_from_within(head);
        if kind == tag::TAGGED {
            text[start..].make_ascii_lowercase();
        }
        text.push(0);
        text.extend_from_within(plain.start + 1..plain.end);
        Some(Span { start, end: text.len() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(text: &[u8], bytes: usize) -> Vec<Lines> {
        let name = "test".into();
        let scope = "x".into();
        let graph = String::new();
        let origin = Arc::new(Origin {
            name,
            format: RdfFormat::NQuads,
            scope,
            graph,
            triples_only: false,
            is_verbatim: false,
            limits: Default::default(),
        });
        let mut splitter = LineSplitter::new(origin, Box::new(text));
        std::iter::from_fn(|| splitter.next(bytes).unwrap()).collect()
    }

    fn terms(chunk: &Chunk) -> Vec<Vec<u8>> {
        chunk.quads.iter().flatten().map(|span| chunk.term(*span).to_vec()).collect()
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
            assert_eq!(terms(&scanned.chunk), terms(&oracle.chunk), "{}", String::from_utf8_lossy(&text));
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
