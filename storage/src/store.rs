//! The open store: one writer at a time, group commit, and the background merge.
//!
//! A commit is appended to the log under the writer's lock, and fsynced after the lock is released, so one fsync
//! serves every commit that arrived meanwhile. Readers see a version only once it is durable.
//!
//! Locks are taken in this order: `merging`, `writer`, then `checkpoint` or `syncing`, then `appended`.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};

use crate::commit::{Commit, Edit};
use crate::derived::SavedDerived;
use crate::folder::Folder;
use crate::log::{Log, LogFile};
use crate::manifest::Checkpoint;
use crate::pages::Pages;
use crate::{Derived, Error, ErrorKind, MOST_SHARDS, Result, Shards, Snapshot, Transaction, Version};

/// The most memory that one changed quad takes in patches, resident blocks and the list of recent commits.
const BYTES_PER_CHANGE: usize = 1024;
/// Bounds the log that a restart replays, however much memory there is.
const MOST_UNMERGED: usize = 200_000;
/// A merge catches up with this few changes while it holds up the writers, and with more while it does not.
const CATCH_UP_LOCKED: usize = 256;
const CATCH_UP_ROUNDS: usize = 8;
/// How often the pages that old snapshots have let go of are freed.
const COLLECT_EVERY: Duration = Duration::from_secs(10);

const CHECK_EVERY: Duration = Duration::from_millis(20);

/// How to open a [`Store`].
#[derive(Clone, Debug)]
pub struct StoreOptions {
    /// Half is for the block cache, up to half for a bulk load while it runs, and an eighth for unmerged commits.
    pub memory: usize,
    /// The shard count of a new store, a power of two. An existing store keeps its own.
    pub shards: usize,
    /// Whether to create the store if there is none.
    pub create: bool,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self { memory: 2 << 30, shards: MOST_SHARDS, create: true }
    }
}

/// A store, held by this process until the value and all its snapshots are dropped.
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    pub(crate) staged: Mutex<Option<Checkpoint>>,
    merger: Option<JoinHandle<()>>,
    derived: Mutex<SavedDerived>,
}

pub(crate) struct Shared {
    pub pages: Arc<Pages>,
    pub memory: usize,
    merging: Mutex<()>,
    writer: Mutex<Writer>,
    checkpoint: Mutex<Checkpoint>,
    syncing: Mutex<()>,
    /// The newest version in the log, and the file to fsync before it is published.
    appended: Mutex<(Arc<Snapshot>, Arc<LogFile>)>,
    published: ArcSwap<Snapshot>,
    stopped: OnceLock<String>,
    /// `true` asks for a merge, and `false` for the merger's end.
    wake: mpsc::SyncSender<bool>,
}

pub(crate) struct Writer {
    /// The newest version. It may not be durable yet.
    pub head: Arc<Snapshot>,
    log: Log,
    /// The commits that `head` holds as patches, and their total weight.
    recent: Vec<Arc<Commit>>,
    weight: usize,
}

impl Store {
    /// Opens the store in the folder `path`, and recovers every commit that was acknowledged.
    pub fn open(path: &Path, options: &StoreOptions) -> Result<Self> {
        if !options.shards.is_power_of_two() || options.shards > MOST_SHARDS {
            let problem = format!("the shard count must be a power of two up to {MOST_SHARDS}, not {}", options.shards);
            return Err(ErrorKind::InvalidOption(problem).into());
        }
        let pages = Pages::open(Folder::open(path, options.create)?, options.memory / 2)?;
        let (checkpoint, staged) = Checkpoint::load(&pages)?;
        let derived = SavedDerived::load(&pages);
        pages.find_unlisted()?;
        let checkpoint = match checkpoint {
            Some(checkpoint) => checkpoint,
            None if Log::create(&pages.folder.log())? => {
                Checkpoint::save(&Snapshot::empty(&pages, options.shards, Shards::ALL))?
            }
            None => return Err(Error::damaged("the manifest is missing")),
        };
        let (log, commits) = Log::recover(pages.folder.log(), checkpoint.snapshot.version)?;
        let recent: Vec<Arc<Commit>> = commits.into_iter().map(Arc::new).collect();
        let mut head = checkpoint.snapshot.clone();
        head.replay(&recent)?;
        let head = Arc::new(head);

        let (wake, woken) = mpsc::sync_channel(1);
        let shared = Arc::new(Shared {
            pages,
            memory: options.memory,
            merging: Mutex::default(),
            checkpoint: Mutex::new(checkpoint),
            syncing: Mutex::default(),
            appended: Mutex::new((Arc::clone(&head), log.file())),
            published: ArcSwap::new(Arc::clone(&head)),
            writer: Mutex::new(Writer { head, log, weight: weight(&recent), recent }),
            stopped: OnceLock::new(),
            wake,
        });
        let background = Arc::clone(&shared);
        let merger = std::thread::Builder::new().name("merger".into()).spawn(move || background.maintain(&woken));
        let merger = merger.map_err(Error::io("start a thread for", path))?;
        Ok(Self { shared, staged: Mutex::new(staged), merger: Some(merger), derived: Mutex::new(derived) })
    }

    /// The latest durable version. This never waits.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.shared.published.load_full()
    }

    /// Waits for the other writers, and starts a transaction.
    pub fn begin(&self) -> Result<Transaction<'_>> {
        self.begin_with(self.shared.writer.lock())
    }

    /// As [`Self::begin`], but it gives up the wait once `check` fails.
    pub fn begin_unless<E: From<Error>>(&self, check: impl Fn() -> Result<(), E>) -> Result<Transaction<'_>, E> {
        loop {
            match self.shared.writer.try_lock_for(CHECK_EVERY) {
                Some(writer) => return Ok(self.begin_with(writer)?),
                None => check()?,
            }
        }
    }

    fn begin_with<'a>(&'a self, mut writer: MutexGuard<'a, Writer>) -> Result<Transaction<'a>> {
        // Writers that outrun the merger do its work, which keeps the patches within their memory.
        if writer.weight > 2 * self.shared.merge_threshold() {
            MutexGuard::unlocked(&mut writer, || self.shared.merge(self.shared.merge_threshold()))?;
        }
        self.shared.check_writable()?;
        Ok(Transaction::new(&self.shared, writer))
    }

    /// Writes all recent commits into blocks now, as the background merge does when they have piled up.
    pub fn merge(&self) -> Result<()> {
        self.shared.merge(0)
    }

    /// The derived data that was last saved. Any that is damaged is left out.
    pub fn derived(&self) -> Vec<Derived> {
        self.derived.lock().entries.clone()
    }

    /// Durably replaces the derived data.
    pub fn save_derived(&self, entries: Vec<Derived>) -> Result<()> {
        let mut saved = self.derived.lock();
        *saved = SavedDerived::save(&self.shared.pages, entries)?;
        Ok(())
    }

    /// The store's folder.
    pub fn folder(&self) -> &Path {
        self.shared.pages.folder.path()
    }

    /// A folder on the store's disk for unlinked temporary files.
    pub fn scratch(&self) -> PathBuf {
        self.shared.pages.folder.scratch()
    }

    /// The bytes of the blocks that some version still needs.
    pub fn live_bytes(&self) -> u64 {
        self.shared.pages.live_bytes()
    }

    /// The bytes of the store's files.
    pub fn disk_bytes(&self) -> u64 {
        self.shared.pages.folder.disk_bytes()
    }

    /// The bytes in the block cache.
    pub fn cache_bytes(&self) -> u64 {
        self.shared.pages.cache.bytes() as u64
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        let _ = self.shared.wake.send(false);
        if self.merger.take().is_some_and(|merger| merger.join().is_err()) {
            tracing::error!("the merger panicked");
        }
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
    fn merge_threshold(&self) -> usize {
        merge_threshold(self.memory)
    }

    fn check_writable(&self) -> Result<()> {
        self.stopped.get().map_or(Ok(()), |cause| Err(ErrorKind::WritesStopped(cause.clone()).into()))
    }

    /// Reads the manifest from disk, and returns its bytes.
    pub(crate) fn verify_manifest(&self) -> Result<u64> {
        let root = Arc::clone(&self.checkpoint.lock().root);
        root.read().map(|_| root.bytes())
    }

    /// Remembers an error that stops all writes.
    fn watch(&self, error: Error) -> Error {
        if let ErrorKind::WritesStopped(cause) = error.kind() {
            self.stopped.get_or_init(|| cause.clone());
        }
        error
    }

    /// Commits `next` by logging the edits that made it.
    pub(crate) fn commit(&self, mut writer: MutexGuard<'_, Writer>, next: Snapshot, edits: Vec<Edit>) -> Result<()> {
        if !edits.is_empty() {
            let commit = Commit { version: next.version, edits };
            writer.log.append(&commit, self.published.load().version).map_err(|error| self.watch(error))?;
            writer.weight += commit.weight();
            writer.recent.push(Arc::new(commit));
            self.advance(&mut writer, next);
            metrics::counter!("tropism_commits_total").increment(1);
            if writer.weight > self.merge_threshold() {
                let _ = self.wake.try_send(true);
            }
        }
        // Even a transaction that changed nothing has read the head, and may not answer before that is durable.
        let version = writer.head.version;
        drop(writer);
        self.publish(Some(version))
    }

    /// Commits `next` by writing a manifest for it, as a transaction too large for the log does.
    pub(crate) fn commit_whole(&self, mut writer: MutexGuard<'_, Writer>, mut next: Snapshot) -> Result<()> {
        next.write()?;
        self.publish(Some(writer.head.version))?;
        self.save(&next)?;
        (writer.recent, writer.weight) = (Vec::new(), 0);
        if let Err(error) = writer.log.rotate(next.version.next()).and_then(|()| writer.log.trim(next.version)) {
            tracing::warn!("the log keeps commits that it no longer needs: {error}");
        }
        self.advance(&mut writer, next);
        metrics::counter!("tropism_commits_total").increment(1);
        self.publish(None)
    }

    fn advance(&self, writer: &mut Writer, next: Snapshot) {
        writer.head = Arc::new(next);
        *self.appended.lock() = (Arc::clone(&writer.head), writer.log.file());
    }

    /// Fsyncs the log and shows readers all that it holds, unless they already see `needed`.
    fn publish(&self, needed: Option<Version>) -> Result<()> {
        let _syncing = self.syncing.lock();
        if needed.is_some_and(|needed| self.published.load().version >= needed) {
            return Ok(());
        }
        // After a failed fsync the kernel may have dropped the data, and a second one would report success.
        self.check_writable()?;
        let (snapshot, file) = self.appended.lock().clone();
        file.sync().map_err(|error| self.watch(ErrorKind::WritesStopped(error.to_string()).into()))?;
        metrics::counter!("tropism_log_syncs_total").increment(1);
        self.published.store(snapshot);
        Ok(())
    }

    /// Makes a written snapshot the checkpoint, unless a later one already is.
    fn save(&self, snapshot: &Snapshot) -> Result<()> {
        let mut checkpoint = self.checkpoint.lock();
        if snapshot.version > checkpoint.snapshot.version {
            *checkpoint = Checkpoint::save(snapshot).map_err(|error| self.watch(error))?;
        }
        Ok(())
    }

    /// If the recent commits weigh more than `threshold`, writes them into blocks while later ones go on arriving.
    fn merge(&self, threshold: usize) -> Result<()> {
        let _merging = self.merging.lock();
        let mut writer = self.writer.lock();
        if writer.weight <= threshold {
            return Ok(());
        }
        self.check_writable()?;
        let merged_at = writer.head.version;
        self.publish(Some(merged_at))?;
        writer.log.rotate(merged_at.next())?;
        let mut merged = Snapshot::clone(&writer.head);
        MutexGuard::unlocked(&mut writer, || merged.write().and_then(|()| self.save(&merged)))?;

        for round in 0.. {
            if self.checkpoint.lock().snapshot.version != merged_at {
                // A bulk commit has overtaken this merge, and wrote everything itself.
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
        writer.recent.retain(|commit| commit.version > merged_at);
        writer.weight = weight(&writer.recent);
        self.advance(&mut writer, merged);
        writer.log.trim(merged_at)?;
        drop(writer);
        metrics::counter!("tropism_merges_total").increment(1);
        self.publish(None)?;
        self.pages.collect_garbage()
    }

    fn maintain(&self, woken: &mpsc::Receiver<bool>) {
        let mut outcome = self.pages.collect_garbage();
        loop {
            if let Err(error) = outcome {
                tracing::error!("background maintenance failed: {error}");
            }
            outcome = match woken.recv_timeout(COLLECT_EVERY) {
                Ok(true) => self.merge(self.merge_threshold()),
                Err(RecvTimeoutError::Timeout) => self.pages.collect_garbage(),
                Ok(false) | Err(RecvTimeoutError::Disconnected) => return,
            };
        }
    }
}
