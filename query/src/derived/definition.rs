//! What derived tables are tables of.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_storage::{Side, TermId};

/// The subjects or the objects of one predicate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct End {
    /// The predicate.
    pub predicate: TermId,
    /// Which of its sides.
    pub side: Side,
}

/// The graphs that are read as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub enum GraphScope {
    /// A named graph, or with [`TermId::NONE`] the default graph.
    One(TermId),
    /// The union of all graphs.
    All,
}

impl GraphScope {
    /// Whether `graph` is read.
    #[inline]
    pub fn contains(self, graph: TermId) -> bool {
        self == Self::All || self == Self::One(graph)
    }
}

/// A tree of triple patterns that hangs on a term by one of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
#[rkyv(serialize_bounds(__S: rkyv::ser::Writer + rkyv::ser::Allocator, __S::Error: rkyv::rancor::Source))]
#[rkyv(deserialize_bounds(__D::Error: rkyv::rancor::Source))]
#[rkyv(bytecheck(bounds(__C: rkyv::validation::ArchiveContext, __C::Error: rkyv::rancor::Source)))]
pub struct Branch {
    /// Where the term is in that first pattern.
    pub end: End,
    /// The term at the pattern's other end, if that is not a variable.
    pub constant: Option<TermId>,
    /// The branches that hang on the variable at the other end, sorted.
    #[rkyv(omit_bounds)]
    pub beyond: Vec<Branch>,
}

impl Branch {
    /// One pattern, with a variable at its other end.
    pub fn leaf(end: End) -> Self {
        Self { end, constant: None, beyond: Vec::new() }
    }

    /// Whether it is just a [`Self::leaf`].
    pub fn is_leaf(&self) -> bool {
        self.constant.is_none() && self.beyond.is_empty()
    }

    /// The predicate of each pattern, the first one's first.
    pub fn predicates(&self) -> Vec<TermId> {
        std::iter::once(self.end.predicate).chain(self.beyond.iter().flat_map(Self::predicates)).collect()
    }
}

/// A semi-join: the rows of one predicate whose term at one end matches a branch.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct Correlation {
    /// Where the shared variable is in the pattern to reduce.
    pub reduced: End,
    /// What that variable must match.
    pub by: Branch,
}

impl Correlation {
    /// `SS`, `SO`, `OS` or `OO`, as the ExtVP paper names them.
    pub fn name(&self) -> &'static str {
        [["SS", "SO"], ["OS", "OO"]][self.reduced.side as usize][self.by.end.side as usize]
    }
}

/// What a group keeps of one column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub enum Holds {
    /// In how many ways the centre matches the branch, as a factor of the row's weight.
    Count,
    /// The terms at the other end of the branch's first pattern that match the rest of it.
    Values,
    /// The column only restricts the rows.
    Nothing,
}

/// A branch that each centre of a group matches.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct Column {
    /// What is kept of the matches.
    pub holds: Holds,
    /// What must match.
    pub branch: Branch,
}

/// The patterns around one variable, the centre.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct Star {
    /// The graphs that every pattern reads.
    pub graphs: GraphScope,
    /// Where the centre is in the pattern whose other end is the key. Without one, the centre is its own key.
    pub key: Option<End>,
    /// Sorted.
    pub columns: Vec<Column>,
}

impl Star {
    /// One end that the centre is at, to find the star by.
    pub fn anchor(&self) -> Option<End> {
        self.key.or(self.columns.first().map(|column| column.branch.end))
    }
}

/// One triple pattern of a *route*, which leads away from the core of a redistributed shape.
///
/// A node's replica of a route has the rows of its last hop that the route can reach from the terms on the node's shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct Hop {
    /// The end that is nearer to the core.
    pub end: End,
    /// The term at the other end, if the replica has only the rows with that one.
    pub constant: Option<TermId>,
}

impl Hop {
    /// Whether a route needs no replica, because its rows are where their subjects are.
    pub fn is_base(route: &[Self]) -> bool {
        matches!(route, [only] if only.end.side == Side::Subject)
    }
}
