//! The loader's external sort, for derived data that is not computed in order.

use std::sync::Arc;

use super::external_sort::ExternalSorter;
use crate::error::{Error, Result};
use crate::mvcc::snapshot::Snapshot;
use crate::run::row::{BLOCK_ROWS, Row};
use crate::run::sorted_run::{Run, RunWriter};
use crate::table::side::Side;

/// Takes rows in any order, and writes them as a [`Run`]. What does not fit its memory waits in a temporary file.
pub struct RunSorter {
    sorter: ExternalSorter<()>,
    writer: RunWriter,
}

impl Snapshot {
    /// A sorter that keeps about `memory` bytes of rows.
    pub fn run_sorter(&self, memory: usize) -> RunSorter {
        RunSorter { sorter: ExternalSorter::new(self.pages.folder.scratch(), memory, false), writer: self.run_writer() }
    }
}

impl RunSorter {
    /// Adds rows, which may repeat.
    pub fn extend(&mut self, rows: impl IntoIterator<Item = Row>) -> Result<()> {
        self.sorter.extend(rows.into_iter().map(|row| ((), row)))
    }

    /// Writes the distinct rows. `progress` is told of each block's worth, and can end the work with its error.
    pub fn finish<E: From<Error>>(mut self, mut progress: impl FnMut(usize) -> Result<(), E>) -> Result<Arc<Run>, E> {
        let partition = ExternalSorter::gather([self.sorter]).remove(&()).unwrap_or_default();
        let mut previous = None;
        for (count, row) in (1..).zip(partition.sorted(Side::Subject)) {
            let row = row?;
            if previous.replace(row) != Some(row) {
                self.writer.push(row)?;
            }
            if count % BLOCK_ROWS == 0 {
                progress(BLOCK_ROWS)?;
            }
        }
        Ok(self.writer.finish()?)
    }
}
