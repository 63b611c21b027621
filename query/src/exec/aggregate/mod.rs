//! `GROUP BY`, by hashing.

mod accumulator;

use super::operator::{Operator, Parameter};
use crate::algebra::GroupBy;
use crate::context::Context;
use crate::error::Result;
use crate::memory::Reservation;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;
use crate::rows::row_set::RowSet;
use accumulator::Accumulator;

pub(crate) struct HashAggregateExec<'a> {
    context: &'a Context<'a>,
    group: &'a GroupBy,
    groups: RowSet,
    /// Each morsel that brought new groups, and how many groups there were after it.
    morsels: Vec<(usize, usize)>,
    accumulators: Vec<Accumulator<'a>>,
    parameters: Vec<Parameter>,
    memory: Reservation<'a>,
}

impl<'a> HashAggregateExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, group: &'a GroupBy, parameters: &[Parameter]) -> Self {
        let mut groups = RowSet::new(group.keys.len());
        // Without keys there is one group, even of no rows.
        if group.keys.is_empty() && !group.is_partial {
            groups.insert(&[]);
        }
        let accumulator = |aggregate| Accumulator::new(context, aggregate, group.keys.is_empty());
        let accumulators = group.aggregates.iter().map(accumulator).collect();
        Self {
            context,
            group,
            groups,
            morsels: Vec::new(),
            accumulators,
            parameters: parameters.to_vec(),
            memory: context.memory.reservation(),
        }
    }

    pub(crate) fn add(&mut self, morsel: usize, batch: &Batch) -> Result<()> {
        let numbers = self.groups.number_rows(batch, &self.group.keys);
        if self.morsels.last().is_none_or(|(_, groups)| *groups < self.groups.len()) {
            self.morsels.push((morsel, self.groups.len()));
        }
        self.accumulators.iter_mut().try_for_each(|accumulator| accumulator.add(batch, &numbers, self.groups.len()))?;
        self.count_memory()
    }

    fn count_memory(&mut self) -> Result<()> {
        self.memory.resize(self.groups.bytes() + self.accumulators.iter().map(Accumulator::bytes).sum::<usize>())
    }

    /// Whether the groupings of some parts of the rows make that of all.
    pub(crate) fn can_merge(group: &GroupBy) -> bool {
        group.ignores_order() && group.aggregates.iter().all(|one| one.distinct.is_none())
    }

    /// The first has had the first morsel and no other. The groups keep the order in which they first occurred.
    pub(crate) fn merge(mut parts: Vec<Self>) -> Result<Option<Self>> {
        let Some((all, others)) = parts.split_first_mut() else { return Ok(None) };
        let mut stretches = Vec::new();
        for (index, part) in others.iter().enumerate() {
            let starts = [0].into_iter().chain(part.morsels.iter().map(|(_, end)| *end));
            stretches
                .extend(part.morsels.iter().zip(starts).map(|(&(morsel, end), start)| (morsel, index, start..end)));
        }
        stretches.sort_by_key(|(morsel, ..)| *morsel);
        for (_, index, theirs) in stretches {
            let part = &mut others[index];
            let numbers = Vec::from_iter(theirs.clone().map(|number| all.groups.number(part.groups.row(number))));
            for (accumulator, other) in all.accumulators.iter_mut().zip(&mut part.accumulators) {
                accumulator.absorb(other, theirs.clone(), &numbers, all.groups.len())?;
            }
            all.context.check()?;
            all.count_memory()?;
        }
        Ok(parts.into_iter().next())
    }
}

impl Operator for HashAggregateExec<'_> {
    fn push(&mut self, batch: Batch, _: Sink<'_>) -> Flow {
        Ok(self.add(0, &batch)?)
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        for start in (0..self.groups.len()).step_by(BATCH_ROWS) {
            let numbers = start..self.groups.len().min(start + BATCH_ROWS);
            let mut batch = self.groups.batch(numbers.clone(), &self.group.keys);
            for Parameter { var, term } in self.parameters.iter().filter(|one| !self.group.keys.contains(&one.var)) {
                batch.set(*var, vec![*term; numbers.len()]);
            }
            for accumulator in &self.accumulators {
                batch.set(
                    accumulator.target(),
                    numbers.clone().map(|number| accumulator.result(number)).collect::<Result<_>>()?,
                );
            }
            out(batch)?;
        }
        Ok(())
    }
}
