//! What tells whether an earlier answer is still right.

use std::sync::Arc;

use tropism_storage::{TermId, Version};

use crate::dataset::Dataset;

/// All that a request says. Its answer depends on nothing else but the data.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct QuerySource {
    /// The SPARQL.
    pub text: Arc<str>,
    /// Its base IRI.
    pub base: Option<String>,
    /// The dataset that the protocol gave it.
    pub dataset: Option<Dataset>,
    /// Whether its default graph is the union of all graphs.
    pub union_default_graph: bool,
}

impl QuerySource {
    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        self.text.len() + self.base.as_ref().map_or(0, String::len) + self.dataset.as_ref().map_or(0, Dataset::bytes)
    }
}

/// A request, and the format of its answer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ResultKey {
    /// The request.
    pub source: QuerySource,
    /// The format.
    pub media_type: &'static str,
}

/// A version since which a predicate has not changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct TableStamp {
    /// [`TermId::NONE`] for the whole store.
    pub predicate: TermId,
    pub version: u64,
}

/// The versions of just the tables that a query reads. With equal stamps, a query has equal answers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Stamp {
    /// A predicate that is known to have no quad is left out.
    pub(crate) tables: Vec<TableStamp>,
    /// Whether the versions are from a [`ChangeLog`], and so mean the same on every node of a cluster.
    pub(crate) is_cluster_wide: bool,
}

/// What a cluster's log tells of the writes to all shards, up to the version that a query reads.
pub trait ChangeLog: Send + Sync {
    /// That version.
    fn read_version(&self) -> Version;

    /// A version since which no commit has changed `predicate`. The earlier it is, the longer answers stay valid.
    fn unchanged_since(&self, predicate: TermId) -> Version;
}
