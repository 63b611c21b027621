//! A model of what a disk holds: all that was fsynced, and any part of the rest.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

const SECTOR: usize = 512;

/// A copy of a folder, in memory.
#[derive(Default)]
pub(crate) struct DiskImage {
    /// Each file's bytes by its path in the folder, or `None` for a subfolder.
    pub entries: BTreeMap<PathBuf, Option<Vec<u8>>>,
}

/// Each name's inode, or `None` for a folder.
type FolderListing = BTreeMap<PathBuf, Option<u64>>;

#[derive(Default)]
pub(super) struct DiskModel {
    /// Each stays open, so that it can be read after its removal and its inode is not used again.
    files: HashMap<u64, File>,
    durable_files: HashMap<u64, Vec<u8>>,
    durable_folders: HashMap<PathBuf, FolderListing>,
    dropped: HashMap<u64, DroppedWrite>,
}

/// Bytes of a file that a failed fsync has dropped.
struct DroppedWrite {
    start: usize,
    bytes: Vec<u8>,
}

impl DiskImage {
    /// What a killed process leaves.
    pub(crate) fn of(folder: &Path) -> Self {
        assert!(folder.is_dir(), "{} is missing", folder.display());
        DiskModel::default().image(folder, None)
    }

    pub(crate) fn write(&self, folder: &Path) {
        // The paths are sorted, so a folder comes before its files.
        for (path, content) in &self.entries {
            match content {
                Some(bytes) => fs::write(folder.join(path), bytes).unwrap(),
                None => fs::create_dir(folder.join(path)).unwrap(),
            }
        }
    }
}

impl DiskModel {
    fn track(&mut self, path: &Path) -> Option<u64> {
        let file = File::open(path).ok()?;
        let inode = file.metadata().ok()?.ino();
        self.files.entry(inode).or_insert(file);
        Some(inode)
    }

    fn list(&mut self, folder: &Path) -> FolderListing {
        // A running store may remove a file or a folder at any moment, and then it is just not listed.
        let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        paths
            .filter_map(|path| Some((path.clone(), if path.is_dir() { None } else { Some(self.track(&path)?) })))
            .collect()
    }

    fn read(&self, inode: u64) -> Vec<u8> {
        let mut bytes = vec![0; self.files[&inode].metadata().unwrap().len() as usize];
        let read = self.files[&inode].read_at(&mut bytes, 0).unwrap();
        bytes.truncate(read);
        bytes
    }

    pub(super) fn sync(&mut self, path: &Path) {
        if path.is_dir() && path.file_name().is_some() {
            let listing = self.list(path);
            self.durable_folders.insert(path.to_owned(), listing);
        } else if let Some(inode) = self.track(path)
            && path.is_file()
        {
            let mut bytes = self.read(inode);
            // Dropped bytes reach the disk only if they have been written anew since.
            if let Some(dropped) = self.dropped.get(&inode)
                && let Some(part) = bytes.get_mut(dropped.start..dropped.start + dropped.bytes.len())
                && *part == *dropped.bytes
            {
                part.fill(0);
            }
            self.durable_files.insert(inode, bytes);
        }
    }

    /// The kernel forgets that what was appended to a log is unwritten, so that no later fsync writes it.
    pub(super) fn fail_to_sync(&mut self, path: &Path) {
        if let Some(inode) = self.track(path)
            && path.extension().is_some_and(|extension| extension == "log")
        {
            let start = self.durable_files.get(&inode).map_or(0, Vec::len);
            let bytes = self.read(inode).get(start..).unwrap_or_default().to_vec();
            self.dropped.insert(inode, DroppedWrite { start, bytes });
        }
    }

    /// As it opens a volume, sled may write a new snapshot. It fsyncs that and its `db` file before it gives the
    /// snapshot its final name, and no watcher is told.
    fn see_fsyncs_of_sled(&mut self, listing: &FolderListing) {
        for (path, inode) in listing {
            let name = path.file_name().unwrap().to_string_lossy();
            if let Some(inode) = inode
                && name.starts_with("snap.")
                && !name.ends_with(".generating")
                && !self.durable_files.contains_key(inode)
            {
                self.durable_files.insert(*inode, self.read(*inode));
                self.sync(&path.with_file_name("db"));
            }
        }
    }

    /// With `luck` it is what a power loss leaves: each name and sector that is not durable is kept if that says so.
    pub(super) fn image(&mut self, root: &Path, mut luck: Option<&mut dyn FnMut() -> bool>) -> DiskImage {
        let mut image = DiskImage::default();
        let mut folders = vec![root.to_owned()];
        let mut is_kept = move || luck.as_mut().is_none_or(|luck| luck());
        while let Some(folder) = folders.pop() {
            let now = self.list(&folder);
            self.see_fsyncs_of_sled(&now);
            let durable = self.durable_folders.get(&folder).cloned().unwrap_or_default();
            for path in BTreeSet::from_iter(now.keys().chain(durable.keys())) {
                // A name that was made or removed since the folder's last fsync may be in either state.
                let Some(&entry) = (if is_kept() { &now } else { &durable }).get(path) else { continue };
                if entry.is_none() {
                    folders.push(path.clone());
                }
                let content = entry.map(|inode| {
                    torn(self.durable_files.get(&inode).map_or(&[], Vec::as_slice), self.read(inode), &mut is_kept)
                });
                image.entries.insert(path.strip_prefix(root).unwrap().to_owned(), content);
            }
        }
        image
    }
}

/// A file in which the new length, and each changed sector, has reached the disk only if `is_kept` says so.
fn torn(durable: &[u8], now: Vec<u8>, is_kept: &mut dyn FnMut() -> bool) -> Vec<u8> {
    let mut bytes = durable.to_vec();
    bytes.resize(if is_kept() { now.len() } else { durable.len() }, 0);
    for (old, new) in bytes.chunks_mut(SECTOR).zip(now.chunks(SECTOR)).filter(|(old, new)| old != new && is_kept()) {
        let length = old.len().min(new.len());
        old[..length].copy_from_slice(&new[..length]);
    }
    bytes
}
