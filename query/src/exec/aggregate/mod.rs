//! `GROUP BY`, by hash aggregation.
//!
//! A [`RowSet`] numbers the distinct keys, and each aggregate has an `accumulator` with its state for every group, by
//! number. In a parallel plan each thread aggregates its own morsels, and the partial results are merged at the end.

mod accumulator;

use std::ops::Range;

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
    /// Where each group first occurred, in order.
    arrivals: Vec<NewGroups>,
    accumulators: Vec<Accumulator<'a>>,
    parameters: Vec<Parameter>,
    memory: Reservation<'a>,
}

/// The groups that one batch of a morsel brought.
#[derive(Clone)]
struct NewGroups {
    morsel: usize,
    numbers: Range<usize>,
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
            arrivals: Vec::new(),
            accumulators,
            parameters: parameters.to_vec(),
            memory: context.memory.reservation(),
        }
    }

    /// Aggregates a batch that is a part of the morsel with this number.
    pub(crate) fn add(&mut self, morsel: usize, batch: &Batch) -> Result<()> {
        let numbers = self.groups.number_rows(batch, &self.group.keys);
        let known = self.arrivals.last().map_or(0, |last| last.numbers.end);
        if known < self.groups.len() {
            self.arrivals.push(NewGroups { morsel, numbers: known..self.groups.len() });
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

    /// Makes one grouping of the threads' partial ones, of which the first has had morsel 0 and no other.
    pub(crate) fn merge(mut partials: Vec<Self>) -> Result<Option<Self>> {
        let Some((all, others)) = partials.split_first_mut() else { return Ok(None) };
        // Merging in the morsels' order keeps the groups in the order in which one thread would have met them.
        let mut arrivals = Vec::new();
        for (thread, partial) in others.iter().enumerate() {
            arrivals.extend(partial.arrivals.iter().map(|new| (thread, new.clone())));
        }
        arrivals.sort_by_key(|(_, new)| new.morsel);
        for (thread, NewGroups { numbers: theirs, .. }) in arrivals {
            let partial = &mut others[thread];
            let numbers = Vec::from_iter(theirs.clone().map(|number| all.groups.number(partial.groups.row(number))));
            for (accumulator, other) in all.accumulators.iter_mut().zip(&mut partial.accumulators) {
                accumulator.merge(other, theirs.clone(), &numbers, all.groups.len())?;
            }
            all.context.check()?;
            all.count_memory()?;
        }
        Ok(partials.into_iter().next())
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
            // The parameters stay bound, though they are no keys.
            for Parameter { var, term } in self.parameters.iter().filter(|one| !self.group.keys.contains(&one.var)) {
                batch.set(*var, vec![*term; numbers.len()]);
            }
            for accumulator in &self.accumulators {
                let results = numbers.clone().map(|number| accumulator.result(number));
                batch.set(accumulator.target(), results.collect::<Result<_>>()?);
            }
            out(batch)?;
        }
        Ok(())
    }
}
