//! Versions that are durable before they are committed, for a cluster's large writes and shard moves.
//!
//! To *stage* a draft is the prepare step of such a write: once every holder has it on disk, one Raft entry commits it.

use std::sync::Arc;

use super::local_store::Store;
use crate::error::{Error, Result};
use crate::mvcc::attempt::AttemptId;
use crate::mvcc::checkpoint::Checkpoint;
use crate::mvcc::snapshot::Snapshot;
use crate::table::predicate_table::Table;
use crate::transaction::draft::Draft;
use crate::version::Version;

/// A draft in pages, as `version`.
fn write_out(mut draft: Draft, version: Version) -> Result<Snapshot> {
    draft.spill()?;
    // A move takes in the commits that followed its start, and what it rewrote is newer than all of them.
    let rewritten = draft.next.tables().filter(|(_, table)| table.changed >= draft.next.version);
    let rewritten: Vec<_> = rewritten.map(|(predicate, table)| (predicate, Table::clone(table))).collect();
    for (predicate, table) in rewritten {
        draft.next.tables.insert_mut(predicate, Arc::new(Table { changed: version, ..table }));
    }
    Ok(draft.next.numbered(version))
}

impl Store {
    /// A draft of the version after `base`, which need not be the latest.
    pub fn draft(&self, base: &Snapshot) -> Draft {
        Draft::after(base, self.manager.memory)
    }

    /// Makes a draft durable as `version`, in the place of an earlier attempt's. Returns false if there is a later one.
    pub fn stage(&self, attempt: AttemptId, draft: Draft, version: Version) -> Result<bool> {
        let snapshot = write_out(draft, version)?;
        let mut staged = self.staged.lock();
        if staged.as_ref().is_some_and(|staged| staged.attempt > attempt) {
            return Ok(false);
        }
        *staged = Some(Checkpoint::stage(&snapshot, attempt)?);
        Ok(true)
    }

    /// The draft that was staged by this attempt, before or after a restart.
    pub fn staged(&self, attempt: AttemptId) -> Result<Snapshot> {
        let staged = self.staged.lock();
        let snapshot = staged.as_ref().filter(|staged| staged.attempt == attempt).map(|staged| staged.snapshot.clone());
        snapshot.ok_or_else(|| Error::damaged("the blocks that were staged for a commit are missing"))
    }

    /// Commits the draft that was staged by this attempt.
    pub fn commit_staged(&self, attempt: AttemptId) -> Result<()> {
        self.replace(self.staged(attempt)?)
    }

    /// Commits a draft of any base as `version`.
    pub fn commit_draft(&self, draft: Draft, version: Version) -> Result<()> {
        self.replace(write_out(draft, version)?)
    }

    /// Commits `version` as one that holds no shard.
    pub fn commit_nothing_held(&self, version: Version) -> Result<()> {
        self.replace(Snapshot { version, ..self.snapshot().emptied() })
    }

    fn replace(&self, snapshot: Snapshot) -> Result<()> {
        let mut writer = self.manager.writer.lock();
        // No merge comes first, as it does before a transaction. It would fail on a damaged store, which this repairs.
        self.manager.roll_back_failed_writes(&mut writer)?;
        self.manager.commit_by_checkpoint(writer, snapshot)
    }

    /// Frees a staged draft that has been committed, or that no longer can be.
    pub fn unstage_before(&self, version: Version) -> Result<()> {
        let mut staged = self.staged.lock();
        if staged.as_ref().is_some_and(|staged| staged.snapshot.version < version) {
            Checkpoint::unstage(&self.manager.pages)?;
            *staged = None;
        }
        Ok(())
    }
}
