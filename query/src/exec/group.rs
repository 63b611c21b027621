//! `GROUP BY`, by hashing.

use tropism_storage::TermId;

use super::aggregate::Accumulator;
use super::{BATCH_ROWS, Batch, Flow, Operator, RowSet, Seeds, Sink};
use crate::Result;
use crate::algebra::{Group, Var};
use crate::context::{Context, Reservation};

pub(super) struct Grouping<'a> {
    context: &'a Context<'a>,
    group: &'a Group,
    groups: RowSet,
    /// Each morsel that brought new groups, and how many groups there were after it.
    morsels: Vec<(usize, usize)>,
    accumulators: Vec<Accumulator<'a>>,
    seeds: Vec<(Var, TermId)>,
    memory: Reservation<'a>,
}

impl<'a> Grouping<'a> {
    pub(super) fn new(context: &'a Context<'a>, group: &'a Group, seeds: Seeds<'_>) -> Self {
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
            seeds: seeds.to_vec(),
            memory: context.reservation(),
        }
    }

    pub(super) fn add(&mut self, morsel: usize, batch: &Batch) -> Result<()> {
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
    pub(super) fn can_merge(group: &Group) -> bool {
        group.ignores_order() && group.aggregates.iter().all(|one| one.distinct.is_none())
    }

    /// The first has had the first morsel and no other. The groups keep the order in which they first occurred.
    pub(super) fn merge(mut parts: Vec<Self>) -> Result<Option<Self>> {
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

impl Operator for Grouping<'_> {
    fn push(&mut self, batch: Batch, _: Sink<'_>) -> Flow {
        Ok(self.add(0, &batch)?)
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        for start in (0..self.groups.len()).step_by(BATCH_ROWS) {
            let numbers = start..self.groups.len().min(start + BATCH_ROWS);
            let mut batch = self.groups.batch(numbers.clone(), &self.group.keys);
            for (var, term) in self.seeds.iter().filter(|(var, _)| !self.group.keys.contains(var)) {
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
