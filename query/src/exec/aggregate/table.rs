//! Some groups in memory: a hash table of their keys, and the state of each aggregate.

use std::sync::Arc;

use tropism_storage::TermId;

use super::accumulator::Accumulator;
use super::layout::GroupLayout;
use crate::context::Context;
use crate::error::Result;
use crate::rows::batch::{BATCH_ROWS, Batch};
use crate::rows::row_set::{ABSENT, RowSet, first_occurrences};

pub(super) struct GroupTable<'a> {
    layout: Arc<GroupLayout<'a>>,
    pub keys: RowSet,
    /// The position of each group's first row, if the rows have positions.
    pub firsts: Vec<TermId>,
    accumulators: Vec<Accumulator<'a>>,
}

impl<'a> GroupTable<'a> {
    pub(super) fn new(context: &'a Context<'a>, layout: &Arc<GroupLayout<'a>>) -> Self {
        let group = layout.group;
        let mut keys = RowSet::new(group.keys.len());
        // Without keys there is one group, even of no rows.
        if group.keys.is_empty() && !group.is_partial {
            keys.insert(&[]);
        }
        let accumulator = |aggregate| Accumulator::new(context, aggregate, group.keys.is_empty());
        let accumulators = group.aggregates.iter().map(accumulator).collect();
        Self { layout: Arc::clone(layout), keys, firsts: Vec::new(), accumulators }
    }

    /// What it takes once it has some more groups, apart from concatenated text.
    pub(super) fn bytes_with(&self, more: usize) -> usize {
        let width = self.layout.group.keys.len();
        let position = if self.firsts.is_empty() { 0 } else { size_of::<TermId>() };
        let states: usize = self.accumulators.iter().map(Accumulator::bytes_per_group).sum();
        RowSet::bytes_for(self.keys.len() + if width == 0 { 0 } else { more }, width, position + states)
    }

    /// Aggregates rows of one of the layout's inputs.
    pub(super) fn add(&mut self, input: usize, batch: &Batch) -> Result<()> {
        let known = self.keys.len();
        let numbers = self.keys.number_rows(batch, &self.layout.group.keys);
        let positions = batch.column(self.layout.position);
        if !positions.is_empty() && known < self.keys.len() {
            self.firsts.reserve_exact(self.keys.capacity() - self.firsts.len());
            self.firsts.extend(first_occurrences(&numbers, known).into_iter().map(|row| positions[row as usize]));
        }
        self.accumulate(input, batch, &numbers)
    }

    /// As [`Self::add`], but makes no group. Returns the rows that would need one.
    pub(super) fn add_to_known(&mut self, input: usize, batch: &Batch) -> Result<Vec<u32>> {
        let mut numbers = self.keys.find_rows(batch, &self.layout.group.keys);
        let (unknown, known): (Vec<u32>, Vec<u32>) =
            batch.positions().into_iter().partition(|row| numbers[*row as usize] == ABSENT);
        if !known.is_empty() {
            numbers.retain(|number| *number != ABSENT);
            self.accumulate(input, &batch.gather(&known, &self.layout.inputs[input].columns), &numbers)?;
        }
        Ok(unknown)
    }

    fn accumulate(&mut self, input: usize, batch: &Batch, numbers: &[u32]) -> Result<()> {
        for (accumulator, _) in
            self.accumulators.iter_mut().zip(&self.layout.input_of).filter(|(_, own)| **own == input)
        {
            accumulator.grow(self.keys.len(), self.keys.capacity());
            accumulator.add(batch, numbers)?;
        }
        Ok(())
    }

    /// Moves the groups with the numbers `theirs` out of `other`, whose rows came after its own.
    pub(super) fn absorb(&mut self, other: &mut Self, theirs: &[u32]) -> Result<()> {
        let numbers = Vec::from_iter(theirs.iter().map(|number| self.keys.number(other.keys.row(*number as usize))));
        for (accumulator, other) in self.accumulators.iter_mut().zip(&mut other.accumulators) {
            accumulator.grow(self.keys.len(), self.keys.capacity());
            accumulator.merge(other, theirs, &numbers)?;
        }
        Ok(())
    }

    /// A row for each group, in order of arrival.
    pub(super) fn into_batches(mut self) -> impl Iterator<Item = Result<Batch>> {
        (0..self.keys.len()).step_by(BATCH_ROWS).map(move |start| {
            let numbers = start..self.keys.len().min(start + BATCH_ROWS);
            let mut batch = self.keys.batch(numbers.clone(), &self.layout.group.keys);
            if let Some(firsts) = self.firsts.get(numbers.clone()) {
                batch.set(self.layout.position, firsts.to_vec());
            }
            for accumulator in &mut self.accumulators {
                accumulator.take_waiting_rows()?;
                batch.set(accumulator.target(), accumulator.results(numbers.clone())?);
            }
            Ok(batch)
        })
    }
}
