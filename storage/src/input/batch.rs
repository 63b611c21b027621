//! Parsed quads, as places in one buffer of encoded terms.

use oxrdf::{GraphName, Quad, Term, TermRef};

use super::document::DocumentInfo;
use super::limits::MAX_NESTING;
use crate::error::Result;
use crate::term::view::encode_scoped;

/// Where an encoded term is in a batch's text. The default graph has an empty span.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct TermSpan {
    pub start: usize,
    pub end: usize,
}

pub(crate) struct QuadBatch {
    pub text: Vec<u8>,
    /// Subject, predicate, object and graph.
    pub quads: Vec<[TermSpan; 4]>,
    /// The graph of a quad that names none.
    pub(super) graph: TermSpan,
}

impl QuadBatch {
    pub(super) fn new(text: Vec<u8>, document: &DocumentInfo) -> Self {
        let mut batch = Self { text, quads: Vec::new(), graph: TermSpan::default() };
        batch.graph = batch.append(document.graph.as_bytes());
        batch
    }

    #[inline]
    pub(crate) fn term(&self, span: TermSpan) -> &[u8] {
        &self.text[span.start..span.end]
    }

    fn append(&mut self, term: &[u8]) -> TermSpan {
        self.text.extend_from_slice(term);
        TermSpan { start: self.text.len() - term.len(), end: self.text.len() }
    }

    /// Adds a quad from one of the ox parsers, or says why it may not be loaded.
    pub(super) fn push(&mut self, quad: &Quad, document: &DocumentInfo) -> Result<(), String> {
        // Only an object can be a triple term, so the nesting is a chain.
        let nested = std::iter::successors(Some(&quad.object), |term| match term {
            Term::Triple(triple) => Some(&triple.object),
            _ => None,
        });
        if nested.count() > MAX_NESTING {
            return Err(format!("triple terms are nested deeper than the limit of {MAX_NESTING}"));
        }
        let graph: Option<TermRef<'_>> = match &quad.graph_name {
            GraphName::DefaultGraph => None,
            _ if document.triples_only => return Err("a named graph is not allowed when loading one graph".into()),
            GraphName::NamedNode(node) => Some(node.into()),
            GraphName::BlankNode(node) => Some(node.into()),
        };
        let default_graph = self.graph;
        let mut encoded = String::new();
        let mut append = |term: TermRef<'_>| {
            encoded.clear();
            encode_scoped(term, &document.scope, &mut encoded);
            self.append(encoded.as_bytes())
        };
        let subject = append(quad.subject.as_ref().into());
        let predicate = append(quad.predicate.as_ref().into());
        let object = append(quad.object.as_ref());
        let graph = graph.map_or(default_graph, append);
        self.quads.push([subject, predicate, object, graph]);
        Ok(())
    }
}
