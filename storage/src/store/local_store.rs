//! Opens a store, and gives out its snapshots and transactions.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::background::BackgroundThread;
use super::options::StoreOptions;
use crate::derived::root::{Derived, SavedDerived};
use crate::disk::file_ops::Disk;
use crate::disk::folder::StoreFolder;
use crate::error::{Error, ErrorKind, Result};
use crate::mvcc::checkpoint::Checkpoint;
use crate::mvcc::snapshot::Snapshot;
use crate::pages::page_store::PageStore;
use crate::term::shards::{MAX_SHARDS, Shards};
use crate::transaction::handle::Transaction;
use crate::transaction::manager::{TransactionManager, WriterState};
use crate::wal::log::Wal;

/// How often a writer that waits for the lock asks whether to go on waiting.
const CANCEL_CHECK_INTERVAL: Duration = Duration::from_millis(20);

/// A store, held by this process until the value and all its snapshots are dropped.
pub struct Store {
    pub(crate) manager: Arc<TransactionManager>,
    /// The version that is durable and waits for a cluster to commit it.
    pub(crate) staged: Mutex<Option<Checkpoint>>,
    background: Vec<BackgroundThread>,
    derived: Mutex<SavedDerived>,
}

impl Store {
    /// Opens the store in the folder `path`, and recovers every commit that was acknowledged.
    pub fn open(path: &Path, options: &StoreOptions) -> Result<Self> {
        if !options.shards.is_power_of_two() || options.shards > MAX_SHARDS {
            let problem = format!("the shard count must be a power of two up to {MAX_SHARDS}, not {}", options.shards);
            return Err(ErrorKind::InvalidOption(problem).into());
        }
        let disk = Disk { watcher: options.watcher.clone() };
        let pages = PageStore::open(StoreFolder::open(path, options.create, disk.clone())?, options.memory / 2)?;
        let checkpoint = Checkpoint::load(&pages)?;
        let staged = Checkpoint::load_staged(&pages)?;
        // The log is made before the first manifest, so a log that has been used proves that one is lost.
        if checkpoint.is_none() && !Wal::create(&disk, &pages.folder.log())? {
            return Err(Error::damaged("the manifest is missing"));
        }
        let derived = Mutex::new(SavedDerived::load(&pages));
        // Everything that the roots lead to has its handle by now, and the rest is garbage.
        pages.finish_opening()?;
        let checkpoint = match checkpoint {
            Some(checkpoint) => checkpoint,
            None => Checkpoint::save(&Snapshot::empty(&pages, options.shards, Shards::ALL))?,
        };
        let (wake_merger, merger_woken) = mpsc::sync_channel(1);
        let manager = Arc::new(TransactionManager::recover(checkpoint, options.memory, wake_merger.clone())?);
        // The store exists before its threads, so that dropping it stops the first if the second cannot start.
        let mut store = Self { manager, staged: Mutex::new(staged), background: Vec::new(), derived };
        if options.maintain {
            let merge = |manager: &TransactionManager| manager.merge(manager.merge_threshold());
            store.background.push(BackgroundThread::spawn("merger", &store.manager, wake_merger, merger_woken, merge)?);
            let (wake, woken) = mpsc::sync_channel(1);
            let compact = |manager: &TransactionManager| manager.pages.compact(u64::MAX);
            store.background.push(BackgroundThread::spawn("reclaimer", &store.manager, wake, woken, compact)?);
        }
        Ok(store)
    }

    /// The latest durable version. This never waits.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.manager.published.load_full()
    }

    /// Waits for the other writers, and starts a transaction.
    pub fn begin(&self) -> Result<Transaction<'_>> {
        self.begin_with(self.manager.writer.lock())
    }

    /// As [`Self::begin`], but it gives up the wait once `check` fails.
    pub fn begin_unless<E: From<Error>>(&self, check: impl Fn() -> Result<(), E>) -> Result<Transaction<'_>, E> {
        loop {
            match self.manager.writer.try_lock_for(CANCEL_CHECK_INTERVAL) {
                Some(writer) => return Ok(self.begin_with(writer)?),
                None => check()?,
            }
        }
    }

    fn begin_with<'a>(&'a self, mut writer: MutexGuard<'a, WriterState>) -> Result<Transaction<'a>> {
        self.manager.prepare(&mut writer)?;
        Ok(Transaction::new(&self.manager, writer))
    }

    /// Writes all recent commits into blocks now, as the background merge does when they have piled up.
    pub fn merge(&self) -> Result<()> {
        self.manager.merge(0)
    }

    /// Gives back the space of the blocks that no version needs, as the background does every second.
    pub fn reclaim(&self) -> Result<()> {
        self.manager.pages.compact(u64::MAX)
    }

    /// The derived data that was last saved. Any that is damaged is left out.
    pub fn derived(&self) -> Vec<Derived> {
        self.derived.lock().entries.clone()
    }

    /// Durably replaces the derived data.
    pub fn save_derived(&self, entries: Vec<Derived>) -> Result<()> {
        let mut saved = self.derived.lock();
        *saved = SavedDerived::save(&self.manager.pages, entries)?;
        Ok(())
    }

    /// The store's folder.
    pub fn folder(&self) -> &Path {
        self.manager.pages.folder.path()
    }

    /// The way to write further files in the store's folder. It declares the present format first.
    pub fn disk(&self) -> Result<Disk> {
        let folder = &self.manager.pages.folder;
        folder.declare_format().map(|()| folder.disk.clone())
    }

    /// How many reads have met a damaged block since the store was opened.
    pub fn damaged_reads(&self) -> u64 {
        self.manager.pages.damaged_reads.load(SeqCst)
    }

    /// A folder on the store's disk for unlinked temporary files.
    pub fn scratch(&self) -> PathBuf {
        self.manager.pages.folder.scratch()
    }

    /// The bytes of the blocks that some version still needs.
    pub fn live_bytes(&self) -> u64 {
        self.manager.pages.live_bytes()
    }

    /// The bytes of the store's files.
    pub fn disk_bytes(&self) -> u64 {
        self.manager.pages.folder.disk_bytes()
    }

    /// Takes `bytes` of memory from the block cache, in the place of any that were taken before.
    pub fn reserve_memory(&self, bytes: u64) {
        self.manager.pages.cache.reserve(usize::try_from(bytes).unwrap_or(usize::MAX));
    }

    /// The bytes in the block cache.
    pub fn cache_bytes(&self) -> u64 {
        self.manager.pages.cache.bytes() as u64
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.manager.pages.is_closing.store(true, SeqCst);
        self.background.drain(..).for_each(BackgroundThread::join);
    }
}
