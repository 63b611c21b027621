//! A grouping as two: one where the data is, and one that merges what the nodes send.
//!
//! An aggregate of distinct values cannot be merged. Its variables become further keys of the first grouping, so that
//! each node sends each value once, and the second computes it from those.

use crate::algebra::{Aggregate, AggregateKind, GroupBy, VarSet};

/// What each node computes.
pub(super) fn partial_grouping(group: &GroupBy) -> GroupBy {
    let distinct = group.aggregates.iter().flat_map(|aggregate| aggregate.distinct.iter().flatten());
    let keys: VarSet = group.keys.iter().chain(distinct).copied().collect();
    let mut aggregates = Vec::new();
    for aggregate in group.aggregates.iter().filter(|aggregate| aggregate.distinct.is_none()) {
        match aggregate.tally {
            // Averages cannot be averaged, so one travels as a sum and a count.
            Some(tally) => {
                aggregates.push(Aggregate { kind: AggregateKind::Sum, ..aggregate.clone() });
                aggregates.push(Aggregate { kind: AggregateKind::Count, target: tally, ..aggregate.clone() });
            }
            None => aggregates.push(aggregate.clone()),
        }
    }
    GroupBy { keys: keys.iter().collect(), aggregates, is_partial: true }
}

/// What the coordinator computes from the nodes' results.
pub(in crate::plan) fn merging_grouping(group: &GroupBy) -> GroupBy {
    let merge = |aggregate: &Aggregate| {
        if aggregate.distinct.is_some() {
            return aggregate.clone();
        }
        let kind = match &aggregate.kind {
            AggregateKind::Count => AggregateKind::Sum,
            AggregateKind::Average => AggregateKind::AverageOfSums,
            other => other.clone(),
        };
        // A node's result arrives in the same variable that takes the final one.
        Aggregate { kind, argument: Some(aggregate.target), ..aggregate.clone() }
    };
    GroupBy { aggregates: group.aggregates.iter().map(merge).collect(), ..group.clone() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algebra::Var;

    const KEY: Var = Var(0);
    const VALUE: Var = Var(1);
    const RESULT: Var = Var(2);
    const TALLY: Var = Var(3);

    fn grouping(kind: AggregateKind, distinct: Option<Vec<Var>>) -> GroupBy {
        let tally = (kind == AggregateKind::Average).then_some(TALLY);
        let aggregate = Aggregate { kind, argument: Some(VALUE), distinct, target: RESULT, tally };
        GroupBy { keys: vec![KEY], aggregates: vec![aggregate], is_partial: false }
    }

    /// Whether its aggregates have these kinds, arguments and targets.
    fn computes(group: &GroupBy, expected: &[(AggregateKind, Var, Var)]) -> bool {
        let found = group.aggregates.iter().map(|one| (one.kind.clone(), one.argument.unwrap(), one.target));
        found.eq(expected.iter().cloned())
    }

    #[test]
    fn the_nodes_counts_are_summed() {
        let group = grouping(AggregateKind::Count, None);
        assert!(computes(&partial_grouping(&group), &[(AggregateKind::Count, VALUE, RESULT)]));
        assert!(computes(&merging_grouping(&group), &[(AggregateKind::Sum, RESULT, RESULT)]));
        assert!(partial_grouping(&group).is_partial && !merging_grouping(&group).is_partial);
    }

    #[test]
    fn an_average_travels_as_a_sum_and_a_count() {
        let group = grouping(AggregateKind::Average, None);
        let sent = [(AggregateKind::Sum, VALUE, RESULT), (AggregateKind::Count, VALUE, TALLY)];
        assert!(computes(&partial_grouping(&group), &sent));
        assert!(computes(&merging_grouping(&group), &[(AggregateKind::AverageOfSums, RESULT, RESULT)]));
    }

    #[test]
    fn distinct_values_travel_as_keys() {
        let group = grouping(AggregateKind::Count, Some(vec![VALUE]));
        assert_eq!(partial_grouping(&group).keys, [KEY, VALUE]);
        assert!(computes(&partial_grouping(&group), &[]));
        assert_eq!(merging_grouping(&group).keys, [KEY]);
        assert!(computes(&merging_grouping(&group), &[(AggregateKind::Count, VALUE, RESULT)]));
    }
}
