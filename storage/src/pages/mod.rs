//! Immutable byte strings in sled.
//!
//! An [`Extent`] is a byte string cut into consecutively numbered pages, each one sled value with its own checksum.
//! New pages go to the one `volume` that is being filled. A *root* is a named pointer to an extent. Before one of the
//! `roots` is switched, that volume is sealed.
//!
//! An extent's pages become garbage when its handle is dropped, and `reclaim` gives their space back. The store holds
//! the handles of what the roots lead to, and snapshots hold theirs, so neither a reader nor a recovery misses a page.
//!
//! Locks are taken in this order: `roots`, `filling`, `shelves`.

mod reclaim;
mod roots;
mod shelves;
mod volume;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use rkyv::util::AlignedVec;
use roots::Roots;
use shelves::{Shelf, Shelves, Stage};
use volume::{PAGE_BYTES, Volume};

use crate::cache::{Cache, Ticket, Weigh};
use crate::dictionary::Hints;
use crate::folder::Folder;
use crate::{Error, ErrorKind, Result};

/// Writers that make volumes faster than the background merges them, merge this many bytes of the smallest themselves.
const MOST_VOLUMES: usize = 24;
const MERGED_BY_WRITER: u64 = 64 << 20;

/// Names an extent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Address {
    first_page: u64,
    bytes: u64,
}

impl Address {
    fn pages(self) -> std::ops::Range<u64> {
        self.first_page..self.first_page.saturating_add(self.bytes.div_ceil(PAGE_BYTES as u64))
    }
}

pub(crate) struct Pages {
    roots: Mutex<Roots>,
    /// Each write holds it for reading.
    filling: RwLock<Option<Arc<Volume>>>,
    shelves: Mutex<Shelves>,
    /// Whether a switch of the roots may or may not have reached the disk.
    is_in_doubt: AtomicBool,
    pub(crate) is_closing: AtomicBool,
    /// How many reads have met damage.
    pub(crate) damaged_reads: AtomicU64,
    /// While the store opens, the extents that the roots lead to. Two roots may share one.
    adopted: Mutex<HashMap<Address, Weak<Extent>>>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) hints: Hints,
    pub(crate) folder: Folder,
}

/// A handle to a stored byte string.
pub(crate) struct Extent {
    pages: Arc<Pages>,
    address: Address,
    ticket: Ticket,
}

impl Pages {
    pub(crate) fn open(folder: Folder, cache_bytes: usize) -> Result<Arc<Self>> {
        let (roots, shelves) = roots::load(&folder)?.unwrap_or_default();
        let (filling, is_in_doubt, is_closing, adopted) = Default::default();
        let roots = Mutex::new(roots);
        let shelves = Mutex::new(shelves);
        let cache = Cache::new(cache_bytes);
        let hints = Hints::new(cache_bytes / 64);
        let damaged_reads = AtomicU64::new(0);
        Ok(Arc::new(Self {
            roots,
            filling,
            shelves,
            is_in_doubt,
            is_closing,
            damaged_reads,
            adopted,
            cache,
            hints,
            folder,
        }))
    }

    pub(crate) fn write(self: &Arc<Self>, bytes: &[u8]) -> Result<Arc<Extent>> {
        let is_usable = |volume: &&Arc<Volume>| self.shelves.lock().all.contains_key(&volume.number);
        loop {
            let filling = self.filling.read();
            if let Some(volume) = filling.as_ref().filter(is_usable).cloned() {
                let address = self.shelves.lock().allocate(volume.number, bytes.len() as u64);
                let extent = self.handle(address);
                let outcome = volume.write(address.pages(), bytes).inspect_err(|error| self.lose(&volume, error));
                drop(filling);
                // Its space is needed now.
                outcome.inspect_err(|_| drop(self.filling.write().take_if(|other| Arc::ptr_eq(other, &volume))))?;
                return Ok(extent);
            }
            drop(filling);
            let mut filling = self.filling.write();
            if filling.as_ref().filter(is_usable).is_none() {
                let number = self.shelves.lock().new_number();
                let volume = filling.insert(Arc::new(Volume::create(&self.folder, number)?));
                self.shelves.lock().all.insert(number, Shelf::new(Arc::clone(volume), Stage::Filling));
            }
        }
    }

    /// Gives up a volume that was being filled. Nothing that is committed is in it.
    fn lose(&self, volume: &Volume, cause: &Error) {
        let mut shelves = self.shelves.lock();
        if shelves.all.remove(&volume.number).is_some() {
            shelves.losses = (shelves.losses.0 + 1, cause.to_string());
        }
        volume.doom();
    }

    /// The error for what needs an extent that no volume has.
    pub(crate) fn lost(&self) -> Error {
        match &self.shelves.lock().losses {
            (0, _) => Error::damaged("a block is in no volume"),
            (_, cause) => ErrorKind::Lost(cause.clone()).into(),
        }
    }

    /// Makes every extent so far durable. The caller holds the roots' lock.
    fn seal(&self) -> Result<()> {
        let Some(volume) = self.filling.write().take() else { return Ok(()) };
        volume.seal().inspect_err(|error| self.lose(&volume, error))?;
        self.shelves.lock().all.entry(volume.number).and_modify(|shelf| shelf.stage = Stage::Sealed);
        Ok(())
    }

    /// The handle of an extent that a root leads to. Call it before [`Self::finish_opening`].
    pub(crate) fn adopt(self: &Arc<Self>, address: Address) -> Arc<Extent> {
        let mut adopted = self.adopted.lock();
        adopted.get(&address).and_then(Weak::upgrade).unwrap_or_else(|| {
            self.shelves.lock().adopt(address);
            let extent = self.handle(address);
            adopted.insert(address, Arc::downgrade(&extent));
            extent
        })
    }

    fn handle(self: &Arc<Self>, address: Address) -> Arc<Extent> {
        Arc::new(Extent { pages: Arc::clone(self), address, ticket: self.cache.ticket() })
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
        if self.shelves.lock().all.len() > MOST_VOLUMES {
            self.reclaim(MERGED_BY_WRITER).unwrap_or_else(|error| tracing::warn!("cannot merge volumes: {error}"));
        }
        let mut roots = self.roots.lock();
        let losses = self.shelves.lock().losses.0;
        let mut changed = roots.clone();
        let mut extents = Vec::new();
        for (name, record) in records()? {
            let extent = self.write(&record)?;
            changed.insert(name.to_owned(), extent.address);
            extents.push(extent);
        }
        self.seal()?;
        if self.shelves.lock().losses.0 != losses {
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
        let extent = self.roots.lock().get(name).map(|address| self.adopt(*address));
        extent.map(|extent| Ok((extent.read()?, extent))).transpose()
    }

    pub(crate) fn live_bytes(&self) -> u64 {
        self.shelves.lock().all.values().map(|shelf| shelf.live).sum()
    }
}

impl Extent {
    /// `None` if it was lost with its volume.
    pub(crate) fn address(&self) -> Option<Address> {
        self.pages.shelves.lock().volume_of(self.address).map(|_| self.address)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.address.bytes
    }

    #[inline]
    pub(crate) fn stamp(&self) -> u64 {
        self.ticket.number()
    }

    pub(crate) fn read(&self) -> Result<AlignedVec> {
        let volume = self.pages.shelves.lock().volume_of(self.address).cloned();
        let bytes = volume.ok_or_else(|| self.pages.lost()).and_then(|volume| volume.read(self.address.pages()));
        bytes.map_err(|error| self.counted(error))
    }

    fn counted(&self, error: Error) -> Error {
        if let ErrorKind::Damaged(_) = error.kind() {
            self.pages.damaged_reads.fetch_add(1, SeqCst);
        }
        error
    }

    /// The decoded content, from the cache if it is there. `decode` returns `None` for bytes that make no sense.
    pub(crate) fn decoded<T: Weigh>(&self, decode: impl FnOnce(&[u8]) -> Option<T>) -> Result<Arc<T>> {
        self.ticket.get_or_load(|| {
            let damaged = || Error::damaged(format_args!("the block at page {} is malformed", self.address.first_page));
            decode(&self.read()?).ok_or_else(|| self.counted(damaged()))
        })
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        self.pages.shelves.lock().release(self.address);
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::record::aligned;

    pub(crate) fn open(folder: &tempfile::TempDir) -> Arc<Pages> {
        Pages::open(Folder::open(folder.path(), true, Default::default()).unwrap(), 1 << 24).unwrap()
    }

    fn volumes(pages: &Pages) -> usize {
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
            assert_eq!(volumes(&pages), 4);
            kept.address
        };
        let pages = open(&folder);
        let (content, _root) = pages.root("main").unwrap().unwrap();
        let kept = pages.adopt(kept);
        pages.finish_opening().unwrap();
        pages.reclaim(u64::MAX).unwrap();
        assert_eq!((&content[..], &kept.read().unwrap()[..], volumes(&pages)), (&b"third"[..], &b"kept"[..], 2));
    }

    #[test]
    fn writers_keep_the_volumes_few_with_no_help() {
        let folder = tempfile::tempdir().unwrap();
        let pages = open(&folder);
        let roots: Vec<_> = (0..30).map(|n| pages.set_root("main", || Ok(aligned(&[n]))).unwrap()).collect();
        assert!(volumes(&pages) <= MOST_VOLUMES);
        assert!((0..).zip(roots).all(|(n, root)| root.read().unwrap()[..] == [n]));
    }
}
