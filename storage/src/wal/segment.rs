//! One file of the write-ahead log.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use crate::disk::file_ops::{Disk, DiskStep};
use crate::error::{Error, ErrorKind, Result};
use crate::version::Version;

/// The file being appended to, shared with whoever fsyncs it.
pub(crate) struct WalSegment {
    pub(super) file: File,
    pub(super) path: PathBuf,
    pub(super) disk: Disk,
    /// The latest version that is durable, in this file or before it.
    pub(super) durable: AtomicU64,
    /// The error after which nothing more in this segment can become durable.
    failure: OnceLock<String>,
}

impl WalSegment {
    /// Keeps the first `len` bytes of the file that starts at `first`. They become durable, so that a later power loss
    /// takes back no commit that readers have seen.
    pub(super) fn open(disk: &Disk, folder: &Path, first: Version, len: u64, durable: Version) -> Result<Arc<Self>> {
        let path = folder.join(format!("{:020}.log", first.0));
        let open_and_truncate =
            || File::options().create(true).append(true).open(&path).and_then(|file| file.set_len(len).map(|()| file));
        let file = disk.step(DiskStep::Write, &path, open_and_truncate)?;
        disk.sync(&path)?;
        disk.sync(folder)?;
        Ok(Arc::new(Self { file, path, disk: disk.clone(), durable: durable.0.into(), failure: OnceLock::new() }))
    }

    pub(crate) fn durable(&self) -> Version {
        Version(self.durable.load(SeqCst))
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.failure.get().is_some()
    }

    pub(super) fn fail(&self, error: &Error) {
        self.failure.get_or_init(|| error.to_string());
    }

    /// Makes the commits up to `appended` durable. Only one call runs at a time.
    pub(crate) fn sync(&self, appended: Version) -> Result<()> {
        // A second fsync after a failed one could report success for data that the kernel has dropped.
        if !self.has_failed() {
            self.disk
                .step(DiskStep::Sync, &self.path, || self.file.sync_data())
                .unwrap_or_else(|error| self.fail(&error));
        }
        if let Some(cause) = self.failure.get() {
            return Err(ErrorKind::InDoubt(cause.clone()).into());
        }
        self.durable.store(appended.0, SeqCst);
        Ok(())
    }
}
