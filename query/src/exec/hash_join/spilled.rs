//! A build side that does not fit in memory.
//!
//! It is sorted on disk by its key, and the range of each page is kept as a sparse index. Some probe rows at a time
//! then read the pages that have their keys, and are joined with just the rows that they select. So the rows come out
//! in the order that memory would have given, a `LIMIT` still ends the join early, and the few rows that an `OPTIONAL`
//! sends through at a time read few pages.
//!
//! Only a probe row that leaves a key unbound meets its matches in another order.

use std::ops::RangeInclusive;
use std::sync::Arc;

use tropism_storage::TermId;

use super::table::JoinTable;
use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::memory::WorkingMemory;
use crate::rows::batch::Batch;
use crate::rows::flow::into_result;
use crate::rows::partitioner::Partitioner;
use crate::rows::row_set::{ABSENT, RowSet};
use crate::spill::file::SpillFile;
use crate::spill::merge::{merge_by_column, within_fan_in};
use crate::spill::run::{RunWriter, SpilledRun, spare_var};

/// With several keys, a sort number has this many bits of their hash below the first key.
const HASH_BITS: u32 = 24;

/// What each row is sorted by. The first key leads, so that probe rows in the order of a scan read each page once.
fn sort_numbers(batch: &Batch, keys: &[Var]) -> Vec<u64> {
    let Some((first, others)) = keys.split_first() else { return vec![0; batch.len()] };
    let firsts = batch.full_column(*first);
    if others.is_empty() {
        return firsts.iter().map(|term| term.bits()).collect();
    }
    let hashes = Partitioner { keys, partitions: 1, seed: 0, keeps_neighbours: false }.hashes(batch);
    // The top bit stays clear, since the greatest number marks the end of a run.
    let number = |(term, hash): (&TermId, u64)| (term.bits() << HASH_BITS | hash >> (u64::BITS - HASH_BITS)) >> 1;
    firsts.iter().zip(hashes).map(number).collect()
}

pub(super) struct BuildSorter<'a> {
    context: &'a Context<'a>,
    keys: &'a [Var],
    vars: &'a VarSet,
    /// The column of each row's sort number.
    number: Var,
    /// That and `vars`.
    columns: VarSet,
    file: Arc<SpillFile>,
    runs: Vec<SpilledRun>,
}

impl<'a> BuildSorter<'a> {
    pub(super) fn new(context: &'a Context<'a>, keys: &'a [Var], vars: &'a VarSet) -> Result<Self> {
        let number = spare_var(vars);
        let columns = vars.iter().chain([number]).collect();
        Ok(Self { context, keys, vars, number, columns, file: context.spill.create_file()?, runs: Vec::new() })
    }

    pub(super) fn write_run(&mut self, mut rows: Batch) -> Result<()> {
        let numbers = sort_numbers(&rows, self.keys);
        let mut positions = rows.positions();
        positions.sort_by_key(|row| numbers[*row as usize]);
        rows.set(self.number, numbers.into_iter().map(TermId::from_bits).collect());
        let mut writer = RunWriter::new(&self.file, &self.columns);
        writer.push(&rows, &positions)?;
        self.runs.push(writer.finish()?);
        Ok(())
    }

    /// Makes one run of several, with their columns for `vars`. `visit` is shown all sort numbers in order.
    fn merge(&self, runs: Vec<SpilledRun>, vars: &VarSet, mut visit: impl FnMut(&[TermId])) -> Result<SpilledRun> {
        let mut writer = RunWriter::new(&self.context.spill.create_file()?, vars);
        let runs = runs.into_iter().map(SpilledRun::into_batches);
        into_result(merge_by_column(runs, self.number, &self.columns, &mut |batch| {
            visit(batch.column(self.number));
            Ok(writer.push_all(&batch)?)
        }))?;
        writer.finish()
    }

    pub(super) fn finish(mut self) -> Result<SpilledBuild<'a>> {
        let runs = std::mem::take(&mut self.runs);
        let runs = within_fan_in(runs, |some| self.merge(some, &self.columns, |_| {}))?;
        let page_rows = RunWriter::page_rows(&self.file, self.vars);
        let mut ranges: Vec<RangeInclusive<u64>> = Vec::new();
        let mut rows = 0;
        let run = self.merge(runs, self.vars, |numbers| {
            for number in numbers.iter().map(|number| number.bits()) {
                match ranges.get_mut(rows / page_rows) {
                    Some(range) => *range = *range.start()..=number,
                    None => ranges.push(number..=number),
                }
                rows += 1;
            }
        })?;
        Ok(SpilledBuild { keys: self.keys, vars: self.vars, run, ranges })
    }
}

pub(super) struct SpilledBuild<'a> {
    keys: &'a [Var],
    vars: &'a VarSet,
    run: SpilledRun,
    /// The sort numbers of each page.
    ranges: Vec<RangeInclusive<u64>>,
}

impl SpilledBuild<'_> {
    /// A reader of the rows that can be compatible with some row of `probe`.
    pub(super) fn candidates(&self, probe: &Batch, memory: &WorkingMemory<'_>) -> Result<Candidates<'_>> {
        // A row that leaves a key unbound may be compatible with any.
        if self.keys.iter().any(|key| probe.full_column(*key).contains(&TermId::NONE)) {
            return Ok(Candidates { build: self, keys: None, pages: (0..self.ranges.len()).rev().collect() });
        }
        let mut keys = RowSet::new(self.keys.len());
        keys.number_rows(probe, self.keys);
        memory.take(keys.bytes() + keys.len() * size_of::<u64>())?;
        let mut numbers = sort_numbers(&keys.batch(0..keys.len(), self.keys), self.keys);
        numbers.sort_unstable();
        let mut pages = Vec::new();
        let mut next = 0;
        for number in numbers {
            // The pages below `next` have been taken for smaller numbers, or have only smaller ones.
            next += self.ranges[next..].partition_point(|range| *range.end() < number);
            while self.ranges.get(next).is_some_and(|range| range.contains(&number)) {
                pages.push(next);
                next += 1;
            }
        }
        pages.reverse();
        Ok(Candidates { build: self, keys: Some(keys), pages })
    }
}

pub(super) struct Candidates<'s> {
    build: &'s SpilledBuild<'s>,
    /// Without them, every row is a candidate.
    keys: Option<RowSet>,
    /// Those that are still to be read, the next one last.
    pages: Vec<usize>,
}

impl Candidates<'_> {
    pub(super) fn is_done(&self) -> bool {
        self.pages.is_empty()
    }

    /// The next rows: all that are left, or as many as `memory` has room for with their table, and at most a page more.
    pub(super) fn next_piece(&mut self, memory: &WorkingMemory<'_>) -> Result<Batch> {
        let SpilledBuild { keys, vars, run, .. } = self.build;
        let mut piece = Batch::default();
        let mut counted = 0;
        while let Some(page) = self.pages.pop() {
            let mut rows = run.batch(page)?;
            if let Some(wanted) = &self.keys {
                let numbers = wanted.find_rows(&rows, keys);
                let kept =
                    Vec::from_iter((0..).zip(numbers).filter(|(_, number)| *number != ABSENT).map(|(row, _)| row));
                rows = rows.select(&kept, vars);
            }
            piece.append(&rows, vars);
            let bytes = JoinTable::most_bytes(&piece, keys.len());
            if memory.take(bytes - std::mem::replace(&mut counted, bytes)).is_err() {
                break;
            }
        }
        Ok(piece)
    }
}
