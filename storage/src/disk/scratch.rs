//! Temporary files, for what does not fit in memory.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use parking_lot::Mutex;
use rkyv::util::AlignedVec;

use super::file_ops::{Disk, DiskStep};
use crate::error::{Error, Result};

/// A file of checksummed blocks, which threads may share. It has no name, so it goes with its handle or its process.
pub struct ScratchFile {
    file: Mutex<File>,
    folder: PathBuf,
    disk: Disk,
}

/// Where some bytes are in a [`ScratchFile`].
#[derive(Clone, Copy)]
pub struct ScratchBlock {
    offset: u64,
    len: usize,
    checksum: u32,
}

impl ScratchFile {
    pub(crate) fn create(folder: PathBuf, disk: Disk) -> Result<Self> {
        let file = tempfile::tempfile_in(&folder).map_err(Error::io("create a file in", &folder))?;
        Ok(Self { file: Mutex::new(file), folder, disk })
    }

    /// Adds a block at the end.
    pub fn append(&self, bytes: &[u8]) -> Result<ScratchBlock> {
        let checksum = crc32fast::hash(bytes);
        let write = || {
            self.disk.watcher.as_ref().map_or(Ok(()), |watcher| watcher(DiskStep::Write, &self.folder))?;
            let mut file = self.file.lock();
            let offset = file.seek(SeekFrom::End(0))?;
            file.write_all(bytes).map(|()| ScratchBlock { offset, len: bytes.len(), checksum })
        };
        write().map_err(Error::io("write a temporary file in", &self.folder))
    }

    /// The bytes of one of its blocks.
    pub fn read(&self, ScratchBlock { offset, len, checksum }: ScratchBlock) -> Result<AlignedVec> {
        let mut bytes = AlignedVec::new();
        bytes.resize(len, 0);
        let mut file = self.file.lock();
        let read = file.seek(SeekFrom::Start(offset)).and_then(|_| file.read_exact(&mut bytes));
        drop(file);
        read.map_err(Error::io("read a temporary file in", &self.folder))?;
        if crc32fast::hash(&bytes) != checksum {
            return Err(Error::damaged("a temporary file changed on disk"));
        }
        Ok(bytes)
    }
}
