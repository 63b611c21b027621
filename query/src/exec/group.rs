//! `GROUP BY`, by hashing.

use tropism_storage::TermId;

use super::aggregate::Accumulator;
use super::{BATCH_ROWS, Batch, Flow, Operator, RowSet, Seeds, Sink};
use crate::Result;
use crate::algebra::{Group, Var};
use crate::context::{Context, Reservation};

pub(super) struct Grouping<'a> {
    keys: &'a [Var],
    groups: RowSet,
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
        Self { keys: &group.keys, groups, accumulators, seeds: seeds.to_vec(), memory: context.reservation() }
    }
}

impl Operator for Grouping<'_> {
    fn push(&mut self, batch: Batch, _: Sink<'_>) -> Flow {
        let (mut numbers, mut key) = (vec![0; batch.len()], Vec::new());
        if self.keys.is_empty() {
            self.groups.insert(&[]);
        } else {
            for (row, number) in numbers.iter_mut().enumerate() {
                batch.read_row(self.keys, row, &mut key);
                *number = self.groups.insert(&key).0;
            }
        }
        self.accumulators
            .iter_mut()
            .try_for_each(|accumulator| accumulator.add(&batch, &numbers, self.groups.len()))?;
        Ok(self.memory.resize(self.groups.bytes() + self.accumulators.iter().map(Accumulator::bytes).sum::<usize>())?)
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        for start in (0..self.groups.len()).step_by(BATCH_ROWS) {
            let numbers = start..self.groups.len().min(start + BATCH_ROWS);
            let mut batch = Batch::with_len(numbers.len());
            self.seeds.iter().for_each(|(var, term)| batch.set(*var, vec![*term; numbers.len()]));
            for (index, var) in self.keys.iter().enumerate() {
                batch.set(*var, numbers.clone().map(|number| self.groups.row(number)[index]).collect());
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
