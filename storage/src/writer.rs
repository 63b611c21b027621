//! Commits: one writer at a time, group commit, the merge into blocks, and the way back from a failed disk.
//!
//! A commit is appended to the log under the writer's lock, and fsynced after the lock is released, so one fsync
//! serves every commit that arrived meanwhile. Readers see a version only once it is durable.
//!
//! Locks are taken in this order: `merging`, `writer`, then `checkpoint` or `syncing`, then `appended`.

use std::sync::{Arc, mpsc};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};

use crate::commit::{Commit, Edit};
use crate::log::{Log, LogFile};
use crate::manifest::Checkpoint;
use crate::pages::Pages;
use crate::{Result, Snapshot, Stop, Version};

/// The most memory that one changed quad takes in patches, resident blocks and the list of recent commits.
const BYTES_PER_CHANGE: usize = 1024;
/// Bounds the log that a restart replays, however much memory there is.
const MOST_UNMERGED: usize = 200_000;
/// A merge catches up with this few changes while it holds up the writers, and with more while it does not.
const CATCH_UP_LOCKED: usize = 256;
const CATCH_UP_ROUNDS: usize = 8;

pub(crate) struct Shared {
    pub pages: Arc<Pages>,
    pub memory: usize,
    merging: Mutex<()>,
    pub writer: Mutex<Writer>,
    checkpoint: Mutex<Checkpoint>,
    syncing: Mutex<()>,
    /// The newest version in the log.
    appended: Mutex<Arc<Snapshot>>,
    pub published: ArcSwap<Snapshot>,
    /// Asks the background for a merge.
    wake: mpsc::SyncSender<()>,
}

pub(crate) struct Writer {
    /// The newest version. It may not be durable yet.
    pub head: Arc<Snapshot>,
    log: Log,
    /// The commits that `head` holds as patches, and their total weight.
    recent: Vec<Arc<Commit>>,
    weight: usize,
}

impl Writer {
    fn keep_recent(&mut self, keep: impl Fn(Version) -> bool) {
        self.recent.retain(|commit| keep(commit.version));
        self.weight = weight(&self.recent);
    }
}

fn weight(commits: &[Arc<Commit>]) -> usize {
    commits.iter().map(|commit| commit.weight()).sum()
}

/// How many changed quads may wait in memory.
pub(crate) fn merge_threshold(memory: usize) -> usize {
    (memory / 8 / BYTES_PER_CHANGE).clamp(64, MOST_UNMERGED)
}

impl Shared {
    /// Replays the log after `checkpoint`.
    pub(crate) fn recover(checkpoint: Checkpoint, memory: usize, wake: mpsc::SyncSender<()>) -> Result<Self> {
        let pages = Arc::clone(&checkpoint.snapshot.pages);
        let mut head = checkpoint.snapshot.clone();
        let (log, commits) = Log::recover(&pages.folder.disk, pages.folder.log(), head.version)?;
        let recent: Vec<Arc<Commit>> = commits.into_iter().map(Arc::new).collect();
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
            writer: Mutex::new(Writer { head, log, weight: weight(&recent), recent }),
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
    pub(crate) fn prepare(&self, writer: &mut MutexGuard<'_, Writer>) -> Result<()> {
        // Writers that outrun the merger do its work, which keeps the patches within their memory.
        if writer.weight > 2 * self.merge_threshold() {
            MutexGuard::unlocked(writer, || self.merge(self.merge_threshold()))?;
        }
        self.pages.folder.declare_format()?;
        self.repair(writer)
    }

    /// Durably takes back whatever the disk has failed to confirm. Until that succeeds, nothing may follow it.
    pub(crate) fn repair(&self, writer: &mut Writer) -> Result<()> {
        self.pages.settle()?;
        if writer.log.file().has_failed() {
            let _syncing = self.syncing.lock();
            let durable = self.published.load_full();
            writer.log.rotate(durable.version)?;
            writer.keep_recent(|version| version <= durable.version);
            self.advance(writer, durable);
        }
        Ok(())
    }

    /// Commits `next` by logging the edits that made it.
    pub(crate) fn commit(&self, mut writer: MutexGuard<'_, Writer>, next: Snapshot, edits: Vec<Edit>) -> Result<()> {
        if !edits.is_empty() {
            let commit = Commit { version: next.version, edits };
            writer.log.append(&commit)?;
            writer.weight += commit.weight();
            writer.recent.push(Arc::new(commit));
            self.advance(&mut writer, Arc::new(next));
            metrics::counter!("tropism_commits_total").increment(1);
            if writer.weight > self.merge_threshold() {
                let _ = self.wake.try_send(());
            }
        }
        // Even a transaction that changed nothing has read the head, and may not answer before that is durable.
        let log = writer.log.file();
        let version = writer.head.version;
        drop(writer);
        self.publish(&log, version)
    }

    /// Commits `next` by writing a manifest for it, as a transaction too large for the log does.
    pub(crate) fn commit_whole(&self, mut writer: MutexGuard<'_, Writer>, mut next: Snapshot) -> Result<()> {
        next.write(&Stop::default())?;
        self.publish(&writer.log.file(), writer.head.version)?;
        self.save(&next)?;
        writer.keep_recent(|_| false);
        if let Err(error) = writer.log.rotate(next.version).and_then(|()| writer.log.trim(next.version)) {
            tracing::warn!("the log keeps commits that it no longer needs: {error}");
        }
        self.advance(&mut writer, Arc::new(next));
        metrics::counter!("tropism_commits_total").increment(1);
        self.published.store(Arc::clone(&writer.head));
        Ok(())
    }

    fn advance(&self, writer: &mut Writer, next: Arc<Snapshot>) {
        *self.appended.lock() = Arc::clone(&next);
        writer.head = next;
    }

    /// Fsyncs the log and shows readers all that it holds, unless `needed` is durable already.
    ///
    /// `log` is the file of that time. One that has been followed by another has it durably, or else has failed.
    fn publish(&self, log: &LogFile, needed: Version) -> Result<()> {
        let _syncing = self.syncing.lock();
        if log.durable() < needed {
            let snapshot = self.appended.lock().clone();
            log.sync(snapshot.version)?;
            metrics::counter!("tropism_log_syncs_total").increment(1);
            self.published.store(snapshot);
        }
        Ok(())
    }

    /// Makes a written snapshot the checkpoint, unless a later one already is.
    fn save(&self, snapshot: &Snapshot) -> Result<()> {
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
        self.repair(&mut writer)?;
        if writer.weight <= threshold {
            return Ok(());
        }
        let merged_at = writer.head.version;
        self.publish(&writer.log.file(), merged_at)?;
        writer.log.rotate(merged_at)?;
        let mut merged = Snapshot::clone(&writer.head);
        let log = writer.log.file();
        MutexGuard::unlocked(&mut writer, || merged.write(&Stop::default()).and_then(|()| self.save(&merged)))?;

        for round in 0.. {
            if log.has_failed() || !Arc::ptr_eq(&log, &writer.log.file()) {
                // Commits are being taken back, or a bulk commit has overtaken this merge and written everything.
                return Ok(());
            }
            let later =
                writer.recent[writer.recent.partition_point(|commit| commit.version <= merged.version)..].to_vec();
            if weight(&later) <= CATCH_UP_LOCKED || round == CATCH_UP_ROUNDS {
                merged.replay(&later)?;
                break;
            }
            MutexGuard::unlocked(&mut writer, || merged.replay(&later))?;
        }
        writer.keep_recent(|version| version > merged_at);
        self.advance(&mut writer, Arc::new(merged));
        metrics::counter!("tropism_merges_total").increment(1);
        // If the head is not yet durable, its own commit is about to publish it.
        let syncing = self.syncing.lock();
        if log.durable() == writer.head.version {
            self.published.store(Arc::clone(&writer.head));
        }
        drop(syncing);
        writer.log.trim(merged_at)
    }
}
