//! `DISTINCT`, by a hash set of the rows seen. It passes each row on where it first occurs.
//!
//! A small set takes each batch at once, and a large one is [`partitioned`] among the cores. When there is no room for
//! more rows, the set stays as it is, and the rows that it lacks go to partitions on disk. Those all come after the
//! rows that have been passed on, so at the end each partition is made distinct by itself.

use tropism_storage::TermId;

use super::operator::Operator;
use super::partitioned::{self, partitions_for, pick_rows, window_rows};
use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::memory::Reservation;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::chunked::ChunkedRows;
use crate::rows::flow::Flow;
use crate::rows::partitioner::Partitioner;
use crate::rows::row_set::{ABSENT, RowSet, first_occurrences};
use crate::rows::seen_ids::SeenIds;
use crate::spill::partitions::{PARTITIONS, Positions, SpilledPartitions, reduce_in_order};
use crate::spill::run::{SpilledRun, spare_var};

enum SeenRows {
    /// Of one variable.
    Ids(SeenIds),
    Rows(RowSet),
}

impl SeenRows {
    fn new(width: usize) -> Self {
        if width == 1 { Self::Ids(SeenIds::default()) } else { Self::Rows(RowSet::new(width)) }
    }

    /// Returns the rows that were new.
    fn insert(&mut self, batch: &Batch, vars: &[Var]) -> Vec<u32> {
        match self {
            Self::Ids(ids) => {
                ids.reserve(batch.len());
                let column = batch.full_column(vars[0]);
                let mut rows = batch.positions();
                let mut previous = None;
                // A run of one term is looked up once.
                rows.retain(|row| {
                    let term = column[*row as usize];
                    previous.replace(term) != Some(term) && ids.insert(term)
                });
                rows
            }
            Self::Rows(rows) => {
                let known = rows.len();
                first_occurrences(&rows.number_rows(batch, vars), known)
            }
        }
    }

    /// The rows that it lacks.
    fn lacking(&self, batch: &Batch, vars: &[Var]) -> Vec<u32> {
        let mut lacking = batch.positions();
        match self {
            Self::Ids(ids) => lacking.retain(|row| !ids.contains(batch.get(vars[0], *row as usize))),
            Self::Rows(rows) => {
                let numbers = rows.find_rows(batch, vars);
                lacking.retain(|row| numbers[*row as usize] == ABSENT);
            }
        }
        lacking
    }

    /// How many of its rows are in a hash table. An array of bits is too quick to be worth sharing among the cores.
    fn hashed_len(&self) -> usize {
        match self {
            Self::Ids(ids) => ids.hashed_len(),
            Self::Rows(rows) => rows.len(),
        }
    }

    fn bytes_with(&self, more: usize, width: usize) -> usize {
        match self {
            Self::Ids(ids) => ids.bytes_with(more),
            Self::Rows(rows) => RowSet::bytes_for(rows.len() + more, width, 0),
        }
    }

    fn for_each_batch(&self, vars: &[Var], mut visit: impl FnMut(Batch)) {
        match self {
            Self::Ids(ids) => {
                let mut ids = ids.iter().peekable();
                while ids.peek().is_some() {
                    let column: Vec<TermId> = ids.by_ref().take(BATCH_ROWS).collect();
                    let mut batch = Batch::with_len(column.len());
                    batch.set(vars[0], column);
                    visit(batch);
                }
            }
            Self::Rows(rows) => rows.batches(vars).for_each(visit),
        }
    }
}

pub(crate) struct DistinctExec<'a> {
    context: &'a Context<'a>,
    vars: Vec<Var>,
    /// The columns that it passes on.
    live: VarSet,
    /// Those and `vars`.
    held: VarSet,
    /// One set, or one for each partition.
    seen: Vec<SeenRows>,
    window: ChunkedRows,
    /// Takes the new rows, once `seen` is full.
    overflow: Option<SpilledPartitions<'a>>,
    positions: Positions,
    /// How many times its rows have been partitioned on disk.
    depth: u64,
    has_rows: bool,
    memory: Reservation<'a>,
}

impl<'a> DistinctExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, vars: &[Var], live: &VarSet) -> Self {
        let held = live.iter().chain(vars.iter().copied()).collect();
        Self {
            context,
            vars: vars.to_vec(),
            live: live.clone(),
            positions: Positions { var: spare_var(&held), next: Some(0) },
            held,
            seen: vec![SeenRows::new(vars.len())],
            window: ChunkedRows::default(),
            overflow: None,
            depth: 0,
            has_rows: false,
            memory: context.memory.reservation(),
        }
    }

    /// Takes some batches, which are a window if the set is partitioned.
    fn take(&mut self, batches: Vec<Batch>, out: Sink<'_>) -> Flow {
        self.make_room(&batches)?;
        let Self { vars, overflow, .. } = self;
        let is_full = overflow.is_some();
        let key_columns = if self.seen.len() > 1 { vars.iter().copied().collect() } else { VarSet::default() };
        let picks = pick_rows(&mut self.seen, &batches, vars, &key_columns, |seen, batch| {
            Ok(if is_full { seen.lacking(batch, vars) } else { seen.insert(batch, vars) })
        })?;
        for (mut batch, new) in batches.into_iter().zip(picks) {
            // A distinct row is one solution, however many it stood for.
            batch.set_weights(Vec::new());
            let Some(overflow) = overflow else {
                out(batch.select(&new, &self.live))?;
                continue;
            };
            let mut batch = batch.select(&new, &self.held);
            self.positions.assign(&mut batch);
            let partitioner =
                Partitioner { keys: vars, partitions: PARTITIONS, seed: self.depth, keeps_neighbours: false };
            overflow.push(&batch, partitioner)?;
        }
        Ok(())
    }

    /// Reserves what the set takes if all of the rows are new, or else starts the overflow.
    fn make_room(&mut self, batches: &[Batch]) -> Result<()> {
        if self.overflow.is_some() {
            return Ok(());
        }
        let more = batches.iter().map(Batch::len).sum::<usize>() / self.seen.len();
        let bytes = self.seen.iter().map(|seen| seen.bytes_with(more, self.vars.len())).sum();
        let is_first = !std::mem::replace(&mut self.has_rows, true);
        if self.memory.fit(bytes)? {
            return Ok(());
        }
        // The first batch is always taken, so that each round of partitioning leaves fewer rows.
        if is_first {
            self.memory.hold(bytes);
        } else {
            let columns = self.held.iter().chain([self.positions.var]).collect();
            let file = self.context.spill.create_file()?;
            self.overflow = Some(SpilledPartitions::new(&file, &self.context.memory, &columns));
        }
        Ok(())
    }

    fn partition(&mut self, partitions: usize) {
        let vars = &self.vars;
        let columns = vars.iter().copied().collect();
        let mut sets = Vec::from_iter((0..partitions).map(|_| SeenRows::new(vars.len())));
        self.seen[0].for_each_batch(vars, |batch| {
            for (set, rows) in sets.iter_mut().zip(partitioned::partitioner(vars, partitions).select(&batch)) {
                set.insert(&batch.gather(&rows, &columns), vars);
            }
        });
        self.seen = sets;
    }

    /// The distinct rows of one partition of the overflow, with their positions.
    fn reduce(&self, partition: SpilledRun, out: Sink<'_>) -> Flow {
        let live = self.live.iter().chain([self.positions.var]).collect();
        let mut distinct = Self::new(self.context, &self.vars, &live);
        distinct.positions = Positions { next: None, ..self.positions };
        distinct.depth = self.depth + 1;
        partition.into_batches().try_for_each(|batch| distinct.push(batch?, out))?;
        distinct.finish(out)
    }
}

impl Operator for DistinctExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        if self.seen.len() > 1 {
            self.window.push(batch, &self.held);
            if self.window.len() < window_rows(self.context) {
                return Ok(());
            }
            let window = std::mem::take(&mut self.window);
            return self.take(window.into_batches(), out);
        }
        self.take(vec![batch], out)?;
        // The partitions of an overflow have a core each already.
        if self.depth == 0
            && self.overflow.is_none()
            && let Some(partitions) = partitions_for(self.context, self.seen[0].hashed_len())
        {
            self.partition(partitions);
        }
        Ok(())
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        let window = std::mem::take(&mut self.window);
        if window.len() > 0 {
            self.take(window.into_batches(), out)?;
        }
        self.seen = vec![SeenRows::new(self.vars.len())];
        self.memory.hold(0);
        let Some(overflow) = self.overflow.take() else { return Ok(()) };
        let mut partitions = overflow.finish()?;
        partitions.retain(|partition| !partition.pages.is_empty());
        let reduce = |partition, out: Sink<'_>| self.reduce(partition, out);
        reduce_in_order(&self.context.spill, partitions, self.positions.var, &self.live, reduce, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{any_rows, deduplicated, expanded, first_vars, for_all, in_each_setting, output_of};

    #[test]
    fn each_solution_is_passed_on_once_where_it_first_occurs() {
        in_each_setting(|store| {
            let context = store.context();
            for_all((any_rows(2, 12, 60), 1..8_usize, 1..3_usize), |(mut rows, batch_rows, width)| {
                rows.iter_mut().for_each(|row| row.terms.truncate(width));
                let live = first_vars(width);
                let distinct = DistinctExec::new(&context, &Vec::from_iter(live.iter()), &live);
                assert_eq!(output_of(distinct, &rows, batch_rows, width), deduplicated(expanded(&rows)));
            });
            context.spill.summary()
        });
    }
}
