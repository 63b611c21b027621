//! The files in a member's `cluster` folder.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The body's length (8 bytes), its checksum (4) and a checksum of those two (4).
const HEADER: usize = 16;

/// Durably replaces a file, whole or not at all.
pub(crate) fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = File::create(&draft)?;
    file.write_all(bytes).and_then(|()| file.sync_all())?;
    fs::rename(draft, path)?;
    path.ancestors()
        .skip(1)
        .take(2)
        .filter(|folder| folder.is_dir())
        .try_for_each(|folder| File::open(folder)?.sync_all())
}

/// `None` if there is no such file.
pub(crate) fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// A value with a header that lets a reader tell whether it is whole.
pub(crate) fn record(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let body = bincode::serialize(value).map_err(io::Error::other)?;
    let head = [&(body.len() as u64).to_le_bytes()[..], &crc32fast::hash(&body).to_le_bytes()].concat();
    Ok([&head[..], &crc32fast::hash(&head).to_le_bytes(), &body].concat())
}

/// Takes the record at the start of `bytes`, if that is whole.
pub(crate) fn take_record<T: DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (header, rest) = bytes.split_first_chunk::<HEADER>()?;
    let length = header.first_chunk().filter(|_| crc32fast::hash(&header[..12]).to_le_bytes() == header[12..])?;
    let (body, rest) = rest.split_at_checked(usize::try_from(u64::from_le_bytes(*length)).ok()?)?;
    let value =
        bincode::deserialize(Some(body).filter(|body| crc32fast::hash(body).to_le_bytes() == header[8..12])?).ok()?;
    *bytes = rest;
    Some(value)
}

pub(crate) fn damaged(path: &Path) -> io::Error {
    io::Error::other(format!(
        "{} is damaged; remove this node from the cluster, and join again with an empty folder",
        path.display()
    ))
}
