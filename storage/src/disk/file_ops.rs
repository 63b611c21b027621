//! The file operations that durability rests on. A test can watch each of them, and make it fail.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Error, Result};

/// What is about to be done to a file or a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskStep {
    /// It is created, written to or cut.
    Write,
    /// A file's content, or a folder's list of names, is forced to the disk.
    Sync,
    /// It is replaced by its temporary file.
    Rename,
    /// It is deleted.
    Remove,
}

/// Is told of each step before it is taken. If it fails, so does the step.
pub type DiskWatcher = Arc<dyn Fn(DiskStep, &Path) -> io::Result<()> + Send + Sync>;

/// The writes that durability rests on go through this, so that a test can watch them and make them fail.
#[derive(Clone, Default)]
pub struct Disk {
    pub(crate) watcher: Option<DiskWatcher>,
}

impl Disk {
    /// Takes one step. Its error names the file.
    pub fn step<T>(&self, step: DiskStep, path: &Path, act: impl FnOnce() -> io::Result<T>) -> Result<T> {
        let verb = match step {
            DiskStep::Write => "write",
            DiskStep::Sync => "sync",
            DiskStep::Rename => "replace",
            DiskStep::Remove => "remove",
        };
        if let Some(watcher) = &self.watcher {
            watcher(step, path).map_err(Error::io(verb, path))?;
        }
        act().map_err(Error::io(verb, path))
    }

    /// Forces a file, or a folder's list of names, to the disk.
    pub fn sync(&self, path: &Path) -> Result<()> {
        self.step(DiskStep::Sync, path, || File::open(path)?.sync_all())
    }

    /// Syncs a folder and everything in it.
    pub(crate) fn sync_tree(&self, path: &Path) -> Result<()> {
        if path.is_dir() {
            files_in(path)?.iter().try_for_each(|inner| self.sync_tree(inner))?;
        }
        self.sync(path)
    }

    /// The first half of an atomic replacement: durably writes a temporary file beside `path`.
    /// Nothing has changed if it fails.
    pub fn write_temporary(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        let temporary = temporary_path(path);
        self.step(DiskStep::Write, &temporary, || fs::write(&temporary, bytes))?;
        self.sync(&temporary)
    }

    /// The second half: durably renames the temporary file to `path`. If it fails, a crash may leave either.
    pub fn rename_into_place(&self, path: &Path) -> Result<()> {
        self.step(DiskStep::Rename, path, || fs::rename(temporary_path(path), path))?;
        // A rename is durable only once its folder is synced. A bare file name has an empty parent.
        self.sync(path.parent().filter(|folder| folder.is_dir()).unwrap_or(Path::new(".")))
    }
}

pub(crate) fn temporary_path(path: &Path) -> PathBuf {
    path.with_extension("new")
}

pub(crate) fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    entries.map_err(Error::io("list", folder))
}
