//! Versions that are durable before they are committed, for a cluster's large writes and shard moves.

use std::sync::Arc;

use crate::manifest::Checkpoint;
use crate::{Draft, Error, Result, Shards, Snapshot, Store, Table, Version};

/// Names one attempt at a write. A later attempt has a greater tag.
pub type Tag = (u64, u64);

impl Store {
    /// A draft of the version after `base`, which need not be the latest.
    pub fn draft(&self, base: &Snapshot) -> Draft {
        Draft::after(base, self.shared.memory)
    }

    /// Makes a draft durable as `version`, in the place of any with a smaller tag. Returns false if there is a greater.
    pub fn stage(&self, tag: Tag, mut draft: Draft, version: Version) -> Result<bool> {
        draft.spill()?;
        // A move takes in the commits that followed its start, and what it rewrote is newer than all of them.
        let rewritten = draft.next.tables().filter(|(_, table)| table.changed >= draft.next.version);
        for (predicate, table) in
            rewritten.map(|(predicate, table)| (predicate, Table::clone(table))).collect::<Vec<_>>()
        {
            draft.next.tables.insert_mut(predicate, Arc::new(Table { changed: version, ..table }));
        }
        let mut staged = self.staged.lock();
        if staged.as_ref().is_some_and(|staged| staged.tag > tag) {
            return Ok(false);
        }
        *staged = Some(Checkpoint::stage(&Snapshot { version, ..draft.next }, tag)?);
        Ok(true)
    }

    /// Commits the draft that was staged with this tag, before or after a restart.
    pub fn commit_staged(&self, tag: Tag) -> Result<()> {
        let staged =
            self.staged.lock().as_ref().filter(|staged| staged.tag == tag).map(|staged| staged.snapshot.clone());
        self.replace(staged.ok_or_else(|| Error::damaged("the blocks that were staged for a commit are missing"))?)
    }

    /// Commits `version` as one that holds no shard.
    pub fn commit_nothing_held(&self, version: Version) -> Result<()> {
        self.replace(Snapshot {
            version,
            ..Snapshot::empty(&self.shared.pages, self.snapshot().shards(), Shards::NONE)
        })
    }

    fn replace(&self, snapshot: Snapshot) -> Result<()> {
        let mut transaction = self.begin()?;
        (transaction.draft.next, transaction.draft.edits) = (snapshot, None);
        transaction.commit().map(drop)
    }

    /// Frees a staged draft that has been committed, or that no longer can be.
    pub fn unstage_before(&self, version: Version) -> Result<()> {
        let mut staged = self.staged.lock();
        if staged.as_ref().is_some_and(|staged| staged.snapshot.version < version) {
            Checkpoint::unstage(&self.shared.pages)?;
            *staged = None;
        }
        Ok(())
    }
}
