//! `GROUP BY`, by hash aggregation.
//!
//! A `table` numbers the distinct keys, and each aggregate has an `accumulator` with its state for every group, by
//! number. The `grouping` cuts a large table up among the cores, and spills what has no room. An aggregate with
//! `DISTINCT` takes the output of an ordinary `DISTINCT` of the keys and its argument, as the `layout` says. In a
//! parallel plan with few groups, each thread aggregates its own morsels into a `partial` grouping.

mod accumulator;
mod argument_reader;
mod grouping;
mod layout;
pub(super) mod partial;
mod table;

use std::sync::Arc;

use super::distinct::DistinctExec;
use super::operator::{Operator, Parameter};
use crate::algebra::GroupBy;
use crate::context::Context;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::Flow;
use grouping::Grouping;
use layout::{AggregateInput, GroupLayout};
use table::GroupTable;

pub(crate) struct HashAggregateExec<'a> {
    /// Until it has finished.
    grouping: Option<Grouping<'a>>,
    /// For each input of the layout, what drops its repeats.
    inputs: Vec<Option<DistinctExec<'a>>>,
    /// Those that are no keys.
    parameters: Vec<Parameter>,
}

impl<'a> HashAggregateExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, group: &'a GroupBy, parameters: &[Parameter]) -> Self {
        let layout = Arc::new(GroupLayout::of(group));
        let table = GroupTable::new(context, &layout);
        Self::resume(context, layout, table, parameters)
    }

    /// Goes on from the groups in `table`.
    fn resume(
        context: &'a Context<'a>,
        layout: Arc<GroupLayout<'a>>,
        table: GroupTable<'a>,
        parameters: &[Parameter],
    ) -> Self {
        let distinct = |input: &AggregateInput| {
            let live = input.columns.iter().filter(|var| *var != layout.position).collect();
            input.distinct.as_ref().map(|vars| DistinctExec::new(context, vars, &live))
        };
        Self {
            inputs: layout.inputs.iter().map(distinct).collect(),
            parameters: parameters.iter().filter(|one| !layout.group.keys.contains(&one.var)).copied().collect(),
            grouping: Some(Grouping::new(context, layout, table)),
        }
    }

    /// Whether the groupings of some parts of the rows make that of all.
    pub(crate) fn can_merge(group: &GroupBy) -> bool {
        group.ignores_order() && group.aggregates.iter().all(|one| one.distinct.is_none())
    }
}

impl Operator for HashAggregateExec<'_> {
    fn push(&mut self, mut batch: Batch, _: Sink<'_>) -> Flow {
        let Some(grouping) = &mut self.grouping else { return Ok(()) };
        let last = self.inputs.len() - 1;
        for (input, distinct) in self.inputs.iter_mut().enumerate() {
            let rows = if input == last { std::mem::take(&mut batch) } else { batch.clone() };
            match distinct {
                Some(distinct) => distinct.push(rows, &mut |rows| Ok(grouping.add(input, rows)?))?,
                None => grouping.add(input, rows)?,
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        let Some(mut grouping) = self.grouping.take() else { return Ok(()) };
        for (input, distinct) in self.inputs.iter_mut().enumerate() {
            if let Some(distinct) = distinct {
                distinct.finish(&mut |rows| Ok(grouping.add(input, rows)?))?;
            }
        }
        grouping.finish(&mut |mut batch| {
            // The parameters stay bound, though they are no keys.
            for Parameter { var, term } in &self.parameters {
                batch.set(*var, vec![*term; batch.len()]);
            }
            out(batch)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algebra::{Aggregate, AggregateKind, Var};
    use crate::testing::{
        ModelRow, ModelSolution, TestStore, any_rows, batch_of, collected, expanded, for_all, in_each_setting,
        output_of,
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
        let group = group_by(&[Var(0)]);
        in_each_setting(|store| {
            let context = store.context();
            for_all((any_rows(2, 30, 60), 1..8_usize), |(rows, batch_rows)| {
                assert_eq!(
                    output_of(HashAggregateExec::new(&context, &group, &[]), &rows, batch_rows, 6),
                    model(&rows)
                );
            });
            context.spill.summary()
        });
    }

    #[test]
    fn merged_partial_aggregates_are_those_of_one_thread_and_in_its_order() {
        let store = TestStore::new();
        let context = store.context();
        let group = group_by(&[Var(0)]);
        for_all((any_rows(2, 8, 30), proptest::collection::vec(1..4_usize, 10)), |(rows, threads)| {
            let partials = partial::PartialGroupings::of(&context, &group).unwrap();
            let own = Vec::from_iter((0..4).map(|_| partials.for_thread()));
            for (morsel, rows) in rows.chunks(3).enumerate() {
                let thread = if morsel == 0 { 0 } else { threads[morsel] };
                partials.add(&own[thread], morsel, batch_of(rows)).unwrap();
            }
            let mut merged = partials.merge(&[]).unwrap();
            assert_eq!(collected(6, |out| merged.finish(out)), model(&rows));
        });
    }

    #[test]
    fn a_distinct_count_takes_each_value_once_in_each_group_alone_or_beside_other_aggregates() {
        let mut beside = group_by(&[Var(0)]);
        beside.aggregates[1].distinct = Some(vec![Var(1)]);
        let alone = GroupBy { aggregates: vec![beside.aggregates[1].clone()], ..beside.clone() };
        in_each_setting(|store| {
            let context = store.context();
            for_all((any_rows(2, 14, 60), proptest::sample::select(vec![0, 1])), |(rows, which)| {
                let output = output_of(HashAggregateExec::new(&context, [&beside, &alone][which], &[]), &rows, 4, 3);
                let expected = model_groups(&rows).map(|(key, values)| {
                    [key, Some(std::collections::BTreeSet::from_iter(values.into_iter().flatten()).len() as i64)]
                });
                assert!(output.iter().map(|solution| [solution[0], solution[2]]).eq(expected));
            });
            context.spill.summary()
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
