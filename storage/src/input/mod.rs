//! From files as people have them to batches of encoded quads.
//!
//! A [`Document`] is unpacked and decoded to UTF-8, then cut into [`Piece`]s. Pieces of a line format are raw lines,
//! which any thread can parse. The other formats cannot be cut safely, so their pieces come already parsed.

mod chunk;
mod compression;
mod encoding;
mod format;
mod limits;
mod lines;
mod screen;
mod structured;

use std::io::{self, Read};
use std::sync::Arc;

pub(crate) use chunk::{Chunk, Span};
pub use format::parse_format;
pub use limits::InputLimits;
use limits::{Bounded, Exceeded};
use lines::LineSplitter;
pub(crate) use lines::{Lines, is_valid};
use oxrdf::NamedNode;
use oxrdfio::RdfFormat;
use structured::Structured;

use crate::term::encode;
use crate::{Error, Result};

type Reader<'a> = Box<dyn Read + Send + 'a>;

/// Fetches a remote JSON-LD context: from its IRI to its content, or to the reason why not.
pub type ContextLoader = Arc<dyn Fn(&str) -> Result<Vec<u8>, String> + Send + Sync>;

/// One RDF document to load. As a rule, its blank node labels mean nothing outside it.
pub struct Document<'a> {
    /// Names it in messages. Its extension gives the format, unless `format` does.
    pub name: String,
    /// Its bytes, which may be compressed with gzip, bzip2, xz or zstd.
    pub content: Box<dyn Read + Send + 'a>,
    /// Its syntax.
    pub format: Option<RdfFormat>,
    /// The label of its character encoding, for a document that neither marks one nor is UTF-8.
    pub encoding: Option<String>,
    /// The IRI that relative IRIs are resolved against.
    pub base: Option<String>,
    /// The graph for its triples, in place of the default graph.
    pub graph: Option<NamedNode>,
    /// Whether a quad that names its own graph is an error.
    pub triples_only: bool,
    /// Whether a store wrote it, as a backup. Then its blank node labels are kept, and no term is refused.
    pub is_verbatim: bool,
}

impl<'a> Document<'a> {
    /// A document with nothing known about it but its name.
    pub fn new(name: impl Into<String>, content: impl Read + Send + 'a) -> Self {
        let name = name.into();
        let content = Box::new(content);
        Self {
            name,
            content,
            format: None,
            encoding: None,
            base: None,
            graph: None,
            triples_only: false,
            is_verbatim: false,
        }
    }
}

/// What every piece of one document needs to know.
pub(crate) struct Origin {
    name: String,
    format: RdfFormat,
    /// Goes in front of each blank node label. Being stateless, it holds however the document is split.
    scope: String,
    /// Encoded, or empty for the default graph.
    graph: String,
    triples_only: bool,
    is_verbatim: bool,
    limits: InputLimits,
}

impl Origin {
    fn read_error(&self, error: &io::Error) -> Error {
        read_error(&self.name, error)
    }
}

fn read_error(name: &str, error: &io::Error) -> Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref::<Exceeded>()) {
        Some(exceeded) => exceeded.at(name),
        None => Error::input(name, format_args!("cannot be read: {error}")),
    }
}

pub(crate) enum Piece {
    Lines(Lines),
    Parsed(Chunk),
}

impl Piece {
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Lines(lines) => lines.bytes(),
            Self::Parsed(chunk) => chunk.text.len(),
        }
    }
}

enum Source<'a> {
    Lines(LineSplitter<'a>),
    Structured(Box<Structured<'a>>),
}

/// The pieces of a series of documents, in order.
pub(crate) struct Pieces<'a, I> {
    documents: I,
    current: Option<Source<'a>>,
    contexts: Option<ContextLoader>,
    limits: InputLimits,
    piece_bytes: usize,
}

impl<'a, I: Iterator<Item = Result<Document<'a>>>> Pieces<'a, I> {
    pub(crate) fn new(documents: I, contexts: Option<ContextLoader>, limits: InputLimits, piece_bytes: usize) -> Self {
        Self { documents, current: None, contexts, limits, piece_bytes }
    }

    /// `None` for a document with no content, whatever its format.
    fn open(&self, document: Document<'a>) -> Result<Option<Source<'a>>> {
        let Document { name, content, format, encoding, base, graph, triples_only, is_verbatim } = document;
        let content = compression::unpack(content).map_err(|error| read_error(&name, &error))?;
        let limits = if is_verbatim { InputLimits::NONE } else { self.limits };
        let content = Box::new(Bounded { inner: content, read: 0, most: limits.document_bytes });
        let content = encoding::to_utf8(content, encoding.as_deref()).map_err(|error| read_error(&name, &error))?;
        let (start, content) = peek(content, 4096).map_err(|error| read_error(&name, &error))?;
        if start.len() < 4096 && start.trim_ascii().is_empty() {
            return Ok(None);
        }
        let format = format.map_or_else(|| format::detect(&name, &start), Ok)?;
        let graph = graph.map(|graph| encode(&graph)).unwrap_or_default();
        let scope = if is_verbatim { String::new() } else { format!("b{:016x}_", fastrand::u64(..)) };
        let origin = Arc::new(Origin { name, format, scope, graph, triples_only, is_verbatim, limits });
        Ok(Some(match format {
            RdfFormat::NTriples | RdfFormat::NQuads => Source::Lines(LineSplitter::new(origin, content)),
            _ => Source::Structured(Box::new(Structured::new(origin, content, base, self.contexts.clone())?)),
        }))
    }

    pub(crate) fn next(&mut self) -> Result<Option<Piece>> {
        loop {
            let piece = match &mut self.current {
                Some(Source::Lines(splitter)) => splitter.next(self.piece_bytes)?.map(Piece::Lines),
                Some(Source::Structured(parser)) => parser.next(self.piece_bytes)?.map(Piece::Parsed),
                None => None,
            };
            if piece.is_some() {
                return Ok(piece);
            }
            self.current = None;
            let Some(document) = self.documents.next() else { return Ok(None) };
            self.current = self.open(document?)?;
        }
    }
}

/// Up to `count` first bytes, and a reader that still starts with them.
fn peek(mut reader: Reader<'_>, count: u64) -> io::Result<(Vec<u8>, Reader<'_>)> {
    let mut start = Vec::new();
    reader.by_ref().take(count).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(io::Cursor::new(start).chain(reader))))
}
