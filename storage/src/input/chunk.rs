//! Parsed quads, as places in one buffer of encoded terms.

use oxrdf::{GraphName, Quad, Term, TermRef};

use super::Origin;
use super::screen::MOST_NESTED;
use crate::term::encode_scoped;

/// Where an encoded term is in a chunk's text. The default graph has an empty span.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
}

pub(crate) struct Chunk {
    pub text: Vec<u8>,
    /// Subject, predicate, object and graph.
    pub quads: Vec<[Span; 4]>,
    /// The graph of a quad that names none.
    pub(super) graph: Span,
}

impl Chunk {
    pub(super) fn new(text: Vec<u8>, origin: &Origin) -> Self {
        let mut chunk = Self { text, quads: Vec::new(), graph: Span::default() };
        chunk.graph = chunk.append(origin.graph.as_bytes());
        chunk
    }

    #[inline]
    pub(crate) fn term(&self, span: Span) -> &[u8] {
        &self.text[span.start..span.end]
    }

    fn append(&mut self, term: &[u8]) -> Span {
        self.text.extend_from_slice(term);
        Span { start: self.text.len() - term.len(), end: self.text.len() }
    }

    /// Adds a quad from one of the ox parsers, or says why it may not be loaded.
    pub(super) fn push(&mut self, quad: &Quad, origin: &Origin) -> Result<(), String> {
        let nested = std::iter::successors(Some(&quad.object), |term| match term {
            Term::Triple(triple) => Some(&triple.object),
            _ => None,
        });
        if nested.count() > MOST_NESTED {
            return Err(format!("triple terms are nested deeper than the limit of {MOST_NESTED}"));
        }
        let graph: Option<TermRef<'_>> = match &quad.graph_name {
            GraphName::DefaultGraph => None,
            _ if origin.triples_only => return Err("a named graph is not allowed when loading one graph".into()),
            GraphName::NamedNode(node) => Some(node.into()),
            GraphName::BlankNode(node) => Some(node.into()),
        };
        let default_graph = self.graph;
        let mut encoded = String::new();
        let mut append = |term: TermRef<'_>| {
            encoded.clear();
            encode_scoped(term, &origin.scope, &mut encoded);
            self.append(encoded.as_bytes())
        };
        let [subject, predicate, object] =
            [quad.subject.as_ref().into(), quad.predicate.as_ref().into(), quad.object.as_ref()].map(&mut append);
        let graph = graph.map_or(default_graph, append);
        self.quads.push([subject, predicate, object, graph]);
        Ok(())
    }
}
