//! All groups of a grouping, wherever they are: in one table, in a table for each core, or on disk.
//!
//! When there is no room for more groups, those in memory go on taking their rows, and all other rows go to partitions
//! on disk. So no aggregate's state is ever written, and each meets its values in their order.

use std::sync::Arc;

use tropism_storage::TermId;

use super::layout::GroupLayout;
use super::table::GroupTable;
use crate::algebra::VarSet;
use crate::context::Context;
use crate::error::Result;
use crate::exec::partitioned::{self, partitions_for, pick_rows, window_rows};
use crate::memory::Reservation;
use crate::rows::batch::{Batch, Sink};
use crate::rows::chunked::ChunkedRows;
use crate::rows::flow::Flow;
use crate::rows::partitioner::Partitioner;
use crate::spill::merge::merge_by_column;
use crate::spill::partitions::{PARTITIONS, Positions, SpilledPartitions, reduce_in_order};
use crate::spill::run::SpilledRun;

/// A guess at what a row adds to a `GROUP_CONCAT` and to its table.
const CONCAT_BYTES_PER_ROW: usize = 128;

pub(super) struct Grouping<'a> {
    context: &'a Context<'a>,
    layout: Arc<GroupLayout<'a>>,
    /// One table, or one for each partition.
    tables: Vec<GroupTable<'a>>,
    /// By input.
    windows: Vec<ChunkedRows>,
    /// Whether all rows wait in the windows. A `GROUP_CONCAT` grows with each row, so a full table could not go on
    /// taking those of its groups. They are aggregated only when all have proved to fit.
    is_waiting: bool,
    /// By input, once the tables are full.
    overflow: Vec<SpilledPartitions<'a>>,
    positions: Positions,
    /// How many times its rows have been partitioned on disk.
    depth: u64,
    /// Without it, the grouping fails if it outgrows the budget.
    may_spill: bool,
    memory: Reservation<'a>,
}

impl<'a> Grouping<'a> {
    /// Goes on from the groups in `table`.
    pub(super) fn new(context: &'a Context<'a>, layout: Arc<GroupLayout<'a>>, table: GroupTable<'a>) -> Self {
        let may_spill = context.memory.can_spill() && !layout.group.keys.is_empty();
        let mut memory = context.memory.reservation();
        memory.hold(table.bytes_with(0));
        Self {
            context,
            windows: layout.inputs.iter().map(|_| ChunkedRows::default()).collect(),
            is_waiting: may_spill && !layout.group.ignores_order(),
            overflow: Vec::new(),
            positions: Positions { var: layout.position, next: Some(table.keys.len() as u64) },
            tables: vec![table],
            depth: 0,
            may_spill,
            memory,
            layout,
        }
    }

    /// Takes rows of one of the layout's inputs.
    pub(super) fn add(&mut self, input: usize, mut batch: Batch) -> Result<()> {
        if batch.len() == 0 {
            return Ok(());
        }
        // A step before may have left a column of its own there.
        if self.depth == 0 && !batch.column(self.positions.var).is_empty() {
            batch.set(self.positions.var, Vec::new());
        }
        if self.tables.len() == 1 && !self.is_waiting {
            return self.take_alone(input, batch);
        }
        self.windows[input].push(batch, &self.layout.inputs[input].columns);
        let rows: usize = self.windows.iter().map(ChunkedRows::len).sum();
        if !self.is_waiting {
            return if rows < window_rows(self.context) { Ok(()) } else { self.take_windows() };
        }
        let held: usize = self.windows.iter().map(ChunkedRows::bytes).sum();
        if !self.memory.fit(held + rows * CONCAT_BYTES_PER_ROW)? {
            self.is_waiting = false;
            self.start_overflow()?;
            self.take_windows()?;
            self.memory.hold(0);
        }
        Ok(())
    }

    /// Takes a batch while there is one table, and cuts that up if it has become large.
    fn take_alone(&mut self, input: usize, batch: Batch) -> Result<()> {
        self.take(input, vec![batch])?;
        // The partitions of an overflow have a core each already.
        if self.depth == 0
            && self.overflow.is_empty()
            && let Some(partitions) = partitions_for(self.context, self.tables[0].keys.len())
        {
            self.partition(partitions)?;
        }
        Ok(())
    }

    fn take_windows(&mut self) -> Result<()> {
        for input in 0..self.windows.len() {
            let window = std::mem::take(&mut self.windows[input]);
            if window.len() > 0 {
                self.take(input, window.into_batches())?;
            }
        }
        Ok(())
    }

    fn take(&mut self, input: usize, mut batches: Vec<Batch>) -> Result<()> {
        if input == 0 {
            self.make_room(batches.iter().map(Batch::len).sum())?;
            // One table has its groups in order with no help.
            if self.tables.len() > 1 || !self.overflow.is_empty() {
                batches.iter_mut().for_each(|batch| self.positions.assign(batch));
            }
        }
        let keys = &self.layout.group.keys;
        let columns = &self.layout.inputs[input].columns;
        let is_full = !self.overflow.is_empty();
        let unknown = pick_rows(&mut self.tables, &batches, keys, columns, |table, batch| match is_full {
            true => table.add_to_known(input, batch),
            false => table.add(input, batch).map(|()| Vec::new()),
        })?;
        let Some(overflow) = self.overflow.get_mut(input) else { return Ok(()) };
        // A group's values are mostly stored near its key, and a partition of scattered keys would decode every block.
        let keeps_neighbours =
            self.depth == 0 && self.layout.reads_terms() && !self.context.snapshot.caches_all_terms();
        let partitioner = Partitioner { keys, partitions: PARTITIONS, seed: self.depth, keeps_neighbours };
        batches
            .into_iter()
            .zip(unknown)
            .try_for_each(|(batch, rows)| overflow.push(&batch.select(&rows, columns), partitioner))
    }

    /// Reserves what the tables take if all of so many rows are of new groups, or else starts the overflow.
    fn make_room(&mut self, rows: usize) -> Result<()> {
        if !self.overflow.is_empty() {
            return Ok(());
        }
        let bytes = self.tables.iter().map(|table| table.bytes_with(rows / self.tables.len())).sum();
        if self.memory.fit(bytes)? {
            return Ok(());
        }
        // The first batch is always taken, so that each round of partitioning leaves fewer rows.
        if !self.may_spill || self.tables.iter().all(|table| table.keys.len() == 0) {
            self.memory.hold(bytes);
            return Ok(());
        }
        self.start_overflow()
    }

    fn start_overflow(&mut self) -> Result<()> {
        let file = self.context.spill.create_file()?;
        let inputs = self.layout.inputs.iter();
        self.overflow =
            inputs.map(|input| SpilledPartitions::new(&file, &self.context.memory, &input.columns)).collect();
        Ok(())
    }

    fn partition(&mut self, partitions: usize) -> Result<()> {
        let tables = (0..partitions).map(|_| GroupTable::new(self.context, &self.layout)).collect();
        let Some(mut whole) = std::mem::replace(&mut self.tables, tables).pop() else { return Ok(()) };
        let keys = &self.layout.group.keys;
        let selections =
            partitioned::partitioner(keys, partitions).select(&whole.keys.batch(0..whole.keys.len(), keys));
        for (table, numbers) in self.tables.iter_mut().zip(selections) {
            table.absorb(&mut whole, &numbers)?;
            // The groups so far are numbered in order, and later ones get later positions.
            table.firsts = numbers.into_iter().map(|number| TermId::from_bits(number.into())).collect();
        }
        self.positions.next = Some(whole.keys.len() as u64);
        Ok(())
    }

    /// Passes on a row for each group, in the order of the groups' first rows.
    pub(super) fn finish(mut self, out: Sink<'_>) -> Flow {
        if std::mem::take(&mut self.is_waiting) {
            self.may_spill = false;
            let windows = Vec::from_iter(self.windows.iter_mut().map(std::mem::take));
            for (input, window) in windows.into_iter().enumerate() {
                window.into_batches().into_iter().try_for_each(|batch| self.add(input, batch))?;
            }
        }
        self.take_windows()?;
        let overflow = std::mem::take(&mut self.overflow).into_iter().map(SpilledPartitions::finish);
        let overflow = overflow.collect::<Result<Vec<_>>>()?;
        let position = self.positions.var;
        let outputs: VarSet = self.layout.outputs.iter().chain((self.depth > 0).then_some(position)).collect();
        // The groups in memory all began before those on disk.
        match <[_; 1]>::try_from(std::mem::take(&mut self.tables)) {
            Ok([table]) => table.into_batches().try_for_each(|batch| out(batch?))?,
            Err(tables) => merge_by_column(tables.into_iter().map(GroupTable::into_batches), position, &outputs, out)?,
        }
        self.memory.hold(0);
        if overflow.is_empty() {
            return Ok(());
        }
        // Each partition gets its run of every input.
        let mut partitions = Vec::from_iter((0..PARTITIONS).map(|_| Vec::new()));
        for runs in overflow {
            partitions.iter_mut().zip(runs).for_each(|(partition, run)| partition.push(run));
        }
        partitions.retain(|runs| !runs[0].pages.is_empty());
        // Rows that a plain hash did not part are most likely of one group, and another round would not part them either.
        let is_stuck = self.depth > 0 && partitions.len() == 1 && !self.layout.group.ignores_order();
        let reduce = |runs, out: Sink<'_>| self.reduce(runs, !is_stuck, out);
        reduce_in_order(&self.context.spill, partitions, position, &outputs, reduce, out)
    }

    /// The groups of one partition of the overflow, with their positions.
    fn reduce(&self, runs: Vec<SpilledRun>, may_spill: bool, out: Sink<'_>) -> Flow {
        let table = GroupTable::new(self.context, &self.layout);
        let mut grouping = Self::new(self.context, Arc::clone(&self.layout), table);
        grouping.positions.next = None;
        grouping.depth = self.depth + 1;
        grouping.may_spill &= may_spill;
        grouping.is_waiting &= may_spill;
        for (input, run) in runs.into_iter().enumerate() {
            run.into_batches().try_for_each(|batch| grouping.add(input, batch?))?;
        }
        grouping.finish(out)
    }
}
