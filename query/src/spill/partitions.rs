//! Hash partitions on disk, for a grouping or a `DISTINCT` that has no room for more keys.

use std::sync::Arc;

use rayon::prelude::*;
use tropism_storage::TermId;

use super::file::{SpillAccount, SpillFile};
use super::merge::merge_by_column;
use super::run::{RunWriter, SpilledRun};
use crate::algebra::{Var, VarSet};
use crate::error::Result;
use crate::memory::{MemoryAccount, Reservation};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::{Flow, into_result};
use crate::rows::partitioner::Partitioner;

/// One that is still too large is partitioned again.
pub(crate) const PARTITIONS: usize = 64;

/// Tells each row its place in an operator's input.
#[derive(Clone, Copy)]
pub(crate) struct Positions {
    pub var: Var,
    /// The next position, or `None` if the rows are those of a partition, and have theirs already.
    pub next: Option<u64>,
}

impl Positions {
    pub(crate) fn assign(&mut self, batch: &mut Batch) {
        if let Some(next) = &mut self.next {
            let first = *next;
            *next += batch.len() as u64;
            batch.set(self.var, (first..*next).map(TermId::from_bits).collect());
        }
    }
}

pub(crate) struct SpilledPartitions<'a> {
    writers: Vec<RunWriter>,
    _buffers: Reservation<'a>,
}

impl<'a> SpilledPartitions<'a> {
    /// They keep the columns of `vars`.
    pub(crate) fn new(file: &Arc<SpillFile>, memory: &'a MemoryAccount<'a>, vars: &VarSet) -> Self {
        let mut buffers = memory.reservation();
        buffers.hold(PARTITIONS * file.page_bytes());
        Self { writers: (0..PARTITIONS).map(|_| RunWriter::new(file, vars)).collect(), _buffers: buffers }
    }

    /// The `partitioner` must be one for [`PARTITIONS`].
    pub(crate) fn push(&mut self, batch: &Batch, partitioner: Partitioner<'_>) -> Result<()> {
        self.writers.iter_mut().zip(partitioner.select(batch)).try_for_each(|(writer, rows)| writer.push(batch, &rows))
    }

    pub(crate) fn finish(self) -> Result<Vec<SpilledRun>> {
        self.writers.into_iter().map(RunWriter::finish).collect()
    }
}

/// Reduces the partitions on every core, and passes on the columns `vars` of all their results in the order of
/// `position`. `reduce` must give its rows in that order.
pub(crate) fn reduce_in_order<P: Send>(
    spill: &SpillAccount<'_>,
    partitions: Vec<P>,
    position: Var,
    vars: &VarSet,
    reduce: impl Fn(P, Sink<'_>) -> Flow + Sync,
    out: Sink<'_>,
) -> Flow {
    let file = spill.create_file()?;
    let written = vars.iter().chain([position]).collect();
    let reduce_to_run = |partition| {
        let mut writer = RunWriter::new(&file, &written);
        into_result(reduce(partition, &mut |batch| Ok(writer.push_all(&batch)?)))?;
        writer.finish()
    };
    let runs = partitions.into_par_iter().with_max_len(1).map(reduce_to_run).collect::<Result<Vec<_>>>()?;
    merge_by_column(runs.into_iter().map(SpilledRun::into_batches), position, vars, out)
}
