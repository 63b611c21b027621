//! The files in a member's `cluster` folder.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tropism_storage::{Disk, DiskStep, Error, ErrorKind, Result, Store};

/// The body's length (8 bytes), its checksum (4) and a checksum of those two (4).
const HEADER: usize = 16;

/// Where each file of a member is.
#[derive(Clone)]
pub(crate) struct Paths(pub PathBuf);

impl Paths {
    pub(crate) fn of(store: &Store) -> Self {
        Self(store.folder().join("cluster"))
    }

    /// A store with this file is a member.
    pub(crate) fn identity(&self) -> PathBuf {
        self.0.join("identity.json")
    }

    /// The id that a node asked to join under, so that a second try is not a second node.
    pub(crate) fn application(&self) -> PathBuf {
        self.0.join("application")
    }

    /// The clusters that this store was recovered from.
    pub(crate) fn recovered(&self) -> PathBuf {
        self.0.join("recovered.json")
    }

    /// How far this node has seen each other node get.
    pub(crate) fn progress(&self) -> PathBuf {
        self.0.join("progress.json")
    }

    pub(crate) fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    pub(crate) fn snapshot(&self) -> PathBuf {
        self.0.join("snapshot")
    }

    pub(crate) fn handoffs(&self) -> PathBuf {
        self.0.join("handoff")
    }
}

/// Durably makes the folder that a file is to be in.
pub(crate) fn make_parent(disk: &Disk, file: &Path) -> Result<()> {
    let Some(folder) = file.parent() else { return Ok(()) };
    disk.step(DiskStep::Write, folder, || fs::create_dir_all(folder))?;
    folder.parent().map_or(Ok(()), |outer| disk.sync(outer))
}

/// Durably replaces a file, whole or not at all.
pub(crate) fn replace(disk: &Disk, path: &Path, bytes: &[u8]) -> Result<()> {
    disk.draft(path, bytes)?;
    disk.adopt_draft(path)
}

/// `None` if there is no such file.
pub(crate) fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some).map_err(failed("read", path)),
    }
}

pub(crate) fn save_json(disk: &Disk, path: &Path, value: &impl Serialize) -> Result<()> {
    let bytes = serde_json::to_vec_pretty(value).map_err(io::Error::other).map_err(failed("write", path))?;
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

/// Reads the next record, and returns it with its length. `None` if what follows is no whole record.
pub(crate) fn read_record<T: DeserializeOwned>(reader: &mut impl Read) -> io::Result<Option<(T, u64)>> {
    let mut header = [0; HEADER];
    match reader.read_exact(&mut header) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        outcome => outcome?,
    }
    let is_sound = crc32fast::hash(&header[..12]).to_le_bytes() == header[12..];
    let Some(length) = header.first_chunk().filter(|_| is_sound).map(|bytes| u64::from_le_bytes(*bytes)) else {
        return Ok(None);
    };
    let mut body = Vec::new();
    reader.take(length).read_to_end(&mut body)?;
    if body.len() as u64 != length || crc32fast::hash(&body).to_le_bytes() != header[8..12] {
        return Ok(None);
    }
    // A record that passes its checksum was written whole, so it must not be taken for a torn one.
    let unknown = |_| io::Error::other("it has a record that this release does not know; upgrade Tropism");
    Ok(Some((bincode::deserialize(&body).map_err(unknown)?, HEADER as u64 + length)))
}

/// For `map_err`: a failure to `verb` a file.
pub(crate) fn failed<'a>(verb: &'a str, path: &'a Path) -> impl Fn(io::Error) -> Error + Copy + 'a {
    move |cause| ErrorKind::Io { action: format!("{verb} {}", path.display()), cause }.into()
}

pub(crate) fn damaged(path: &Path) -> Error {
    let remedy = "remove this node from the cluster, and join again with an empty folder";
    ErrorKind::Damaged(format!("{} is damaged; {remedy}", path.display())).into()
}
