//! Writes and reads extents, and switches the roots.
//!
//! Locks are taken in this order: `roots`, `active`, `volumes`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use rkyv::util::AlignedVec;

use super::address::ExtentAddress;
use super::roots_file::{ROOTS_FILE, Roots, describe_roots, read_roots_file};
use super::volume::Volume;
use super::volume_map::{VolumeEntry, VolumeMap, VolumeState};
use crate::cache::block_cache::{BlockCache, CacheHandle, MemorySize};
use crate::cache::term_hints::TermHints;
use crate::disk::file_ops::files_in;
use crate::disk::folder::StoreFolder;
use crate::error::{Error, ErrorKind, Result};
use crate::record::archive;

/// With more volumes than this, writers have outrun the background compaction, and help it.
const MAX_VOLUMES: usize = 24;
/// How many bytes of the smallest volumes such a writer compacts.
const WRITER_COMPACTION_BYTES: u64 = 64 << 20;

/// Beside a smaller block cache, what sled keeps would be a large share of the process.
const MIN_CACHE_FOR_IDLE_LEAVES: usize = 128 << 20;

/// The page store. Everything that is stored holds it, so it also carries the caches and the folder.
pub(crate) struct PageStore {
    pub(super) roots: Mutex<Roots>,
    /// The volume that takes new pages. Each write holds this lock for reading.
    pub(super) active: RwLock<Option<Arc<Volume>>>,
    pub(super) volumes: Mutex<VolumeMap>,
    /// Whether a switch of the roots may or may not have reached the disk.
    pub(super) is_in_doubt: AtomicBool,
    pub(crate) is_closing: AtomicBool,
    /// How many reads have met damage.
    pub(crate) damaged_reads: AtomicU64,
    /// While the store opens, the extents that the roots lead to. Two roots may share one.
    pub(super) opened: Mutex<HashMap<ExtentAddress, Weak<Extent>>>,
    pub(crate) cache: Arc<BlockCache>,
    pub(crate) hints: TermHints,
    pub(crate) folder: StoreFolder,
}

/// A handle to a stored byte string.
pub(crate) struct Extent {
    pages: Arc<PageStore>,
    address: ExtentAddress,
    cache_handle: CacheHandle,
}

impl PageStore {
    pub(crate) fn open(folder: StoreFolder, cache_bytes: usize) -> Result<Arc<Self>> {
        let (roots, volumes) = read_roots_file(&folder)?.unwrap_or_default();
        Ok(Arc::new(Self {
            roots: Mutex::new(roots),
            active: RwLock::default(),
            volumes: Mutex::new(volumes),
            is_in_doubt: AtomicBool::new(false),
            is_closing: AtomicBool::new(false),
            damaged_reads: AtomicU64::new(0),
            opened: Mutex::default(),
            cache: BlockCache::new(cache_bytes),
            hints: TermHints::new(cache_bytes / 64),
            folder,
        }))
    }

    /// Stores `bytes` in the active volume. They are durable only after the next switch of a root.
    pub(crate) fn write(self: &Arc<Self>, bytes: &[u8]) -> Result<Arc<Extent>> {
        let is_usable = |volume: &&Arc<Volume>| self.volumes.lock().entries.contains_key(&volume.number);
        loop {
            let active = self.active.read();
            if let Some(volume) = active.as_ref().filter(is_usable).cloned() {
                let address = self.volumes.lock().allocate(volume.number, bytes.len() as u64);
                let extent = self.handle(address);
                let outcome =
                    volume.write(address.pages(), bytes).inspect_err(|error| self.abandon_volume(&volume, error));
                let outcome = outcome.inspect(|()| self.trim_cache(&volume, address));
                drop(active);
                if let Err(error) = outcome {
                    // The disk may be full, so the failed volume's space is given back at once.
                    drop(self.active.write().take_if(|other| Arc::ptr_eq(other, &volume)));
                    return Err(error);
                }
                return Ok(extent);
            }
            drop(active);
            // There is no usable volume. Another writer may make one before this one gets the lock.
            let mut active = self.active.write();
            if active.as_ref().filter(is_usable).is_none() {
                let number = self.volumes.lock().new_number();
                let volume = active.insert(Arc::new(Volume::create(&self.folder, number)?));
                self.volumes.lock().entries.insert(number, VolumeEntry::new(Arc::clone(volume), VolumeState::Active));
            }
        }
    }

    /// Follows a read or a write of an extent.
    fn trim_cache(&self, volume: &Volume, address: ExtentAddress) {
        if self.cache.budget() < MIN_CACHE_FOR_IDLE_LEAVES
            && let Some(last) = address.pages().last()
        {
            volume.trim_cache(last);
        }
    }

    /// Gives up a volume that was being filled. Nothing that is committed is in it.
    fn abandon_volume(&self, volume: &Volume, cause: &Error) {
        let mut volumes = self.volumes.lock();
        if volumes.entries.remove(&volume.number).is_some() {
            volumes.lost_count += 1;
            volumes.last_loss = cause.to_string();
        }
        volume.delete_on_drop();
    }

    /// The error for what needs an extent that no volume has.
    pub(crate) fn lost(&self) -> Error {
        let volumes = self.volumes.lock();
        if volumes.lost_count == 0 {
            Error::damaged("a block is in no volume")
        } else {
            ErrorKind::Lost(volumes.last_loss.clone()).into()
        }
    }

    /// Makes every extent so far durable. The caller holds the roots' lock.
    pub(super) fn seal(&self) -> Result<()> {
        let Some(volume) = self.active.write().take() else { return Ok(()) };
        volume.seal().inspect_err(|error| self.abandon_volume(&volume, error))?;
        self.volumes.lock().entries.entry(volume.number).and_modify(|entry| entry.state = VolumeState::Sealed);
        Ok(())
    }

    /// The handle of an extent that a root leads to. Call it before [`Self::finish_opening`].
    pub(crate) fn open_extent(self: &Arc<Self>, address: ExtentAddress) -> Arc<Extent> {
        let mut opened = self.opened.lock();
        opened.get(&address).and_then(Weak::upgrade).unwrap_or_else(|| {
            self.volumes.lock().open_extent(address);
            let extent = self.handle(address);
            opened.insert(address, Arc::downgrade(&extent));
            extent
        })
    }

    fn handle(self: &Arc<Self>, address: ExtentAddress) -> Arc<Extent> {
        Arc::new(Extent { pages: Arc::clone(self), address, cache_handle: self.cache.new_handle() })
    }

    /// Durably points the root `name` at a record. The caller holds the result until it sets that root again.
    pub(crate) fn set_root(
        self: &Arc<Self>,
        name: &str,
        record: impl FnOnce() -> Result<AlignedVec>,
    ) -> Result<Arc<Extent>> {
        self.set_roots(|| Ok(vec![(name, record()?)]))?.pop().ok_or_else(|| self.lost())
    }

    /// As [`Self::set_root`], for several roots in one switch.
    ///
    /// No volume may be lost between the asking for a record's addresses and the switch, so `records` is called here.
    pub(crate) fn set_roots<'a>(
        self: &Arc<Self>,
        records: impl FnOnce() -> Result<Vec<(&'a str, AlignedVec)>>,
    ) -> Result<Vec<Arc<Extent>>> {
        if self.volumes.lock().entries.len() > MAX_VOLUMES {
            self.compact(WRITER_COMPACTION_BYTES)
                .unwrap_or_else(|error| tracing::warn!("cannot merge volumes: {error}"));
        }
        let mut roots = self.roots.lock();
        let lost_before = self.volumes.lock().lost_count;
        let mut changed = roots.clone();
        let mut extents = Vec::new();
        for (name, record) in records()? {
            let extent = self.write(&record)?;
            changed.insert(name.to_owned(), extent.address);
            extents.push(extent);
        }
        // What the new roots lead to must be durable before they are.
        self.seal()?;
        // A volume that failed meanwhile may have had blocks that the records name.
        if self.volumes.lock().lost_count != lost_before {
            return Err(self.lost());
        }
        self.switch(&changed)?;
        *roots = changed;
        Ok(extents)
    }

    /// Durably removes a root. The caller holds its handles until this has succeeded.
    pub(crate) fn remove_root(&self, name: &str) -> Result<()> {
        let mut roots = self.roots.lock();
        let mut changed = roots.clone();
        changed.remove(name);
        self.switch(&changed).map(|()| *roots = changed)
    }

    /// The record of the root `name` and its handle. Call it before [`Self::finish_opening`].
    pub(crate) fn root(self: &Arc<Self>, name: &str) -> Result<Option<(AlignedVec, Arc<Extent>)>> {
        let extent = self.roots.lock().get(name).map(|address| self.open_extent(*address));
        extent.map(|extent| Ok((extent.read()?, extent))).transpose()
    }

    /// Deletes the volumes that a crash left unfinished, and opens those that the roots lead to.
    pub(crate) fn finish_opening(&self) -> Result<()> {
        *self.opened.lock() = Default::default();
        // What a crashed process left in the kernel's cache must be on the disk before anything is deleted for it.
        self.folder.disk.sync(&self.folder.pages())?;
        let mut volumes = self.volumes.lock();
        let files = files_in(&self.folder.pages())?;
        for number in files.iter().filter_map(|path| path.file_name()?.to_str()?.parse().ok()) {
            // The number of an unfinished volume is not used again, in case its deletion fails.
            volumes.next_volume = volumes.next_volume.max(number);
            match volumes.entries.get(&number) {
                None => Volume::at(&self.folder, number).delete_on_drop(),
                Some(entry) if entry.live > 0 => entry.volume.open().unwrap_or_else(|error| tracing::error!("{error}")),
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Atomically and durably replaces the file of the roots. The caller holds the roots' lock.
    pub(super) fn switch(&self, roots: &Roots) -> Result<()> {
        let record = describe_roots(roots, &mut self.volumes.lock())?;
        let body = archive(&record)?;
        let path = self.folder.pages().join(ROOTS_FILE);
        self.folder.disk.write_temporary(&path, &[&body[..], &crc32fast::hash(&body).to_le_bytes()].concat())?;
        // After a failed rename or sync, a crash may leave either file.
        let outcome = self.folder.disk.rename_into_place(&path);
        self.is_in_doubt.store(outcome.is_err(), SeqCst);
        outcome.map_err(|error| ErrorKind::InDoubt(error.to_string()))?;
        let abandoned = std::mem::take(&mut self.volumes.lock().abandoned);
        abandoned.iter().for_each(|volume| volume.delete_on_drop());
        Ok(())
    }

    /// After a switch that may or may not have reached the disk, durably takes it back.
    pub(crate) fn roll_back_doubtful_switch(&self) -> Result<()> {
        if self.is_in_doubt.load(SeqCst) { self.switch(&self.roots.lock()) } else { Ok(()) }
    }

    /// Reads the file of the roots back.
    pub(crate) fn verify_roots(&self) -> Result<()> {
        read_roots_file(&self.folder)?.map(drop).ok_or_else(|| Error::damaged(format_args!("{ROOTS_FILE} is missing")))
    }

    /// The bytes of the extents that have a handle.
    pub(crate) fn live_bytes(&self) -> u64 {
        self.volumes.lock().entries.values().map(|entry| entry.live).sum()
    }
}

impl Extent {
    /// `None` if it was lost with its volume.
    pub(crate) fn address(&self) -> Option<ExtentAddress> {
        self.pages.volumes.lock().volume_of(self.address).map(|_| self.address)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.address.bytes
    }

    #[inline]
    pub(crate) fn cache_id(&self) -> u64 {
        self.cache_handle.number()
    }

    pub(crate) fn read(&self) -> Result<AlignedVec> {
        let volume = self.pages.volumes.lock().volume_of(self.address).cloned();
        let bytes = volume.ok_or_else(|| self.pages.lost()).and_then(|volume| {
            volume.read(self.address.pages()).inspect(|_| self.pages.trim_cache(&volume, self.address))
        });
        bytes.map_err(|error| self.count_damage(error))
    }

    fn count_damage(&self, error: Error) -> Error {
        if let ErrorKind::Damaged(_) = error.kind() {
            self.pages.damaged_reads.fetch_add(1, SeqCst);
        }
        error
    }

    /// The decoded content, from the cache if it is there. `decode` returns `None` for bytes that make no sense.
    pub(crate) fn decoded<T: MemorySize>(&self, decode: impl FnOnce(&[u8]) -> Option<T>) -> Result<Arc<T>> {
        self.cache_handle.get_or_load(|| {
            let damaged = || Error::damaged(format_args!("the block at page {} is malformed", self.address.first_page));
            decode(&self.read()?).ok_or_else(|| self.count_damage(damaged()))
        })
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        self.pages.volumes.lock().release(self.address);
    }
}

#[cfg(test)]
pub(crate) mod tests {

    use super::*;
    use crate::record::aligned;

    pub(crate) fn open(folder: &tempfile::TempDir) -> Arc<PageStore> {
        PageStore::open(StoreFolder::open(folder.path(), true, Default::default()).unwrap(), 1 << 24).unwrap()
    }

    fn volume_count(pages: &PageStore) -> usize {
        std::fs::read_dir(pages.folder.pages()).unwrap().filter(|entry| entry.as_ref().unwrap().path().is_dir()).count()
    }

    #[test]
    fn recovery_keeps_exactly_the_volumes_that_a_root_leads_to() {
        let folder = tempfile::tempdir().unwrap();
        let kept = {
            let pages = open(&folder);
            let kept = pages.write(b"kept").unwrap();
            for content in [b"first", b"other", b"third"] {
                pages.set_root("main", || Ok(aligned(content))).unwrap();
            }
            let _unfinished = pages.write(b"after").unwrap();
            assert_eq!(volume_count(&pages), 4);
            kept.address
        };
        let pages = open(&folder);
        let (content, _root) = pages.root("main").unwrap().unwrap();
        let kept = pages.open_extent(kept);
        pages.finish_opening().unwrap();
        pages.compact(u64::MAX).unwrap();
        assert_eq!((&content[..], &kept.read().unwrap()[..], volume_count(&pages)), (&b"third"[..], &b"kept"[..], 2));
    }

    #[test]
    fn writers_keep_the_volumes_few_with_no_help() {
        let folder = tempfile::tempdir().unwrap();
        let pages = open(&folder);
        let roots: Vec<_> = (0..30).map(|n| pages.set_root("main", || Ok(aligned(&[n]))).unwrap()).collect();
        assert!(volume_count(&pages) <= MAX_VOLUMES);
        assert!((0..).zip(roots).all(|(n, root)| root.read().unwrap()[..] == [n]));
    }
}
