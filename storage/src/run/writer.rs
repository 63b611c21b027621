//! Writes sorted rows to pages as a run.

use std::sync::Arc;

use super::patch::even_blocks;
use super::slot::Slot;
use super::{BLOCK_ROWS, Row, Run};
use crate::Result;
use crate::pages::Pages;

/// See [`crate::Snapshot::run_writer`].
pub struct RunWriter {
    pages: Arc<Pages>,
    slots: Vec<Arc<Slot>>,
    pending: Vec<Row>,
}

impl RunWriter {
    pub(crate) fn new(pages: &Arc<Pages>) -> Self {
        Self { pages: Arc::clone(pages), slots: Vec::new(), pending: Vec::new() }
    }

    /// Adds a row, which must be greater than the one before.
    #[inline]
    pub fn push(&mut self, row: Row) -> Result<()> {
        self.pending.push(row);
        if self.pending.len() == 2 * BLOCK_ROWS {
            self.slots.push(Arc::new(Slot::write(&self.pages, &self.pending[..BLOCK_ROWS])?));
            self.pending.drain(..BLOCK_ROWS);
        }
        Ok(())
    }

    /// Keeps a written slot as it is, unless a few pending rows would be stranded in front of it.
    pub(super) fn push_slot(&mut self, slot: &Arc<Slot>) -> Result<()> {
        if slot.extent().is_none() || (1..BLOCK_ROWS / 4).contains(&self.pending.len()) {
            return slot.block()?.rows().try_for_each(|row| self.push(row));
        }
        self.flush()?;
        self.slots.push(Arc::clone(slot));
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        for rows in even_blocks(&self.pending, BLOCK_ROWS) {
            self.slots.push(Arc::new(Slot::write(&self.pages, rows)?));
        }
        self.pending.clear();
        Ok(())
    }

    /// Writes the last rows.
    pub fn finish(mut self) -> Result<Arc<Run>> {
        self.flush()?;
        Ok(Run::new(&self.pages, self.slots))
    }
}
