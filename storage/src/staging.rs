//! Versions that are durable before they are committed, for a cluster's large writes and shard moves.

use std::sync::Arc;

use crate::manifest::Checkpoint;
use crate::{Draft, Error, Result, Snapshot, Store, Table, Version};

/// Names one attempt at a write. A later attempt has a greater tag.
pub type Tag = (u64, u64);

/// A draft in pages, as `version`.
fn written(mut draft: Draft, version: Version) -> Result<Snapshot> {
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
        Draft::after(base, self.shared.memory)
    }

    /// Makes a draft durable as `version`, in the place of any with a smaller tag. Returns false if there is a greater.
    pub fn stage(&self, tag: Tag, draft: Draft, version: Version) -> Result<bool> {
        let snapshot = written(draft, version)?;
        let mut staged = self.staged.lock();
        if staged.as_ref().is_some_and(|staged| staged.tag > tag) {
            return Ok(false);
        }
        *staged = Some(Checkpoint::stage(&snapshot, tag)?);
        Ok(true)
    }

    /// The draft that was staged with this tag, before or after a restart.
    pub fn staged(&self, tag: Tag) -> Result<Snapshot> {
        let staged = self.staged.lock();
        let snapshot = staged.as_ref().filter(|staged| staged.tag == tag).map(|staged| staged.snapshot.clone());
        snapshot.ok_or_else(|| Error::damaged("the blocks that were staged for a commit are missing"))
    }

    /// Commits the draft that was staged with this tag.
    pub fn commit_staged(&self, tag: Tag) -> Result<()> {
        self.replace(self.staged(tag)?)
    }

    /// Commits a draft of any base as `version`.
    pub fn commit_draft(&self, draft: Draft, version: Version) -> Result<()> {
        self.replace(written(draft, version)?)
    }

    /// Commits `version` as one that holds no shard.
    pub fn commit_nothing_held(&self, version: Version) -> Result<()> {
        self.replace(Snapshot { version, ..self.snapshot().emptied() })
    }

    fn replace(&self, snapshot: Snapshot) -> Result<()> {
        let mut writer = self.shared.writer.lock();
        // No merge comes first, as it does before a transaction. It would fail on a damaged store, which this repairs.
        self.shared.repair(&mut writer)?;
        self.shared.commit_whole(writer, snapshot)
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
