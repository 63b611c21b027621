//! Paths of triple patterns that lead away from the terms on one node's shards.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_storage::{Side, TermId};

use super::pattern::End;

/// One triple pattern of a *route*, which leads away from the core of a redistributed shape.
///
/// A node's table for a route has the rows of its last hop that the route can reach from the terms on the node's
/// shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct Hop {
    /// The end that is nearer to the core.
    pub end: End,
    /// The term at the other end, if the table has only the rows with that one.
    pub constant: Option<TermId>,
}

impl Hop {
    /// Whether a route needs no table of its own, because its rows are where their subjects are.
    pub fn is_base(route: &[Self]) -> bool {
        matches!(route, [only] if only.end.side == Side::Subject)
    }
}
