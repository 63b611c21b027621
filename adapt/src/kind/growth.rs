//! What a table is given for one turn at filling itself.

use std::time::Instant;

use tropism_query::{Options, PlanCache};
use tropism_storage::Snapshot;

use super::room::MemoryRoom;

pub(crate) struct Growth<'a> {
    /// The table is right for it.
    pub snapshot: &'a Snapshot,
    /// For evaluating parts of queries, with the other derived tables and the other nodes.
    pub options: &'a Options,
    pub plans: &'a PlanCache,
    pub room: &'a MemoryRoom,
    /// No further piece of work is begun after this.
    pub until: Instant,
}
