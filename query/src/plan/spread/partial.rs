//! A grouping as two: one where the data is, and one that merges what the nodes send.
//!
//! An aggregate of distinct values cannot be merged. Its variables become further keys of the first grouping, so that
//! each node sends each value once, and the second computes it from those.

use crate::algebra::{Aggregate, AggregateKind, GroupBy, VarSet};

impl GroupBy {
    pub(in crate::plan) fn partial(&self) -> Self {
        let distinct = self.aggregates.iter().flat_map(|aggregate| aggregate.distinct.iter().flatten());
        let keys: VarSet = self.keys.iter().chain(distinct).copied().collect();
        let mut aggregates = Vec::new();
        for aggregate in self.aggregates.iter().filter(|aggregate| aggregate.distinct.is_none()) {
            let kind = if aggregate.tally.is_some() { AggregateKind::Sum } else { aggregate.kind.clone() };
            aggregates.push(Aggregate { kind, ..aggregate.clone() });
            aggregates.extend(aggregate.tally.map(|target| Aggregate {
                kind: AggregateKind::Count,
                target,
                ..aggregate.clone()
            }));
        }
        Self { keys: keys.iter().collect(), aggregates, is_partial: true }
    }

    pub(in crate::plan) fn merging(&self) -> Self {
        let merge = |aggregate: &Aggregate| {
            let kind = match &aggregate.kind {
                _ if aggregate.distinct.is_some() => return aggregate.clone(),
                AggregateKind::Count => AggregateKind::Sum,
                AggregateKind::Average => AggregateKind::AverageOfSums,
                other => other.clone(),
            };
            Aggregate { kind, argument: Some(aggregate.target), ..aggregate.clone() }
        };
        Self { aggregates: self.aggregates.iter().map(merge).collect(), ..self.clone() }
    }
}
