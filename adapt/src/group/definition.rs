//! What a group is a table of.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_query::{End, GraphScope};
use tropism_storage::Side;

use crate::tree::Branch;

/// What a group keeps of one column.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub(crate) enum Holds {
    /// In how many ways the centre matches the branch, as a factor of the row's weight.
    Count,
    /// The terms at the other end of the branch's first pattern that match the rest of it.
    Values,
    /// The column only restricts the rows.
    Nothing,
}

/// A branch that each centre of a group matches.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub(crate) struct GroupColumn {
    /// What is kept of the matches.
    pub holds: Holds,
    /// What must match.
    pub branch: Branch,
}

/// A star: the patterns around one variable, the centre.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub(crate) struct Group {
    /// The graphs that every pattern reads.
    pub graphs: GraphScope,
    /// Where the centre is in the pattern whose other end is the key. Without one, the centre is its own key.
    pub key: Option<End>,
    /// Sorted, so that equal stars have equal definitions.
    pub columns: Vec<GroupColumn>,
}

impl Group {
    /// One end that the centre is at: the key's, or else the first column's.
    pub(super) fn first_end(&self) -> Option<End> {
        self.key.or(self.columns.first().map(|column| column.branch.end))
    }

    /// As PRoST and 3CStore name property tables, by the directions of their patterns.
    pub(super) fn form(&self) -> &'static str {
        let ends = || self.key.iter().chain(self.columns.iter().map(|column| &column.branch.end));
        let all = ends().count();
        match ends().filter(|end| end.side == Side::Subject).count() {
            _ if all == 2 => "pair",
            0 => "iwpt",
            outgoing if outgoing == all => "wpt",
            _ => "jwpt",
        }
    }
}
