//! The transaction that an update runs in.

use std::sync::Arc;

use tropism_storage::{ChangeCounts, Transaction, WriteTarget};

use crate::peers::Peers;

/// An open write, to one store or to a cluster.
pub trait Transact {
    /// What its steps are applied to.
    fn target(&mut self) -> &mut dyn WriteTarget;

    /// The way to the shards that the target's latest snapshot lacks, if it lacks any.
    fn peers(&self) -> Option<Arc<dyn Peers>>;

    /// Makes the changes durable, then visible.
    fn commit(self: Box<Self>) -> tropism_storage::Result<ChangeCounts>;
}

impl Transact for Transaction<'_> {
    fn target(&mut self) -> &mut dyn WriteTarget {
        &mut self.draft
    }

    fn peers(&self) -> Option<Arc<dyn Peers>> {
        None
    }

    fn commit(self: Box<Self>) -> tropism_storage::Result<ChangeCounts> {
        Transaction::commit(*self)
    }
}
