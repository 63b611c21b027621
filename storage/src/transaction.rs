//! A draft that holds the store's one turn to write.

use parking_lot::MutexGuard;

use crate::commit::Edit;
use crate::writer::{Shared, Writer};
use crate::{Changes, Draft, Result, Target};

/// Changes that take effect together at [`Self::commit`], or not at all. Transactions run one at a time.
pub struct Transaction<'a> {
    /// What it has done so far.
    pub draft: Draft,
    store: &'a Shared,
    writer: MutexGuard<'a, Writer>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(store: &'a Shared, writer: MutexGuard<'a, Writer>) -> Self {
        Self { draft: Draft::after(&writer.head, store.memory), store, writer }
    }

    /// Makes the commit a new version even if nothing has changed.
    pub fn touch(&mut self) {
        self.draft.record(Edit::Terms(Vec::new()));
    }

    /// Makes the changes durable, then visible.
    pub fn commit(mut self) -> Result<Changes> {
        self.draft.index_terms()?;
        let changes = self.draft.changes()?;
        match self.draft.edits {
            Some(edits) => self.store.commit(self.writer, self.draft.next, edits)?,
            None => self.store.commit_whole(self.writer, self.draft.next)?,
        }
        Ok(changes)
    }
}
