//! The graphs that a request reads.

use oxrdf::NamedNode;

/// The graphs that a request reads.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Dataset {
    /// The graphs that are merged into the default graph.
    pub default: Vec<NamedNode>,
    /// The graphs that `GRAPH` ranges over.
    pub named: Vec<NamedNode>,
}

impl Dataset {
    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        self.default.iter().chain(&self.named).map(|graph| size_of::<NamedNode>() + graph.as_str().len()).sum()
    }
}
