//! The store's folder: its format file, its lock and the names of its parts.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::file_ops::{Disk, files_in, temporary_path};
use crate::error::{Error, ErrorKind, Result};

/// The layout described in `docs/storage-format.md`.
const FORMAT: u32 = 2;
/// Each format has only added to the one before, so an earlier one is read as it is.
const OLDEST_FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";

const FORMAT_PREFIX: &str = "tropism store ";
const LOCK_FILE: &str = "LOCK";

/// A store's folder, locked against other processes for as long as this value lives.
pub(crate) struct StoreFolder {
    path: PathBuf,
    pub disk: Disk,
    is_current_format: AtomicBool,
    lock: File,
}

impl StoreFolder {
    /// Writes nothing to a folder that belongs to something else, or to a later release.
    pub(crate) fn open(path: &Path, create: bool, disk: Disk) -> Result<Self> {
        let found = read_format(path)?;
        let exists = found.is_some();
        let format = path.join(FORMAT_FILE);
        if !exists {
            if !create {
                return Err(ErrorKind::Missing(path.to_owned()).into());
            }
            fs::create_dir_all(path).map_err(Error::io("create", path))?;
            // A first start that crashed may have left the first two, and a new file system has the third.
            let harmless = [path.join(LOCK_FILE), temporary_path(&format), path.join("lost+found")];
            if files_in(path)?.iter().any(|file| !harmless.contains(file)) {
                return Err(ErrorKind::NotAStore(path.to_owned()).into());
            }
        }
        let lock_path = path.join(LOCK_FILE);
        let lock = File::create(&lock_path).map_err(Error::io("create", &lock_path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::Locked(path.to_owned()).into(),
            TryLockError::Error(cause) => Error::io("lock", &lock_path)(cause),
        })?;
        let is_current_format = AtomicBool::new(found == Some(FORMAT));
        let folder = Self { path: path.to_owned(), disk, is_current_format, lock };
        if !exists {
            folder.declare_format()?;
            // The new folder's own name must be durable too.
            folder.disk.sync(&path.join(".."))?;
        }
        for part in [folder.pages(), folder.log(), folder.scratch()] {
            fs::create_dir_all(&part).map_err(Error::io("create", &part))?;
        }
        folder.disk.sync(path)?;
        Ok(folder)
    }

    /// Comes before any write, so that an earlier release refuses the store and does not misread it.
    pub(crate) fn declare_format(&self) -> Result<()> {
        if !self.is_current_format.load(SeqCst) {
            let file = self.path.join(FORMAT_FILE);
            self.disk.write_temporary(&file, format!("{FORMAT_PREFIX}{FORMAT}\n").as_bytes())?;
            self.disk.rename_into_place(&file)?;
            self.is_current_format.store(true, SeqCst);
        }
        Ok(())
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn pages(&self) -> PathBuf {
        self.path.join("pages")
    }

    pub(crate) fn log(&self) -> PathBuf {
        self.path.join("log")
    }

    /// Holds only unlinked files, so a crash leaves nothing there.
    pub(crate) fn scratch(&self) -> PathBuf {
        self.path.join("scratch")
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        bytes_in(&self.pages()) + bytes_in(&self.log())
    }
}

/// Closing the file would not do. A child process that another thread is starting shares it until its `exec`, and
/// would keep the lock for that long.
impl Drop for StoreFolder {
    fn drop(&mut self) {
        let _ = self.lock.unlock();
    }
}

fn bytes_in(path: &Path) -> u64 {
    match path.metadata() {
        Ok(file) if file.is_file() => file.len(),
        _ => files_in(path).unwrap_or_default().iter().map(|inner| bytes_in(inner)).sum(),
    }
}

/// `None` if the folder declares no format.
fn read_format(path: &Path) -> Result<Option<u32>> {
    let file = path.join(FORMAT_FILE);
    let text = match fs::read_to_string(&file) {
        Ok(text) => text,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(Error::io("read", &file)(error)),
    };
    match text.trim().strip_prefix(FORMAT_PREFIX).and_then(|number| number.parse().ok()) {
        Some(found @ OLDEST_FORMAT..=FORMAT) => Ok(Some(found)),
        Some(found) => Err(ErrorKind::UnknownFormat { path: path.to_owned(), found, known: FORMAT }.into()),
        None => Err(ErrorKind::NotAStore(path.to_owned()).into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lock_ends_with_the_folder_even_if_a_child_process_shares_its_file() {
        let path = tempfile::tempdir().unwrap();
        let open = || StoreFolder::open(path.path(), true, Disk::default());
        let folder = open().unwrap();
        let _as_in_a_child = folder.lock.try_clone().unwrap();
        assert!(matches!(open().err().unwrap().kind(), ErrorKind::Locked(_)));
        drop(folder);
        open().unwrap();
    }
}
