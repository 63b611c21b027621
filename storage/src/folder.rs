//! The store's folder: its format file, its lock and the names of its parts.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use crate::{Error, ErrorKind, Result};

/// The layout described in `docs/storage-format.md`.
const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const FORMAT_DRAFT: &str = "FORMAT.new";
const FORMAT_PREFIX: &str = "tropism store ";
const LOCK_FILE: &str = "LOCK";

/// A store's folder, locked against other processes for as long as this value lives.
pub(crate) struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    /// Writes nothing to a folder that belongs to something else, or to a later release.
    pub(crate) fn open(path: &Path, create: bool) -> Result<Self> {
        let exists = has_known_format(path)?;
        if !exists {
            if !create {
                return Err(ErrorKind::Missing(path.to_owned()).into());
            }
            fs::create_dir_all(path).map_err(Error::io("create", path))?;
            let ours = [LOCK_FILE, FORMAT_DRAFT, "lost+found"];
            if files_in(path)?.iter().any(|file| !ours.iter().any(|name| file.ends_with(name))) {
                return Err(ErrorKind::NotAStore(path.to_owned()).into());
            }
        }
        let lock_path = path.join(LOCK_FILE);
        let lock = File::create(&lock_path).map_err(Error::io("create", &lock_path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::Locked(path.to_owned()).into(),
            TryLockError::Error(cause) => Error::io("lock", &lock_path)(cause),
        })?;
        let folder = Self { path: path.to_owned(), _lock: lock };
        if !exists {
            folder.write_format().map_err(Error::io("create a store in", path))?;
            sync(path)?;
            sync(&path.join(".."))?;
        }
        for part in [folder.pages(), folder.log(), folder.scratch()] {
            fs::create_dir_all(&part).map_err(Error::io("create", &part))?;
        }
        sync(path)?;
        Ok(folder)
    }

    fn write_format(&self) -> io::Result<()> {
        let draft = self.path.join(FORMAT_DRAFT);
        let mut file = File::create(&draft)?;
        writeln!(file, "{FORMAT_PREFIX}{FORMAT}")?;
        file.sync_all()?;
        fs::rename(draft, self.path.join(FORMAT_FILE))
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
        let files =
            [self.pages(), self.pages().join("blobs"), self.log()].map(|part| files_in(&part).unwrap_or_default());
        let sizes = files.iter().flatten().filter_map(|file| file.metadata().ok());
        sizes.filter(|metadata| metadata.is_file()).map(|metadata| metadata.len()).sum()
    }
}

fn has_known_format(path: &Path) -> Result<bool> {
    let file = path.join(FORMAT_FILE);
    let text = match fs::read_to_string(&file) {
        Ok(text) => text,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        Err(error) => return Err(Error::io("read", &file)(error)),
    };
    match text.trim().strip_prefix(FORMAT_PREFIX).and_then(|number| number.parse().ok()) {
        Some(FORMAT) => Ok(true),
        Some(found) => Err(ErrorKind::UnknownFormat { path: path.to_owned(), found, known: FORMAT }.into()),
        None => Err(ErrorKind::NotAStore(path.to_owned()).into()),
    }
}

pub(crate) fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    entries.map_err(Error::io("list", folder))
}

/// Forces a file's content, or a folder's list of names, to the disk. A file that has just been removed needs nothing.
pub(crate) fn sync(path: &Path) -> Result<()> {
    match File::open(path).and_then(|file| file.sync_all()) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(Error::io("sync", path)(error)),
        _ => Ok(()),
    }
}
