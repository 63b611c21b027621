//! Commits: one writer at a time, group commit, the merge into blocks, and the way back from a failed disk.
//!
//! A commit is appended to the write-ahead log under the writer's lock, and fsynced after the lock is released, so one
//! fsync serves every commit that arrived meanwhile. Readers see a version only once it is durable.
//!
//! Locks are taken in this order: `merging`, `writer`, then `checkpoint` or `syncing`, then `appended`.

use std::sync::{Arc, mpsc};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};

use crate::cancel::CancelToken;
use crate::error::Result;
use crate::mvcc::checkpoint::Checkpoint;
use crate::mvcc::snapshot::Snapshot;
use crate::pages::page_store::PageStore;
use crate::version::Version;
use crate::wal::log::Wal;
use crate::wal::record::{WalEdit, WalRecord, merge_threshold};
use crate::wal::segment::WalSegment;

/// A merge catches up with this few changes while it holds up the writers, and with more while it does not.
const CATCH_UP_LOCKED: usize = 256;
const CATCH_UP_ROUNDS: usize = 8;

/// Orders the commits of one store, and makes them durable.
pub(crate) struct TransactionManager {
    pub pages: Arc<PageStore>,
    pub memory: usize,
    /// Held for the length of a merge.
    merging: Mutex<()>,
    pub writer: Mutex<WriterState>,
    checkpoint: Mutex<Checkpoint>,
    /// Held for the length of an fsync of the log.
    syncing: Mutex<()>,
    /// The newest version in the log.
    appended: Mutex<Arc<Snapshot>>,
    /// The newest durable version, which readers get.
    pub published: ArcSwap<Snapshot>,
    /// Asks the background for a merge.
    wake: mpsc::SyncSender<()>,
}

/// What the write lock guards.
pub(crate) struct WriterState {
    /// The newest version. It may not be durable yet.
    pub head: Arc<Snapshot>,
    wal: Wal,
    /// The commits that `head` holds as patches, and their total size in rows.
    recent: Vec<Arc<WalRecord>>,
    patch_rows: usize,
}

impl WriterState {
    fn keep_recent(&mut self, keep: impl Fn(Version) -> bool) {
        self.recent.retain(|commit| keep(commit.version));
        self.patch_rows = total_patch_rows(&self.recent);
    }
}

fn total_patch_rows(commits: &[Arc<WalRecord>]) -> usize {
    commits.iter().map(|commit| commit.patch_rows()).sum()
}

impl TransactionManager {
    /// Replays the log after `checkpoint`.
    pub(crate) fn recover(checkpoint: Checkpoint, memory: usize, wake: mpsc::SyncSender<()>) -> Result<Self> {
        let pages = Arc::clone(&checkpoint.snapshot.pages);
        let mut head = checkpoint.snapshot.clone();
        let (wal, commits) = Wal::recover(&pages.folder.disk, pages.folder.log(), head.version)?;
        let recent: Vec<Arc<WalRecord>> = commits.into_iter().map(Arc::new).collect();
        head.replay(&recent)?;
        let head = Arc::new(head);
        Ok(Self {
            pages,
            memory,
            merging: Mutex::default(),
            checkpoint: Mutex::new(checkpoint),
            syncing: Mutex::default(),
            appended: Mutex::new(Arc::clone(&head)),
            published: ArcSwap::new(Arc::clone(&head)),
            writer: Mutex::new(WriterState { head, wal, patch_rows: total_patch_rows(&recent), recent }),
            wake,
        })
    }

    pub(crate) fn merge_threshold(&self) -> usize {
        merge_threshold(self.memory)
    }

    /// Reads the manifest from disk, and returns its bytes.
    pub(crate) fn verify_manifest(&self) -> Result<u64> {
        let roots = self.checkpoint.lock().roots.clone();
        self.pages.verify_roots()?;
        roots.iter().map(|root| root.read().map(|_| root.bytes())).sum()
    }

    /// Readies the store for a transaction.
    pub(crate) fn prepare(&self, writer: &mut MutexGuard<'_, WriterState>) -> Result<()> {
        // Writers that outrun the merger do its work, which keeps the patches within their memory.
        if writer.patch_rows > 2 * self.merge_threshold() {
            MutexGuard::unlocked(writer, || self.merge(self.merge_threshold()))?;
        }
        self.pages.folder.declare_format()?;
        self.roll_back_failed_writes(writer)
    }

    /// Durably takes back whatever the disk has failed to confirm. Until that succeeds, nothing may follow it.
    pub(crate) fn roll_back_failed_writes(&self, writer: &mut WriterState) -> Result<()> {
        self.pages.roll_back_doubtful_switch()?;
        if writer.wal.segment().has_failed() {
            // The commits after the durable version have all been answered with an error, or are about to be.
            let _syncing = self.syncing.lock();
            let durable = self.published.load_full();
            writer.wal.rotate(durable.version)?;
            writer.keep_recent(|version| version <= durable.version);
            self.set_head(writer, durable);
        }
        Ok(())
    }

    /// Commits `next` by logging the edits that made it.
    pub(crate) fn commit_to_wal(
        &self,
        mut writer: MutexGuard<'_, WriterState>,
        next: Snapshot,
        edits: Vec<WalEdit>,
    ) -> Result<()> {
        if !edits.is_empty() {
            let commit = WalRecord { version: next.version, edits };
            writer.wal.append(&commit)?;
            writer.patch_rows += commit.patch_rows();
            writer.recent.push(Arc::new(commit));
            self.set_head(&mut writer, Arc::new(next));
            metrics::counter!("tropism_commits_total").increment(1);
            if writer.patch_rows > self.merge_threshold() {
                // If the channel is full, the merger is about to wake anyway.
                let _ = self.wake.try_send(());
            }
        }
        // Even a transaction that changed nothing has read the head, and may not answer before that is durable.
        let segment = writer.wal.segment();
        let version = writer.head.version;
        drop(writer);
        self.publish(&segment, version)
    }

    /// Commits `next` by writing a manifest for it, as a transaction too large for the log does.
    pub(crate) fn commit_by_checkpoint(
        &self,
        mut writer: MutexGuard<'_, WriterState>,
        mut next: Snapshot,
    ) -> Result<()> {
        next.write(&CancelToken::default())?;
        // The commits before it become durable first, so that none of them can be taken back after it.
        self.publish(&writer.wal.segment(), writer.head.version)?;
        self.save_checkpoint(&next)?;
        writer.keep_recent(|_| false);
        // The commit is durable by now, so a failure here does not fail it.
        if let Err(error) = writer.wal.rotate(next.version).and_then(|()| writer.wal.truncate(next.version)) {
            tracing::warn!("the log keeps commits that it no longer needs: {error}");
        }
        self.set_head(&mut writer, Arc::new(next));
        metrics::counter!("tropism_commits_total").increment(1);
        self.published.store(Arc::clone(&writer.head));
        Ok(())
    }

    fn set_head(&self, writer: &mut WriterState, next: Arc<Snapshot>) {
        *self.appended.lock() = Arc::clone(&next);
        writer.head = next;
    }

    /// Fsyncs the log and shows readers all that it holds, unless `needed` is durable already.
    ///
    /// `segment` is the one that took `needed`. If another has followed it, it has that durably, or else has failed.
    fn publish(&self, segment: &WalSegment, needed: Version) -> Result<()> {
        let _syncing = self.syncing.lock();
        // Group commit: while this one waited for the lock, another's fsync may have covered it.
        if segment.durable() < needed {
            let snapshot = self.appended.lock().clone();
            segment.sync(snapshot.version)?;
            metrics::counter!("tropism_log_syncs_total").increment(1);
            self.published.store(snapshot);
        }
        Ok(())
    }

    /// Makes a written snapshot the checkpoint, unless a later one already is.
    fn save_checkpoint(&self, snapshot: &Snapshot) -> Result<()> {
        let mut checkpoint = self.checkpoint.lock();
        if snapshot.version >= checkpoint.snapshot.version {
            *checkpoint = Checkpoint::save(snapshot)?;
        }
        Ok(())
    }

    /// If the recent commits weigh more than `threshold`, writes them into blocks while later ones go on arriving.
    pub(crate) fn merge(&self, threshold: usize) -> Result<()> {
        let _merging = self.merging.lock();
        let mut writer = self.writer.lock();
        self.roll_back_failed_writes(&mut writer)?;
        if writer.patch_rows <= threshold {
            return Ok(());
        }
        // Later commits go to a new segment, so that the earlier ones can be deleted whole.
        let merged_at = writer.head.version;
        self.publish(&writer.wal.segment(), merged_at)?;
        writer.wal.rotate(merged_at)?;
        let mut merged = Snapshot::clone(&writer.head);
        let segment = writer.wal.segment();
        // Writing the blocks takes long, and commits go on meanwhile.
        MutexGuard::unlocked(&mut writer, || {
            merged.write(&CancelToken::default()).and_then(|()| self.save_checkpoint(&merged))
        })?;

        // The merged version lacks those commits. It replays them until few enough are left to finish under the lock.
        for round in 0.. {
            if segment.has_failed() || !Arc::ptr_eq(&segment, &writer.wal.segment()) {
                // Commits are being taken back, or a bulk commit has overtaken this merge and written everything.
                return Ok(());
            }
            let later =
                writer.recent[writer.recent.partition_point(|commit| commit.version <= merged.version)..].to_vec();
            if total_patch_rows(&later) <= CATCH_UP_LOCKED || round == CATCH_UP_ROUNDS {
                merged.replay(&later)?;
                break;
            }
            MutexGuard::unlocked(&mut writer, || merged.replay(&later))?;
        }
        writer.keep_recent(|version| version > merged_at);
        self.set_head(&mut writer, Arc::new(merged));
        metrics::counter!("tropism_merges_total").increment(1);
        // If the head is not yet durable, its own commit is about to publish it.
        let syncing = self.syncing.lock();
        if segment.durable() == writer.head.version {
            self.published.store(Arc::clone(&writer.head));
        }
        drop(syncing);
        writer.wal.truncate(merged_at)
    }
}
