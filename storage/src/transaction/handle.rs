//! A transaction: a draft that holds the store's write lock.

use parking_lot::MutexGuard;

use super::draft::Draft;
use super::manager::{TransactionManager, WriterState};
use super::operation::WriteTarget;
use crate::error::Result;
use crate::table::quad::ChangeCounts;
use crate::wal::receipt::{Receipt, RequestId};
use crate::wal::record::WalEdit;

/// Changes that take effect together at [`Self::commit`], or not at all. Transactions run one at a time.
pub struct Transaction<'a> {
    /// What it has done so far.
    pub draft: Draft,
    /// The keyed write that it is, if it is one.
    request: Option<RequestId>,
    manager: &'a TransactionManager,
    writer: MutexGuard<'a, WriterState>,
}

impl<'a> Transaction<'a> {
    pub(crate) fn new(manager: &'a TransactionManager, writer: MutexGuard<'a, WriterState>) -> Self {
        Self { draft: Draft::after(&writer.head, manager.memory), request: None, manager, writer }
    }

    /// Makes the commit a new version even if nothing has changed.
    pub fn touch(&mut self) {
        self.draft.log_edit(WalEdit::Terms(Vec::new()));
    }

    /// Makes it the write with this key. If that is committed already, it returns what that did, and is to be
    /// committed with no change.
    pub fn identify(&mut self, request: RequestId) -> Result<Option<ChangeCounts>> {
        let earlier = self.draft.next.receipts.look_up(request)?;
        self.request = earlier.is_none().then_some(request);
        Ok(earlier)
    }

    /// Makes the changes durable, then visible.
    pub fn commit(mut self) -> Result<ChangeCounts> {
        self.draft.index_terms()?;
        let changes = self.draft.changes()?;
        if let Some(request) = self.request {
            // The receipt is a part of the version, so it is durable exactly if the write is.
            let receipt = Receipt { request: request.packed(), changes };
            self.draft.next.receipts.add(receipt);
            self.draft.log_edit(WalEdit::Receipts(vec![receipt]));
        }
        match self.draft.edits {
            Some(edits) => self.manager.commit_to_wal(self.writer, self.draft.next, edits)?,
            None => self.manager.commit_by_checkpoint(self.writer, self.draft.next)?,
        }
        Ok(changes)
    }
}
