//! Quads of ids, and counts of the ones that a write changed.

use crate::run::row::Row;
use crate::term::id::TermId;

/// A quad of ids, ordered as the tables are.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize,
)]
pub struct Quad {
    /// An IRI.
    pub predicate: TermId,
    /// An IRI or a blank node.
    pub subject: TermId,
    /// Any term.
    pub object: TermId,
    /// An IRI or a blank node, or [`TermId::NONE`] for the default graph.
    pub graph: TermId,
}

impl Quad {
    /// The quad of a row whose key is its subject.
    pub fn of(predicate: TermId, Row { key, value, graph }: Row) -> Self {
        Self { predicate, subject: key, object: value, graph }
    }
}

/// How many quads a transaction really added and removed.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    rkyv::Archive,
    rkyv::Serialize,
    rkyv::Deserialize,
    serde::Serialize,
    serde::Deserialize,
)]
pub struct ChangeCounts {
    /// Quads that were not there when they were inserted.
    pub added: u64,
    /// Quads that were there when they were removed.
    pub removed: u64,
}

impl std::iter::Sum for ChangeCounts {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            added: sum.added + part.added,
            removed: sum.removed + part.removed,
        })
    }
}
