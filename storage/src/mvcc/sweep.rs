//! Which terms of a version are still in use, for the dictionary's garbage collection.

use super::snapshot::Snapshot;
use crate::bitmap::id_set::IdSet;
use crate::error::Result;
use crate::table::side::Side;
use crate::term::shards::Shards;

impl Snapshot {
    /// The terms that this node's quads and graphs use.
    pub fn own_used_terms(&self) -> Result<IdSet> {
        let mut used =
            IdSet::from_iter(self.tables().map(|(predicate, _)| predicate).chain(self.graph_names()?)).bitmap().clone();
        for (_, table) in self.tables() {
            // The attribute indexes list every subject and object, so no row has to be read.
            for side in Side::BOTH {
                used |= table.terms(side)?.bitmap();
            }
        }
        Ok(IdSet::new(used))
    }

    /// The terms that any node's quads and graphs use.
    pub fn used_terms(&self) -> Result<IdSet> {
        let missing = Shards::ALL - self.held();
        let remote = if missing.is_empty() { Vec::new() } else { self.dictionary.remote()?.used(missing)? };
        Ok(IdSet::union(remote.iter().chain([&self.own_used_terms()?])))
    }

    /// Whether [`crate::Operation::Sweep`] would free enough of this node's disk.
    pub fn is_worth_sweeping(&self, used: &IdSet) -> bool {
        self.dictionary.is_worth_sweeping(used)
    }
}
