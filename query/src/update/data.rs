//! The quads of `INSERT DATA` and `DELETE DATA`.

use indexmap::IndexSet;
use oxrdf::TermRef;
use spargebra::term::GraphName;
use tropism_storage::term::encode_scoped;
use tropism_storage::{Quad, TermId};

/// Quads as positions in a list of their distinct terms, so that all the terms can be given ids in one call.
pub(super) struct QuadData {
    terms: IndexSet<String, foldhash::fast::RandomState>,
    quads: Vec<NumberedQuad>,
}

struct NumberedQuad {
    /// Subject, predicate and object.
    triple: [usize; 3],
    /// `None` is the default graph.
    graph: Option<usize>,
}

impl QuadData {
    pub(super) fn new(quads: usize) -> Self {
        Self { terms: IndexSet::default(), quads: Vec::with_capacity(quads) }
    }

    /// `scope` goes in front of the labels of blank nodes.
    pub(super) fn push(&mut self, triple: [TermRef<'_>; 3], graph: &GraphName, scope: &str) {
        let triple = triple.map(|term| self.position(term, scope));
        let graph = match graph {
            GraphName::NamedNode(node) => Some(self.position(node.into(), scope)),
            GraphName::DefaultGraph => None,
        };
        self.quads.push(NumberedQuad { triple, graph });
    }

    fn position(&mut self, term: TermRef<'_>, scope: &str) -> usize {
        let mut encoded = String::new();
        encode_scoped(term, scope, &mut encoded);
        let (position, _) = self.terms.insert_full(encoded);
        position
    }

    /// The distinct encoded terms.
    pub(super) fn terms(&self) -> Vec<&str> {
        self.terms.iter().map(String::as_str).collect()
    }

    /// The quads whose terms all have ids. `id` is given a position in [`Self::terms`].
    pub(super) fn resolve(self, id: impl Fn(usize) -> Option<TermId>) -> Vec<Quad> {
        let resolve = |NumberedQuad { triple: [subject, predicate, object], graph }| {
            let graph = graph.map_or(Some(TermId::NONE), &id)?;
            Some(Quad { predicate: id(predicate)?, subject: id(subject)?, object: id(object)?, graph })
        };
        self.quads.into_iter().filter_map(resolve).collect()
    }
}
