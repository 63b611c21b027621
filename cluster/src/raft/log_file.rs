//! The file of the Raft log: appended to, and written anew once most of it has been purged.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use tropism_storage::{Disk, DiskStep, Result};

use crate::files;
use crate::raft::log_content::LogRecord;

pub(super) struct RaftLogFile {
    disk: Disk,
    path: PathBuf,
    /// Of the records that are durable.
    length: u64,
    /// There is none after a failure, until the file has been cut back to its length.
    open: Option<File>,
}

impl RaftLogFile {
    /// Opens a file whose whole records take `length` bytes.
    pub(super) fn open(disk: Disk, path: &Path, length: u64) -> Result<Self> {
        let mut file = Self { disk, path: path.to_owned(), length, open: None };
        file.open = Some(file.reopen()?);
        Ok(file)
    }

    pub(super) fn length(&self) -> u64 {
        self.length
    }

    /// Cuts off what is torn, and makes the rest durable. That takes no space, so a node starts on a full disk.
    fn reopen(&self) -> Result<File> {
        let file = self.disk.step(DiskStep::Write, &self.path, || {
            let file = File::options().create(true).append(true).open(&self.path)?;
            if file.metadata()?.len() != self.length {
                file.set_len(self.length)?;
            }
            Ok(file)
        })?;
        self.disk.sync(&self.path)?;
        self.path.parent().map_or(Ok(()), |folder| self.disk.sync(folder))?;
        Ok(file)
    }

    /// Returns once the record is fsynced.
    pub(super) fn append(&mut self, encoded: &[u8]) -> Result<()> {
        // The handle is put back only on success, so a failed write is cut off before the next.
        let mut file = self.open.take().map_or_else(|| self.reopen(), Ok)?;
        self.disk.step(DiskStep::Write, &self.path, || file.write_all(encoded))?;
        self.disk.step(DiskStep::Sync, &self.path, || file.sync_data())?;
        self.length += encoded.len() as u64;
        self.open = Some(file);
        Ok(())
    }

    /// Replaces the file. If it fails, the file has the same content, in its old records or in the new ones.
    pub(super) fn rewrite(&mut self, records: &[LogRecord]) -> Result<()> {
        let temporary = self.path.with_extension("new");
        let write = || {
            let mut file = BufWriter::new(File::create(&temporary)?);
            records.iter().try_for_each(|record| file.write_all(&files::record(record)?))?;
            file.stream_position()
        };
        let length = self.disk.step(DiskStep::Write, &temporary, write).and_then(|length| {
            self.disk.sync(&temporary)?;
            self.disk.step(DiskStep::Rename, &self.path, || std::fs::rename(&temporary, &self.path))?;
            Ok(length)
        });
        self.length = length.inspect_err(|_| _ = std::fs::remove_file(&temporary))?;
        // The next append reopens the file, which makes its new name durable first.
        self.open = None;
        Ok(())
    }
}
