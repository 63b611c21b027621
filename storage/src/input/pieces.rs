//! Opens each document in turn, and cuts it into pieces for the loader's threads.

use std::sync::Arc;

use oxrdfio::RdfFormat;

use super::batch::QuadBatch;
use super::compression::decompress_input;
use super::document::{ContextLoader, DocumentInfo, InputDocument, read_error};
use super::encoding::to_utf8;
use super::format::detect_format;
use super::limits::{BoundedReader, InputLimits};
use super::lines::{LineBatch, LineSplitter};
use super::reader::peek;
use super::structured::StructuredParser;
use crate::error::Result;
use crate::term::view::encode;

/// How much of a document's start is looked at to tell its format.
const SNIFFED_BYTES: usize = 4096;

/// A unit of work for one thread of a load.
pub(crate) enum InputPiece {
    Lines(LineBatch),
    Parsed(QuadBatch),
}

impl InputPiece {
    pub(crate) fn bytes(&self) -> usize {
        match self {
            Self::Lines(lines) => lines.bytes(),
            Self::Parsed(batch) => batch.text.len(),
        }
    }
}

enum DocumentParser<'a> {
    Lines(LineSplitter<'a>),
    StructuredParser(Box<StructuredParser<'a>>),
}

/// The pieces of a series of documents, in order.
pub(crate) struct InputSplitter<'a, I> {
    documents: I,
    current: Option<DocumentParser<'a>>,
    contexts: Option<ContextLoader>,
    limits: InputLimits,
    piece_bytes: usize,
}

impl<'a, I: Iterator<Item = Result<InputDocument<'a>>>> InputSplitter<'a, I> {
    pub(crate) fn new(documents: I, contexts: Option<ContextLoader>, limits: InputLimits, piece_bytes: usize) -> Self {
        Self { documents, current: None, contexts, limits, piece_bytes }
    }

    /// `None` for a document with no content, whatever its format.
    fn open(&self, document: InputDocument<'a>) -> Result<Option<DocumentParser<'a>>> {
        let InputDocument { name, content, format, encoding, base, graph, triples_only, is_verbatim } = document;
        let content = decompress_input(content).map_err(|error| read_error(&name, &error))?;
        let limits = if is_verbatim { InputLimits::NONE } else { self.limits };
        // The limit counts unpacked bytes, so that a small archive cannot hide a huge document.
        let content = Box::new(BoundedReader { inner: content, read: 0, max_bytes: limits.document_bytes });
        let content = to_utf8(content, encoding.as_deref()).map_err(|error| read_error(&name, &error))?;
        let (start, content) = peek(content, SNIFFED_BYTES as u64).map_err(|error| read_error(&name, &error))?;
        if start.len() < SNIFFED_BYTES && start.trim_ascii().is_empty() {
            return Ok(None);
        }
        let format = format.map_or_else(|| detect_format(&name, &start), Ok)?;
        let graph = graph.map(|graph| encode(&graph)).unwrap_or_default();
        // A random prefix keeps its blank nodes apart from those of every other document.
        let scope = if is_verbatim { String::new() } else { format!("b{:016x}_", fastrand::u64(..)) };
        let document = Arc::new(DocumentInfo { name, format, scope, graph, triples_only, is_verbatim, limits });
        Ok(Some(match format {
            RdfFormat::NTriples | RdfFormat::NQuads => DocumentParser::Lines(LineSplitter::new(document, content)),
            _ => DocumentParser::StructuredParser(Box::new(StructuredParser::new(
                document,
                content,
                base,
                self.contexts.clone(),
            )?)),
        }))
    }

    pub(crate) fn next(&mut self) -> Result<Option<InputPiece>> {
        loop {
            let piece = match &mut self.current {
                Some(DocumentParser::Lines(splitter)) => splitter.next(self.piece_bytes)?.map(InputPiece::Lines),
                Some(DocumentParser::StructuredParser(parser)) => {
                    parser.next(self.piece_bytes)?.map(InputPiece::Parsed)
                }
                None => None,
            };
            if piece.is_some() {
                return Ok(piece);
            }
            // The document has ended. Its reader is closed before the next is opened.
            self.current = None;
            let Some(document) = self.documents.next() else { return Ok(None) };
            self.current = self.open(document?)?;
        }
    }
}
