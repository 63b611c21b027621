//! A sequence of rows in the pages of a spill file.

use std::sync::Arc;

use tropism_storage::{PackedIds, ScratchBlock, TermId};

use super::file::SpillFile;
use crate::algebra::{Var, VarSet};
use crate::error::Result;
use crate::rows::batch::{BATCH_ROWS, Batch};

/// A batch as a page holds it.
#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct PackedRows {
    len: u32,
    columns: Vec<PackedColumn>,
    weights: Vec<u64>,
}

#[derive(rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
struct PackedColumn {
    var: Var,
    ids: PackedIds,
}

impl PackedRows {
    pub(crate) fn of(batch: &Batch, vars: &VarSet) -> Self {
        let bound = vars.iter().filter(|var| !batch.column(*var).is_empty());
        let columns = bound.map(|var| PackedColumn { var, ids: PackedIds::of(batch.column(var).iter().copied()) });
        let weighted = if batch.is_weighted() { batch.len() } else { 0 };
        let weights = (0..weighted).map(|row| batch.weight(row)).collect();
        Self { len: batch.len() as u32, columns: columns.collect(), weights }
    }

    pub(crate) fn unpack(self) -> Batch {
        let mut batch = Batch::with_len(self.len as usize);
        self.columns.iter().for_each(|column| batch.set(column.var, column.ids.unpack()));
        batch.set_weights(self.weights);
        batch
    }
}

/// A variable beyond `vars`, for a column of an operator's own.
pub(crate) fn spare_var(vars: &VarSet) -> Var {
    Var(vars.iter().last().map_or(0, |last| last.0 + 1))
}

/// The file stays until all of its runs have been dropped.
pub(crate) struct SpilledRun {
    pub file: Arc<SpillFile>,
    pub pages: Vec<ScratchBlock>,
}

impl SpilledRun {
    /// One page of a run that a [`RunWriter`] wrote.
    pub(crate) fn batch(&self, page: usize) -> Result<Batch> {
        self.file.read(self.pages[page]).map(PackedRows::unpack)
    }

    pub(crate) fn into_batches(self) -> impl Iterator<Item = Result<Batch>> {
        (0..self.pages.len()).map(move |page| self.batch(page))
    }
}

/// Cuts rows into pages, and writes them.
pub(crate) struct RunWriter {
    run: SpilledRun,
    vars: VarSet,
    page_rows: usize,
    pending: Batch,
}

impl RunWriter {
    /// It keeps the columns of `vars`.
    pub(crate) fn new(file: &Arc<SpillFile>, vars: &VarSet) -> Self {
        let page_rows = Self::page_rows(file, vars);
        let run = SpilledRun { file: Arc::clone(file), pages: Vec::new() };
        Self { run, vars: vars.clone(), page_rows, pending: Batch::default() }
    }

    /// How many rows every page but the last has.
    pub(crate) fn page_rows(file: &SpillFile, vars: &VarSet) -> usize {
        (file.page_bytes() / size_of::<TermId>() / vars.iter().count().max(1)).clamp(1, BATCH_ROWS)
    }

    /// Adds the rows at `positions`.
    pub(crate) fn push(&mut self, batch: &Batch, mut positions: &[u32]) -> Result<()> {
        while !positions.is_empty() {
            let (fitting, rest) = positions.split_at(positions.len().min(self.page_rows - self.pending.len()));
            self.pending.append(&batch.gather(fitting, &self.vars), &self.vars);
            if self.pending.len() == self.page_rows {
                self.write_page()?;
            }
            positions = rest;
        }
        Ok(())
    }

    pub(crate) fn push_all(&mut self, batch: &Batch) -> Result<()> {
        self.push(batch, &batch.positions())
    }

    fn write_page(&mut self) -> Result<()> {
        let page = PackedRows::of(&std::mem::take(&mut self.pending), &self.vars);
        self.run.pages.push(self.run.file.write(&page)?);
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<SpilledRun> {
        if self.pending.len() > 0 {
            self.write_page()?;
        }
        Ok(self.run)
    }
}
