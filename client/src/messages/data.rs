//! Queries, updates and loads. Each type may gain fields, so start from `Default` or a constructor.

use std::collections::BTreeMap;
use std::time::Duration;

use oxrdf::Term;
use serde::{Deserialize, Serialize};

/// A query or an update. Any string converts into one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Request {
    /// The SPARQL text.
    pub text: String,
    /// The IRI that relative IRIs are resolved against.
    pub base: Option<String>,
    /// Whether the default graph is the union of all graphs. `None` leaves it to the node's setting.
    pub union_default_graph: Option<bool>,
    /// How long it may take. The node's own timeout holds too.
    pub timeout: Option<Duration>,
    /// An update is committed only once among all the tries that have the same key, and another update under that key
    /// is refused. The client makes one up for its own retries, so this is for those of the caller.
    pub idempotency_key: Option<String>,
    /// What [`Self::bind`] has bound: each variable's name, and its term as N-Triples writes it.
    pub parameters: BTreeMap<String, String>,
}

impl Request {
    /// Puts a term in the place of the variable `name`, wherever that occurs. Whatever a literal holds, it stays a
    /// literal.
    ///
    /// The request fails if it has no such variable, or if the term is a blank node, which SPARQL cannot name.
    #[must_use]
    pub fn bind(mut self, name: &str, term: impl Into<Term>) -> Self {
        self.parameters.insert(name.trim_start_matches(['?', '$']).to_owned(), term.into().to_string());
        self
    }

    /// Sets [`Self::timeout`].
    #[must_use]
    pub fn within(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }
}

impl<T: AsRef<str>> From<T> for Request {
    fn from(text: T) -> Self {
        Self { text: text.as_ref().to_owned(), ..Self::default() }
    }
}

/// What an update did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Changes {
    /// Quads that were not there when they were inserted.
    pub added: u64,
    /// Quads that were there when they were deleted.
    pub removed: u64,
}

/// What is known about one document of a load.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Document {
    /// Names it in messages. Its extension gives the format, unless `format` does.
    pub name: String,
    /// The name, file extension or media type of its syntax.
    pub format: Option<String>,
    /// Its character encoding, if it neither marks one nor is UTF-8.
    pub encoding: Option<String>,
    /// The IRI that relative IRIs are resolved against.
    pub base: Option<String>,
    /// The IRI of the graph for its triples, in place of the default graph.
    pub graph: Option<String>,
}

impl Document {
    /// A document of which only the name is known.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }
}

/// How far a load has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LoadProgress {
    /// Statements parsed, repeats included.
    pub read: u64,
    /// Statements sorted into tables. This starts when all are parsed.
    pub indexed: u64,
    /// The lines that a lenient load has skipped since the last report.
    pub rejected: Vec<RejectedLine>,
    /// Once the load is committed, how many quads were new.
    pub added: Option<u64>,
}

/// A line that a lenient load skipped.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RejectedLine {
    /// The document, the line, the column and what is wrong.
    pub reason: String,
    /// The line, without its ending.
    pub text: Vec<u8>,
}

/// The sizes of a store. In a cluster, the predicates and the bytes are those of the node that answered.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The number of the latest commit.
    pub version: u64,
    /// Quads in all graphs.
    pub quads: u64,
    /// Terms in the dictionary.
    pub terms: u64,
    /// Predicates in use.
    pub predicates: u64,
    /// Named graphs, empty ones too.
    pub named_graphs: u64,
    /// Shards, as fixed when the store was created.
    pub shards: u64,
    /// The bytes of the blocks in use.
    pub live_bytes: u64,
    /// The bytes of the store's files.
    pub disk_bytes: u64,
    /// The bytes in the block cache.
    pub cache_bytes: u64,
    /// The bytes of derived tables.
    pub derived_bytes: u64,
    /// The most that those may take.
    pub derived_budget: u64,
}
