//! Temporary files, within the limit on disk that all running queries share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use tropism_storage::{ScratchBlock, ScratchFile, Snapshot, WireFormat};

use crate::cancellation::Cancellation;
use crate::error::{Error, Result};
use crate::options::Options;

/// A page is this part of the queries' memory, so that the many which are open at once take little of it.
const PAGES_IN_MEMORY: usize = 2048;
const MIN_PAGE_BYTES: usize = 128;
const MAX_PAGE_BYTES: usize = 64 << 10;

/// One query's way to the disk.
pub(crate) struct SpillAccount<'a> {
    snapshot: &'a Snapshot,
    options: &'a Options,
    /// Made for the first file.
    quota: OnceLock<Arc<SpillQuota>>,
}

/// What the files of one query share.
struct SpillQuota {
    limit: u64,
    used_by_all: Arc<AtomicU64>,
    /// The bytes in its files now.
    used: AtomicU64,
    /// The bytes that it has ever written.
    written: AtomicU64,
    cancellation: Cancellation,
}

impl<'a> SpillAccount<'a> {
    pub(crate) fn new(snapshot: &'a Snapshot, options: &'a Options) -> Self {
        Self { snapshot, options, quota: OnceLock::new() }
    }

    pub(crate) fn create_file(&self) -> Result<Arc<SpillFile>> {
        let quota = self.quota.get_or_init(|| {
            Arc::new(SpillQuota {
                limit: self.options.spill_limit,
                used_by_all: Arc::clone(&self.options.spill_in_use),
                used: AtomicU64::new(0),
                written: AtomicU64::new(0),
                cancellation: self.options.cancellation.clone(),
            })
        });
        Ok(Arc::new(SpillFile {
            file: self.snapshot.scratch_file().map_err(Error::Spill)?,
            quota: Arc::clone(quota),
            bytes: AtomicU64::new(0),
            page_bytes: (self.options.memory / PAGES_IN_MEMORY).clamp(MIN_PAGE_BYTES, MAX_PAGE_BYTES),
        }))
    }

    /// A line for `explain`, or nothing if the query did not spill.
    pub(crate) fn summary(&self) -> String {
        let written = self.quota.get().map(|quota| quota.written.load(Relaxed));
        written.map(|bytes| format!("Spilled {bytes} bytes to disk\n")).unwrap_or_default()
    }
}

impl SpillQuota {
    fn charge(&self, bytes: u64) -> Result<()> {
        let limit = self.limit;
        let own = self.used.fetch_add(bytes, Relaxed) + bytes;
        let all = self.used_by_all.fetch_add(bytes, Relaxed) + bytes;
        metrics::gauge!("tropism_spill_bytes").increment(bytes as f64);
        if all <= limit {
            self.written.fetch_add(bytes, Relaxed);
            metrics::counter!("tropism_spilled_bytes_total").increment(bytes);
            return Ok(());
        }
        self.release(bytes);
        // A query that takes most of the limit is at fault itself. Any other may succeed when fewer are running.
        if own > limit / 4 * 3 {
            return Err(Error::SpillLimit(limit));
        }
        let cause = format!("the running queries need more than their spill-limit of {} MiB together", limit >> 20);
        Err(tropism_storage::Error::unavailable(cause).into())
    }

    fn release(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Relaxed);
        self.used_by_all.fetch_sub(bytes, Relaxed);
        metrics::gauge!("tropism_spill_bytes").decrement(bytes as f64);
    }
}

/// A file of pages. Dropping it frees its space.
pub(crate) struct SpillFile {
    file: ScratchFile,
    quota: Arc<SpillQuota>,
    bytes: AtomicU64,
    page_bytes: usize,
}

impl SpillFile {
    /// About how much memory the rows of one page take.
    pub(crate) fn page_bytes(&self) -> usize {
        self.page_bytes
    }

    pub(crate) fn write(&self, page: &impl WireFormat) -> Result<ScratchBlock> {
        // An operator may spill for long without passing on a row, which is where a query is otherwise stopped.
        self.quota.cancellation.check()?;
        let bytes = page.to_wire()?;
        self.quota.charge(bytes.len() as u64)?;
        self.bytes.fetch_add(bytes.len() as u64, Relaxed);
        self.file.append(&bytes).map_err(Error::Spill)
    }

    pub(crate) fn read<T: WireFormat>(&self, block: ScratchBlock) -> Result<T> {
        self.quota.cancellation.check()?;
        self.file.read(block).and_then(|bytes| T::from_wire(&bytes)).map_err(Error::Spill)
    }
}

impl Drop for SpillFile {
    fn drop(&mut self) {
        self.quota.release(*self.bytes.get_mut());
    }
}
