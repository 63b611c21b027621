//! The files in a member's `cluster` folder, and the checksummed records that the log, the snapshot and the handoffs
//! are made of.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tropism_storage::{Disk, DiskStep, Error, ErrorKind, Result, Store};

/// The body's length (8 bytes), its checksum (4) and a checksum of those two (4).
const HEADER_BYTES: usize = 16;

/// Where each file of a member is.
#[derive(Clone)]
pub(crate) struct MemberPaths {
    pub folder: PathBuf,
}

impl MemberPaths {
    pub(crate) fn of(store: &Store) -> Self {
        Self { folder: store.folder().join("cluster") }
    }

    /// A store with this file is a member.
    pub(crate) fn identity(&self) -> PathBuf {
        self.folder.join("identity.json")
    }

    /// The id that a node asked to join under, so that a second try is not a second node.
    pub(crate) fn pending_join(&self) -> PathBuf {
        self.folder.join("application")
    }

    /// The clusters that this store was recovered from.
    pub(crate) fn recovered(&self) -> PathBuf {
        self.folder.join("recovered.json")
    }

    /// How far this node has seen each other node get.
    pub(crate) fn progress(&self) -> PathBuf {
        self.folder.join("progress.json")
    }

    /// Raft's log.
    pub(crate) fn log(&self) -> PathBuf {
        self.folder.join("log")
    }

    /// Raft's snapshot of the state machine.
    pub(crate) fn snapshot(&self) -> PathBuf {
        self.folder.join("snapshot")
    }

    /// The folder of the large writes that this node keeps for the nodes that missed them.
    pub(crate) fn handoffs(&self) -> PathBuf {
        self.folder.join("handoff")
    }
}

/// Durably makes the folder that a file is to be in.
pub(crate) fn make_parent(disk: &Disk, file: &Path) -> Result<()> {
    let Some(folder) = file.parent() else { return Ok(()) };
    disk.step(DiskStep::Write, folder, || fs::create_dir_all(folder))?;
    // A new folder's name is durable only once the folder that holds it is synced.
    folder.parent().map_or(Ok(()), |outer| disk.sync(outer))
}

/// Durably replaces a file, whole or not at all.
pub(crate) fn replace(disk: &Disk, path: &Path, bytes: &[u8]) -> Result<()> {
    disk.write_temporary(path, bytes)?;
    disk.rename_into_place(path)
}

/// `None` if there is no such file.
pub(crate) fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some).map_err(Error::io("read", path)),
    }
}

/// Durably replaces a file, and makes its folder if need be.
pub(crate) fn save_json(disk: &Disk, path: &Path, value: &impl Serialize) -> Result<()> {
    let bytes = serde_json::to_vec_pretty(value).map_err(io::Error::other).map_err(Error::io("write", path))?;
    make_parent(disk, path)?;
    replace(disk, path, &bytes)
}

/// `None` if there is no such file.
pub(crate) fn load_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    read(path)?.map(|bytes| serde_json::from_slice(&bytes).map_err(|_| damaged(path))).transpose()
}

/// A value with a header that lets a reader tell whether it is whole.
pub(crate) fn record(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let body = bincode::serialize(value).map_err(io::Error::other)?;
    let head = [&(body.len() as u64).to_le_bytes()[..], &crc32fast::hash(&body).to_le_bytes()].concat();
    Ok([&head[..], &crc32fast::hash(&head).to_le_bytes(), &body].concat())
}

/// A whole record, read back.
pub(crate) struct FileRecord<T> {
    pub value: T,
    /// What it takes in the file, with its header.
    pub bytes: u64,
}

/// Reads the next record. `None` if what follows is no whole record.
pub(crate) fn read_record<T: DeserializeOwned>(reader: &mut impl Read) -> io::Result<Option<FileRecord<T>>> {
    let mut header = [0; HEADER_BYTES];
    match reader.read_exact(&mut header) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        outcome => outcome?,
    }
    // The length is trusted only if the header passes its own checksum.
    if crc32fast::hash(&header[..12]).to_le_bytes() != header[12..] {
        return Ok(None);
    }
    let Some(length) = header.first_chunk().map(|bytes| u64::from_le_bytes(*bytes)) else { return Ok(None) };
    let mut body = Vec::new();
    reader.take(length).read_to_end(&mut body)?;
    if body.len() as u64 != length || crc32fast::hash(&body).to_le_bytes() != header[8..12] {
        return Ok(None);
    }
    // A record that passes its checksum was written whole, so it must not be taken for a torn one.
    let unknown = |_| io::Error::other("it has a record that this release does not know; upgrade Tropism");
    let value = bincode::deserialize(&body).map_err(unknown)?;
    Ok(Some(FileRecord { value, bytes: HEADER_BYTES as u64 + length }))
}

/// The error for a file that cannot be decoded, with the remedy.
pub(crate) fn damaged(path: &Path) -> Error {
    let remedy = "remove this node from the cluster, and join again with an empty folder";
    ErrorKind::Damaged(format!("{} is damaged; {remedy}", path.display())).into()
}
