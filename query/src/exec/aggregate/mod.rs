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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algebra::{Aggregate, AggregateKind, Var};
    use crate::testing::{
        ModelRow, ModelSolution, TestStore, any_rows, batch_of, collected, expanded, for_all, output_of,
    };

    /// `COUNT(*)`, and `COUNT`, `SUM`, `MIN` and `MAX` of variable 1, into variables 1 to 5.
    fn group_by(keys: &[Var]) -> GroupBy {
        let functions =
            [AggregateKind::Count, AggregateKind::Count, AggregateKind::Sum, AggregateKind::Min, AggregateKind::Max];
        let aggregate = |(index, kind)| {
            let argument = (index > 0).then_some(Var(1));
            Aggregate { kind, argument, distinct: None, target: Var(index + 1), tally: None }
        };
        GroupBy {
            keys: keys.to_vec(),
            aggregates: functions.into_iter().enumerate().map(aggregate).collect(),
            is_partial: false,
        }
    }

    /// Each key of variable 0 in order of arrival, with the values of variable 1 in its group.
    fn model_groups(rows: &[ModelRow]) -> impl Iterator<Item = (Option<i64>, Vec<Option<i64>>)> {
        let mut groups = indexmap::IndexMap::<_, Vec<_>, foldhash::fast::RandomState>::default();
        for solution in expanded(rows) {
            groups.entry(solution[0]).or_default().push(solution[1]);
        }
        groups.into_iter()
    }

    fn model(rows: &[ModelRow]) -> Vec<ModelSolution> {
        let solution = |(key, values): (_, Vec<Option<i64>>)| {
            // An unbound value is an error to every aggregate but a count.
            let all: Option<Vec<i64>> = values.iter().copied().collect();
            let counts = [values.len(), values.iter().flatten().count()].map(|count| Some(count as i64));
            let sum = all.as_ref().map(|all| all.iter().sum());
            let least = all.as_ref().and_then(|all| all.iter().copied().min());
            let greatest = all.as_ref().and_then(|all| all.iter().copied().max());
            vec![key, counts[0], counts[1], sum, least, greatest]
        };
        model_groups(rows).map(solution).collect()
    }

    #[test]
    fn aggregates_count_each_row_as_often_as_its_weight() {
        let store = TestStore::new();
        let context = store.context();
        let group = group_by(&[Var(0)]);
        for_all((any_rows(2, 8, 30), 1..8_usize), |(rows, batch_rows)| {
            assert_eq!(output_of(HashAggregateExec::new(&context, &group, &[]), &rows, batch_rows, 6), model(&rows));
        });
    }

    #[test]
    fn merged_partial_aggregates_are_those_of_one_thread_and_in_its_order() {
        let store = TestStore::new();
        let context = store.context();
        let group = group_by(&[Var(0)]);
        for_all((any_rows(2, 8, 30), proptest::collection::vec(1..4_usize, 10)), |(rows, threads)| {
            let mut partials = Vec::from_iter((0..4).map(|_| HashAggregateExec::new(&context, &group, &[])));
            for (morsel, rows) in rows.chunks(3).enumerate() {
                let thread = if morsel == 0 { 0 } else { threads[morsel] };
                partials[thread].add(morsel, &batch_of(rows)).unwrap();
            }
            let mut merged = HashAggregateExec::merge(partials).unwrap().unwrap();
            assert_eq!(collected(6, |out| merged.finish(out)), model(&rows));
        });
    }

    #[test]
    fn a_distinct_count_takes_each_value_once_in_each_group() {
        let store = TestStore::new();
        let context = store.context();
        let mut group = group_by(&[Var(0)]);
        group.aggregates[1].distinct = Some(vec![Var(1)]);
        for_all(any_rows(2, 4, 30), |rows| {
            let output = output_of(HashAggregateExec::new(&context, &group, &[]), &rows, 4, 3);
            let distinct = model_groups(&rows)
                .map(|(_, values)| std::collections::BTreeSet::from_iter(values.into_iter().flatten()));
            let expected = Vec::from_iter(distinct.map(|values| Some(values.len() as i64)));
            assert_eq!(Vec::from_iter(output.iter().map(|solution| solution[2])), expected);
        });
    }

    #[test]
    fn no_rows_make_one_group_only_without_keys_and_outside_a_partial_aggregate() {
        let store = TestStore::new();
        let context = store.context();
        let output = |group: GroupBy| output_of(HashAggregateExec::new(&context, &group, &[]), &[], 1, 6);
        assert_eq!(output(group_by(&[])), [[None, Some(0), Some(0), Some(0), None, None]]);
        assert!(output(group_by(&[Var(0)])).is_empty());
        assert!(output(GroupBy { is_partial: true, ..group_by(&[]) }).is_empty());
    }
}
