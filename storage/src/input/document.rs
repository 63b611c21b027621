//! A document to load, and what is known about it while it is read.

use std::io::{self, Read};
use std::sync::Arc;

use oxrdf::NamedNode;
use oxrdfio::RdfFormat;

use super::limits::{InputLimits, LimitExceeded};
use crate::error::{Error, Result};

/// Fetches a remote JSON-LD context: from its IRI to its content, or to the reason why not.
pub type ContextLoader = Arc<dyn Fn(&str) -> Result<Vec<u8>, String> + Send + Sync>;

/// One RDF document to load. As a rule, its blank node labels mean nothing outside it.
pub struct InputDocument<'a> {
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

impl<'a> InputDocument<'a> {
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
pub(crate) struct DocumentInfo {
    pub(super) name: String,
    pub(super) format: RdfFormat,
    /// Goes in front of each blank node label. Being stateless, it holds however the document is split.
    pub(super) scope: String,
    /// Encoded, or empty for the default graph.
    pub(super) graph: String,
    pub(super) triples_only: bool,
    pub(super) is_verbatim: bool,
    pub(super) limits: InputLimits,
}

impl DocumentInfo {
    pub(super) fn read_error(&self, error: &io::Error) -> Error {
        read_error(&self.name, error)
    }
}

pub(super) fn read_error(name: &str, error: &io::Error) -> Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref::<LimitExceeded>()) {
        Some(exceeded) => exceeded.at(name),
        None => Error::input(name, format_args!("cannot be read: {error}")),
    }
}
