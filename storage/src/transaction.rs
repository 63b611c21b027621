//! A draft that holds the store's one turn to write.

use parking_lot::MutexGuard;

use crate::commit::Edit;
use crate::writer::{Shared, Writer};
use crate::{Changes, Draft, Receipt, RequestId, Result, Target};

/// Changes that take effect together at [`Self::commit`], or not at all. Transactions run one at a time.
pub struct Transaction<'a> {
    /// What it has done so far.
    pub draft: Draft,
    /// The keyed write that it is, if it is one.
    request: Option<RequestId>,
    store: &'a Shared,
    writer: MutexGuard<'a, Writer>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(store: &'a Shared, writer: MutexGuard<'a, Writer>) -> Self {
        Self { draft: Draft::after(&writer.head, store.memory), request: None, store, writer }
    }

    /// Makes the commit a new version even if nothing has changed.
    pub fn touch(&mut self) {
        self.draft.record(Edit::Terms(Vec::new()));
    }

    /// Makes it the write with this key. If that is committed already, it returns what that did, and is to be
    /// committed with no change.
    pub fn identify(&mut self, request: RequestId) -> Result<Option<Changes>> {
        let earlier = self.draft.next.receipts.recall(request)?;
        self.request = earlier.is_none().then_some(request);
        Ok(earlier)
    }

    /// Makes the changes durable, then visible.
    pub fn commit(mut self) -> Result<Changes> {
        self.draft.index_terms()?;
        let changes = self.draft.changes()?;
        if let Some(request) = self.request {
            let receipt = Receipt { request: request.packed(), changes };
            self.draft.next.receipts.add(receipt);
            self.draft.record(Edit::Receipts(vec![receipt]));
        }
        match self.draft.edits {
            Some(edits) => self.store.commit(self.writer, self.draft.next, edits)?,
            None => self.store.commit_whole(self.writer, self.draft.next)?,
        }
        Ok(changes)
    }
}
