//! The open store, and the threads that merge its commits and reclaim its space.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::derived::SavedDerived;
use crate::disk::Disk;
use crate::folder::Folder;
use crate::log::Log;
use crate::manifest::Checkpoint;
use crate::pages::Pages;
use crate::writer::{Shared, Writer};
use crate::{Derived, DiskWatcher, Error, ErrorKind, MOST_SHARDS, Result, Shards, Snapshot, Transaction};

/// How often a background thread looks for work. After each failure in a row it waits twice as long.
const LOOK_EVERY: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const CHECK_EVERY: Duration = Duration::from_millis(20);

/// How to open a [`Store`].
#[derive(Clone)]
pub struct StoreOptions {
    /// Half is for the block cache, up to half for a bulk load while it runs, and an eighth for unmerged commits.
    pub memory: usize,
    /// The shard count of a new store, a power of two. An existing store keeps its own.
    pub shards: usize,
    /// Whether to create the store if there is none.
    pub create: bool,
    /// Whether threads merge commits and reclaim space. Without them, [`Store::merge`] and [`Store::reclaim`] do.
    pub maintain: bool,
    /// For tests of crashes and of failing disks.
    pub watcher: Option<DiskWatcher>,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self { memory: 2 << 30, shards: MOST_SHARDS, create: true, maintain: true, watcher: None }
    }
}

/// A store, held by this process until the value and all its snapshots are dropped.
pub struct Store {
    pub(crate) shared: Arc<Shared>,
    pub(crate) staged: Mutex<Option<Checkpoint>>,
    /// Each thread, and what wakes it.
    background: Vec<(mpsc::SyncSender<()>, JoinHandle<()>)>,
    derived: Mutex<SavedDerived>,
}

impl Store {
    /// Opens the store in the folder `path`, and recovers every commit that was acknowledged.
    pub fn open(path: &Path, options: &StoreOptions) -> Result<Self> {
        if !options.shards.is_power_of_two() || options.shards > MOST_SHARDS {
            let problem = format!("the shard count must be a power of two up to {MOST_SHARDS}, not {}", options.shards);
            return Err(ErrorKind::InvalidOption(problem).into());
        }
        let disk = Disk(options.watcher.clone());
        let pages = Pages::open(Folder::open(path, options.create, disk.clone())?, options.memory / 2)?;
        let (checkpoint, staged) = Checkpoint::load(&pages)?;
        if checkpoint.is_none() && !Log::create(&disk, &pages.folder.log())? {
            return Err(Error::damaged("the manifest is missing"));
        }
        let derived = Mutex::new(SavedDerived::load(&pages));
        pages.finish_opening()?;
        let checkpoint =
            checkpoint.map_or_else(|| Checkpoint::save(&Snapshot::empty(&pages, options.shards, Shards::ALL)), Ok)?;
        let merging = mpsc::sync_channel(1);
        let shared = Arc::new(Shared::recover(checkpoint, options.memory, merging.0.clone())?);
        let mut store = Self { shared, staged: Mutex::new(staged), background: Vec::new(), derived };
        if options.maintain {
            store.start("merger", merging, |shared| shared.merge(shared.merge_threshold()))?;
            store.start("reclaimer", mpsc::sync_channel(1), |shared| shared.pages.reclaim(u64::MAX))?;
        }
        Ok(store)
    }

    fn start(
        &mut self,
        name: &'static str,
        (wake, woken): (mpsc::SyncSender<()>, mpsc::Receiver<()>),
        work: fn(&Shared) -> Result<()>,
    ) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || maintain(&shared, name, &woken, work));
        let thread = thread.map_err(Error::io("start a thread for", self.folder()))?;
        self.background.push((wake, thread));
        Ok(())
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
        self.shared.prepare(&mut writer)?;
        Ok(Transaction::new(&self.shared, writer))
    }

    /// Writes all recent commits into blocks now, as the background merge does when they have piled up.
    pub fn merge(&self) -> Result<()> {
        self.shared.merge(0)
    }

    /// Gives back the space of the blocks that no version needs, as the background does every second.
    pub fn reclaim(&self) -> Result<()> {
        self.shared.pages.reclaim(u64::MAX)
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

    /// The way to write further files in the store's folder. It declares the present format first.
    pub fn disk(&self) -> Result<Disk> {
        let folder = &self.shared.pages.folder;
        folder.declare_format().map(|()| folder.disk.clone())
    }

    /// How many reads have met a damaged block since the store was opened.
    pub fn damaged_reads(&self) -> u64 {
        self.shared.pages.damaged_reads.load(SeqCst)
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

    /// Takes `bytes` of memory from the block cache, in the place of any that were taken before.
    pub fn reserve_memory(&self, bytes: u64) {
        self.shared.pages.cache.reserve(usize::try_from(bytes).unwrap_or(usize::MAX));
    }

    /// The bytes in the block cache.
    pub fn cache_bytes(&self) -> u64 {
        self.shared.pages.cache.bytes() as u64
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.shared.pages.is_closing.store(true, SeqCst);
        for (wake, thread) in self.background.drain(..) {
            let _ = wake.try_send(());
            if thread.join().is_err() {
                tracing::error!("a background thread panicked");
            }
        }
    }
}

/// Does `work` now and then, and when it is woken, until the store closes.
fn maintain(shared: &Shared, name: &str, woken: &mpsc::Receiver<()>, work: fn(&Shared) -> Result<()>) {
    let mut pause = LOOK_EVERY;
    loop {
        let _ = woken.recv_timeout(pause);
        if shared.pages.is_closing.load(SeqCst) {
            return;
        }
        let outcome = work(shared).inspect_err(|error| {
            metrics::counter!("tropism_maintenance_failures_total").increment(1);
            tracing::error!("the {name} failed, and will try again: {error}");
        });
        pause = if outcome.is_ok() { LOOK_EVERY } else { LONGEST_PAUSE.min(2 * pause) };
    }
}
