//! What an ExtVP table is a table of.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_query::End;
use tropism_storage::Side;

use crate::tree::Branch;

/// A semi-join over all graphs: the rows of one predicate whose term at one end matches a branch.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub(crate) struct ExtVp {
    /// Where the shared variable is in the pattern to reduce.
    pub reduced: End,
    /// What that variable must match.
    pub by: Branch,
}

impl ExtVp {
    /// The correlation, as the ExtVP paper names it.
    pub(super) fn sides(&self) -> &'static str {
        match (self.reduced.side, self.by.end.side) {
            (Side::Subject, Side::Subject) => "SS",
            (Side::Subject, Side::Object) => "SO",
            (Side::Object, Side::Subject) => "OS",
            (Side::Object, Side::Object) => "OO",
        }
    }
}
