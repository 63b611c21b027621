//! Immutable byte strings in sled.
//!
//! An [`Extent`] is a byte string cut into consecutively numbered pages, each one sled value with its own checksum.
//! Pages are never overwritten. A *root* is a named pointer to an extent, and switching one is the only write that
//! changes what the store means: everything that it leads to is fsynced first.
//!
//! An extent's pages become garbage when its handle is dropped. The store holds the handles of what the roots lead to,
//! and snapshots hold theirs, so neither a reader nor a recovery can meet a freed page.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use rkyv::rancor;
use rkyv::util::AlignedVec;
use roaring::RoaringTreemap;

use crate::cache::{Cache, Ticket, Weigh};
use crate::dictionary::Hints;
use crate::folder::{self, Folder};
use crate::{Error, ErrorKind, Result};

/// Seventeen of these fit a sled leaf. A larger leaf would move to a blob file.
const PAGE_BYTES: usize = 7 << 10;
/// sled's own cache is kept small: the hot path reads decoded blocks from ours.
const SLED_CACHE_BYTES: u64 = 8 << 20;
/// sled's file lock can outlive the handle that took it.
const SLED_LOCK_WAIT: Duration = Duration::from_secs(5);
/// Page keys are big-endian numbers, and so sort before the keys of the roots.
const ROOT_PREFIX: &str = "root/";

/// Where an extent is.
#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Address {
    first_page: u64,
    bytes: u64,
}

impl Address {
    fn pages(self) -> std::ops::Range<u64> {
        self.first_page..self.first_page.saturating_add(self.bytes.div_ceil(PAGE_BYTES as u64))
    }
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct RootRecord {
    /// Every page in sled is in `allocated` or at least `next_page`. Recovery frees those that nothing claims.
    allocated: Vec<u8>,
    next_page: u64,
    content: Vec<u8>,
}

#[derive(Default)]
struct Allocation {
    next_page: u64,
    allocated: RoaringTreemap,
    /// The pages of the extents that have a handle.
    held: RoaringTreemap,
    held_bytes: u64,
}

pub(crate) struct Pages {
    db: sled::Db,
    allocation: Mutex<Allocation>,
    /// Set once a root may or may not have been switched. Nothing is freed after that, since either may be on disk.
    in_doubt: Mutex<bool>,
    /// While the store opens, the extents that the roots lead to, by their first pages. Two roots may share one.
    adopted: Mutex<HashMap<u64, Weak<Extent>>>,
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
        let config = sled::Config::new().path(folder.pages()).cache_capacity(SLED_CACHE_BYTES).flush_every_ms(None);
        let started = Instant::now();
        let db = loop {
            match guarded(|| config.open()) {
                Err(sled::Error::Io(error))
                    if error.to_string().contains("could not acquire lock") && started.elapsed() < SLED_LOCK_WAIT =>
                {
                    std::thread::sleep(Duration::from_millis(5));
                }
                other => break other.map_err(sled_error("open"))?,
            }
        };
        let (allocation, in_doubt, adopted) = Default::default();
        Ok(Arc::new(Self {
            db,
            allocation,
            in_doubt,
            adopted,
            cache: Cache::new(cache_bytes),
            hints: Hints::new(cache_bytes / 64),
            folder,
        }))
    }

    pub(crate) fn write(self: &Arc<Self>, bytes: &[u8]) -> Result<Arc<Extent>> {
        let address = {
            let mut allocation = self.allocation.lock();
            let address = Address { first_page: allocation.next_page, bytes: bytes.len() as u64 };
            allocation.next_page = address.pages().end;
            allocation.allocated.insert_range(address.pages());
            allocation.hold(address);
            address
        };
        let extent = self.handle(address);
        for (page, content) in address.pages().zip(bytes.chunks(PAGE_BYTES)) {
            let value = [content, &checksum(page, content)].concat();
            self.db.insert(page.to_be_bytes(), value).map_err(sled_error("write"))?;
        }
        Ok(extent)
    }

    /// The handle of an extent that a root leads to. Call it before [`Self::find_unlisted`].
    pub(crate) fn adopt(self: &Arc<Self>, address: Address) -> Arc<Extent> {
        let mut adopted = self.adopted.lock();
        adopted.get(&address.first_page).and_then(Weak::upgrade).unwrap_or_else(|| {
            self.allocation.lock().hold(address);
            let extent = self.handle(address);
            adopted.insert(address.first_page, Arc::downgrade(&extent));
            extent
        })
    }

    fn handle(self: &Arc<Self>, address: Address) -> Arc<Extent> {
        Arc::new(Extent { pages: Arc::clone(self), address, ticket: self.cache.ticket() })
    }

    /// Durably points the root `name` at `content`. The caller holds the result until it sets that root again.
    pub(crate) fn set_root(self: &Arc<Self>, name: &str, content: Vec<u8>) -> Result<Arc<Extent>> {
        let mut in_doubt = self.in_doubt.lock();
        let mut record = RootRecord { allocated: Vec::new(), next_page: 0, content };
        {
            let allocation = self.allocation.lock();
            record.next_page = allocation.next_page;
            allocation.allocated.serialize_into(&mut record.allocated).map_err(Error::damaged)?;
        }
        let extent = self.write(&archive(&record)?)?;
        self.sync()?;
        let switch = || {
            let address = archive(&extent.address)?;
            self.db.insert(format!("{ROOT_PREFIX}{name}"), address.as_slice()).map_err(sled_error("write"))?;
            self.sync()
        };
        switch().map_err(|error| {
            *in_doubt = true;
            ErrorKind::WritesStopped(error.to_string())
        })?;
        Ok(extent)
    }

    /// Durably removes a root. The caller holds its handles until this has succeeded.
    pub(crate) fn remove_root(&self, name: &str) -> Result<()> {
        self.db.remove(format!("{ROOT_PREFIX}{name}")).map_err(sled_error("write"))?;
        self.sync()
    }

    /// The content of the root `name` and its handle. Call it once per root, before the first write.
    pub(crate) fn root(self: &Arc<Self>, name: &str) -> Result<Option<(AlignedVec, Arc<Extent>)>> {
        let Some(value) = guarded(|| self.db.get(format!("{ROOT_PREFIX}{name}"))).map_err(sled_error("read"))? else {
            return Ok(None);
        };
        let extent = self.adopt(unarchive(&aligned(&value), name)?);
        let record: RootRecord = unarchive(&extent.read()?, name)?;
        let allocated = RoaringTreemap::deserialize_from(&record.allocated[..]).map_err(Error::damaged)?;
        let mut allocation = self.allocation.lock();
        allocation.allocated |= allocated;
        allocation.next_page = allocation.next_page.max(record.next_page);
        Ok(Some((aligned(&record.content), extent)))
    }

    /// Takes note of the pages written after the newest root, such as those of a killed load.
    pub(crate) fn find_unlisted(&self) -> Result<()> {
        *self.adopted.lock() = HashMap::default();
        let mut allocation = self.allocation.lock();
        let unlisted = &allocation.next_page.to_be_bytes()[..]..ROOT_PREFIX.as_bytes();
        if let Some(key) =
            guarded(|| self.db.range(unlisted).keys().next_back().transpose()).map_err(sled_error("read"))?
        {
            let last = u64::from_be_bytes(key.as_ref().try_into().map_err(|_| Error::damaged("a page key is cut"))?);
            let first = std::mem::replace(&mut allocation.next_page, last + 1);
            allocation.allocated.insert_range(first..=last);
        }
        Ok(())
    }

    /// Removes from sled the pages that have no handle.
    pub(crate) fn collect_garbage(&self) -> Result<()> {
        let in_doubt = self.in_doubt.lock();
        if *in_doubt {
            return Ok(());
        }
        let garbage = {
            let allocation = self.allocation.lock();
            &allocation.allocated - &allocation.held
        };
        for page in &garbage {
            self.db.remove(page.to_be_bytes()).map_err(sled_error("free"))?;
        }
        self.allocation.lock().allocated -= garbage;
        Ok(())
    }

    pub(crate) fn live_bytes(&self) -> u64 {
        self.allocation.lock().held_bytes
    }

    /// sled's `flush` hands data to the kernel and no further, so its files are fsynced here.
    fn sync(&self) -> Result<()> {
        self.db.flush().map_err(sled_error("flush"))?;
        for part in [self.folder.pages().join("blobs"), self.folder.pages()] {
            folder::files_in(&part)?.iter().try_for_each(|file| folder::sync(file))?;
            folder::sync(&part)?;
        }
        Ok(())
    }
}

impl Allocation {
    fn hold(&mut self, address: Address) {
        self.held.insert_range(address.pages());
        self.held_bytes += address.bytes;
    }
}

impl Extent {
    pub(crate) fn address(&self) -> Address {
        self.address
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.address.bytes
    }

    #[inline]
    pub(crate) fn stamp(&self) -> u64 {
        self.ticket.number()
    }

    pub(crate) fn read(&self) -> Result<AlignedVec> {
        let mut bytes = AlignedVec::new();
        for page in self.address.pages() {
            let value = guarded(|| self.pages.db.get(page.to_be_bytes())).map_err(sled_error("read"))?;
            let value = value.ok_or_else(|| Error::damaged(format_args!("page {page} is missing")))?;
            match value.split_last_chunk() {
                Some((content, sum)) if *sum == checksum(page, content) => bytes.extend_from_slice(content),
                _ => return Err(Error::damaged(format_args!("page {page} fails its checksum"))),
            }
        }
        Ok(bytes)
    }

    /// The decoded content, from the cache if it is there. `decode` returns `None` for bytes that make no sense.
    pub(crate) fn decoded<T: Weigh>(&self, decode: impl FnOnce(&[u8]) -> Option<T>) -> Result<Arc<T>> {
        self.ticket.get_or_load(|| {
            let damaged = || Error::damaged(format_args!("the block at page {} is malformed", self.address.first_page));
            decode(&self.read()?).ok_or_else(damaged)
        })
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        let mut allocation = self.pages.allocation.lock();
        allocation.held.remove_range(self.address.pages());
        allocation.held_bytes -= self.address.bytes;
    }
}

/// Covers the page's number too, so that a page in the wrong place is caught.
fn checksum(page: u64, content: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&page.to_be_bytes());
    hasher.update(content);
    hasher.finalize().to_le_bytes()
}

/// sled panics at some kinds of damage to its file.
fn guarded<T>(read: impl FnOnce() -> sled::Result<T>) -> sled::Result<T> {
    catch_unwind(AssertUnwindSafe(read)).unwrap_or_else(|_| Err(sled::Error::ReportableBug(String::new())))
}

fn sled_error(verb: &'static str) -> impl Fn(sled::Error) -> Error {
    move |error| match error {
        sled::Error::Io(cause) => ErrorKind::Io { action: format!("{verb} the store's pages"), cause }.into(),
        sled::Error::Corruption { .. } => {
            Error::damaged(format_args!("cannot {verb} the pages: sled's file fails a checksum"))
        }
        sled::Error::ReportableBug(_) => {
            Error::damaged(format_args!("cannot {verb} the pages: sled's file is inconsistent"))
        }
        other => Error::damaged(format_args!("cannot {verb} the pages: {other}")),
    }
}

pub(crate) fn aligned(bytes: &[u8]) -> AlignedVec {
    let mut copy = AlignedVec::with_capacity(bytes.len());
    copy.extend_from_slice(bytes);
    copy
}

pub(crate) fn archive<T>(value: &T) -> Result<AlignedVec>
where
    T: for<'a> rkyv::Serialize<
            rkyv::api::high::HighSerializer<AlignedVec, rkyv::ser::allocator::ArenaHandle<'a>, rancor::Error>,
        >,
{
    let cause = |error: rancor::Error| std::io::Error::other(error.to_string());
    rkyv::to_bytes(value)
        .map_err(|error| ErrorKind::Io { action: "encode a record".into(), cause: cause(error) }.into())
}

pub(crate) fn unarchive<T>(bytes: &AlignedVec, what: &str) -> Result<T>
where
    T: rkyv::Archive,
    T::Archived: for<'a> rkyv::bytecheck::CheckBytes<rkyv::api::high::HighValidator<'a, rancor::Error>>
        + rkyv::Deserialize<T, rancor::Strategy<rkyv::de::Pool, rancor::Error>>,
{
    rkyv::from_bytes::<T, rancor::Error>(bytes)
        .map_err(|_| Error::damaged(format_args!("the {what} record is malformed")))
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn open(folder: &tempfile::TempDir) -> Arc<Pages> {
        Pages::open(Folder::open(folder.path(), true).unwrap(), 1 << 24).unwrap()
    }

    #[test]
    fn a_flipped_or_missing_page_is_an_error_that_names_it() {
        let folder = tempfile::tempdir().unwrap();
        let pages = open(&folder);
        let extent = pages.write(&vec![7; 3 * PAGE_BYTES]).unwrap();
        assert_eq!(extent.read().unwrap().len(), 3 * PAGE_BYTES);
        pages.db.remove(2_u64.to_be_bytes()).unwrap();
        assert!(extent.read().unwrap_err().to_string().contains("page 2 is missing"));
        let mut value = pages.db.get(1_u64.to_be_bytes()).unwrap().unwrap().to_vec();
        value[100] ^= 1;
        pages.db.insert(1_u64.to_be_bytes(), value).unwrap();
        assert!(extent.read().unwrap_err().to_string().contains("page 1 fails its checksum"));
    }

    #[test]
    fn recovery_frees_exactly_the_pages_that_no_root_claims() {
        let folder = tempfile::tempdir().unwrap();
        let kept = {
            let pages = open(&folder);
            let (_before, kept) = (pages.write(b"before").unwrap(), pages.write(b"kept").unwrap());
            let _root = pages.set_root("main", b"content".to_vec()).unwrap();
            let _after = pages.write(b"after").unwrap();
            pages.sync().unwrap();
            kept.address()
        };
        let pages = open(&folder);
        let (content, _root) = pages.root("main").unwrap().unwrap();
        let kept = pages.adopt(kept);
        pages.find_unlisted().unwrap();
        pages.collect_garbage().unwrap();
        assert_eq!((&content[..], &kept.read().unwrap()[..]), (&b"content"[..], &b"kept"[..]));
        assert_eq!(pages.db.len(), 3, "the kept page, the root's page and the root's key");
    }
}
