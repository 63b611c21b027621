//! One sled database of pages. It is filled once, sealed, and from then on only read.
//!
//! sled moves what it has stored whenever it is written to, does not fsync all of that, and after a failed write
//! refuses even reads. So nothing that is committed is ever in a database that takes writes.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fmt, fs, io};

use parking_lot::RwLock;
use rkyv::util::AlignedVec;

use super::address::PAGE_BYTES;
use crate::disk::file_ops::{Disk, DiskStep};
use crate::disk::folder::StoreFolder;
use crate::error::{Error, Result};

/// sled's own cache is kept small: the hot path reads decoded blocks from ours.
const SLED_CACHE_BYTES: u64 = 1 << 20;
/// Each of the 256 parts of that cache evicts only at every 64th access, so that scattered reads would pile up a
/// gigabyte of leaves. Each read is followed by this many idle ones.
const IDLE_READS: usize = 12;
/// So many reads of one page make its part of that cache evict all other leaves.
const EVICTING_READS: usize = 64;
/// sled's file lock can outlive the handle that took it.
const SLED_LOCK_WAIT: Duration = Duration::from_secs(10);

pub(super) struct Volume {
    pub number: u64,
    path: PathBuf,
    disk: Disk,
    db: RwLock<Option<sled::Db>>,
    deletes_on_drop: AtomicBool,
}

impl Volume {
    /// It is opened at the first read.
    pub(super) fn at(folder: &StoreFolder, number: u64) -> Self {
        let path = folder.pages().join(number.to_string());
        Self { number, path, disk: folder.disk.clone(), db: RwLock::default(), deletes_on_drop: false.into() }
    }

    pub(super) fn create(folder: &StoreFolder, number: u64) -> Result<Self> {
        let volume = Self::at(folder, number);
        let db = volume
            .disk
            .step(DiskStep::Write, &volume.path, || volume.open_db())
            .inspect_err(|_| volume.delete_on_drop())?;
        *volume.db.write() = Some(db);
        Ok(volume)
    }

    fn open_db(&self) -> io::Result<sled::Db> {
        let config = sled::Config::new().path(&self.path).cache_capacity(SLED_CACHE_BYTES).flush_every_ms(None);
        let started = Instant::now();
        loop {
            match catch_sled_panic(|| config.open()) {
                Err(error) if error.to_string().contains("acquire lock") && started.elapsed() < SLED_LOCK_WAIT => {
                    std::thread::sleep(Duration::from_millis(1));
                }
                outcome => return outcome,
            }
        }
    }

    fn with_db<T>(&self, act: impl FnOnce(&sled::Db) -> sled::Result<T>) -> io::Result<T> {
        loop {
            // The database is opened at its first use, by whichever thread gets the write lock.
            if let Some(db) = &*self.db.read() {
                return catch_sled_panic(|| act(db));
            }
            let mut db = self.db.write();
            if db.is_none() {
                // sled would make a new database in the place of a missing one.
                self.path.join("db").metadata()?;
                self.remove_unfinished_snapshots()?;
                *db = Some(self.open_db()?);
            }
        }
    }

    /// sled sometimes writes its table of contents anew as it opens. If a crash leaves half of one, it takes that for
    /// the latest and refuses the whole database, although the one before is still there.
    fn remove_unfinished_snapshots(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.path)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "generating") {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }

    /// sled writes as it opens, so that is best done before the disk can fill up.
    pub(super) fn open(&self) -> Result<()> {
        self.with_db(|_| Ok(())).map_err(Error::io("open", &self.path))
    }

    pub(super) fn write(&self, pages: Range<u64>, bytes: &[u8]) -> Result<()> {
        let insert = |db: &sled::Db| {
            pages.zip(bytes.chunks(PAGE_BYTES)).try_for_each(|(page, content)| {
                db.insert(page.to_be_bytes(), [content, &checksum(page, content)].concat()).map(drop)
            })
        };
        self.disk.step(DiskStep::Write, &self.path, || self.with_db(insert))
    }

    pub(super) fn read(&self, pages: Range<u64>) -> Result<AlignedVec> {
        let mut bytes = AlignedVec::new();
        for page in pages {
            let damaged = |fault: &dyn fmt::Display| {
                Error::damaged(format_args!("page {page} of {} {fault}", self.path.display()))
            };
            let get = |db: &sled::Db| {
                (0..IDLE_READS).try_for_each(|_| db.contains_key(page.to_be_bytes()).map(drop))?;
                db.get(page.to_be_bytes())
            };
            let value = match self.with_db(get) {
                Ok(value) => value,
                Err(cause) if is_shortage(&cause) => return Err(Error::io("read", &self.path)(cause)),
                Err(cause) => return Err(damaged(&format_args!("is unreadable: {cause}"))),
            };
            match value.ok_or_else(|| damaged(&"is missing"))?.split_last_chunk() {
                Some((content, sum)) if *sum == checksum(page, content) => bytes.extend_from_slice(content),
                _ => return Err(damaged(&"fails its checksum")),
            }
        }
        Ok(bytes)
    }

    /// Has sled drop the other leaves in the part of its cache that has this page's. Otherwise a volume holds some tens
    /// of MiB. It takes about a tenth as long as decoding a block.
    pub(super) fn trim_cache(&self, page: u64) {
        // Any failure shows again at the next read or write.
        let _ = self.with_db(|db| (0..EVICTING_READS).try_for_each(|_| db.contains_key(page.to_be_bytes()).map(drop)));
    }

    /// Makes it durable. Opening it again has sled write its table of contents. Without one, sled would take damage
    /// anywhere for a torn write, and erase what follows.
    pub(super) fn seal(&self) -> Result<()> {
        self.disk.step(DiskStep::Write, &self.path, || self.with_db(|db| db.flush()).and_then(|_| self.close()))?;
        self.open()?;
        self.disk.sync_tree(&self.path)?;
        // The volume's own name is durable only once its parent is synced.
        self.path.parent().map_or(Ok(()), |folder| self.disk.sync(folder))
    }

    fn close(&self) -> io::Result<()> {
        catch_sled_panic(|| {
            *self.db.write() = None;
            Ok(())
        })
    }

    /// Has it deleted once its last reader is done.
    pub(super) fn delete_on_drop(&self) {
        self.deletes_on_drop.store(true, Relaxed);
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        let _ = self.close();
        if *self.deletes_on_drop.get_mut()
            && self.path.exists()
            && let Err(error) = self.disk.step(DiskStep::Remove, &self.path, || fs::remove_dir_all(&self.path))
        {
            tracing::warn!("{error}; the next start removes it");
        }
    }
}

/// Whether the system lacks space, memory or file descriptors, which says nothing against a volume.
fn is_shortage(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, OutOfMemory, QuotaExceeded, StorageFull};
    // ENFILE and EMFILE have no `ErrorKind`.
    const TOO_MANY_FILES: [Option<i32>; 2] = [Some(23), Some(24)];
    [StorageFull, QuotaExceeded, FileTooLarge, OutOfMemory].contains(&error.kind())
        || TOO_MANY_FILES.contains(&error.raw_os_error())
}

/// Covers the page's number too, so that a page in the wrong place is caught.
fn checksum(page: u64, content: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&page.to_be_bytes());
    hasher.update(content);
    hasher.finalize().to_le_bytes()
}

/// sled panics at some kinds of damage to its file, and at a failed fsync.
fn catch_sled_panic<T>(act: impl FnOnce() -> sled::Result<T>) -> io::Result<T> {
    match catch_unwind(AssertUnwindSafe(act)) {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(sled::Error::Io(cause))) => Err(cause),
        Ok(Err(sled::Error::Corruption { .. })) => Err(io::Error::other("sled's file fails a checksum")),
        Ok(Err(_)) | Err(_) => Err(io::Error::other("sled's file is inconsistent")),
    }
}
