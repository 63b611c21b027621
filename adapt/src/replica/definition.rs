//! What a replica is a table of.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_query::Hop;
use tropism_storage::TermId;

use crate::options::Technique;

pub(super) const NAME: &str = "replica";
pub(super) const REPLICAS: Technique = Technique("replicas");

/// One edge of a redistribution tree, on one node.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub(crate) struct Replica {
    /// The hops that lead to it from the core.
    pub before: Vec<Hop>,
    pub hop: Hop,
    /// The predicate or the alias whose table has the rows of the hop before.
    pub parent: Option<TermId>,
}

impl Replica {
    /// All hops from the core. That names it on every node, while the parent's alias differs from node to node.
    pub(super) fn route(&self) -> Vec<Hop> {
        [&self.before[..], &[self.hop]].concat()
    }

    pub(super) fn has_route(&self, route: &[Hop]) -> bool {
        route.split_last() == Some((&self.hop, &self.before[..]))
    }
}
