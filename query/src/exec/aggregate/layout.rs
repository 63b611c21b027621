//! Which rows each aggregate of a grouping takes.

use crate::algebra::{Aggregate, AggregateKind, GroupBy, Var, VarSet};
use crate::spill::run::spare_var;

/// A stream of rows that some of the aggregates take.
pub(super) struct AggregateInput {
    /// If given, it has the first of the rows that are equal in these variables, which include the keys. Otherwise it
    /// has all rows.
    pub distinct: Option<Vec<Var>>,
    /// The keys, the arguments, and the position.
    pub columns: VarSet,
}

pub(super) struct GroupLayout<'a> {
    pub group: &'a GroupBy,
    /// The first has a row of every group, and gets each before the others do. So it alone makes the groups.
    pub inputs: Vec<AggregateInput>,
    /// By aggregate.
    pub input_of: Vec<usize>,
    /// The keys and the aggregates' targets.
    pub outputs: VarSet,
    /// The column in which a row has its place in the input, and a group that of its first row.
    pub position: Var,
}

/// The variables in which rows must differ to count, unless repeats make no difference anyway.
fn distinct_vars(aggregate: &Aggregate) -> Option<&[Var]> {
    let picks = matches!(aggregate.kind, AggregateKind::Min | AggregateKind::Max | AggregateKind::Sample);
    aggregate.distinct.as_deref().filter(|_| !picks)
}

impl<'a> GroupLayout<'a> {
    pub(super) fn of(group: &'a GroupBy) -> Self {
        let keys: VarSet = group.keys.iter().copied().collect();
        let mut wanted = Vec::from_iter(group.aggregates.iter().map(distinct_vars));
        wanted.dedup();
        // All rows come first, unless every aggregate wants the same distinct ones.
        let mut streams = vec![if let [only] = wanted[..] { only } else { None }];
        let mut columns = vec![keys.clone()];
        let mut input_of = Vec::new();
        for aggregate in &group.aggregates {
            let stream = distinct_vars(aggregate);
            let input = streams.iter().position(|known| *known == stream).unwrap_or_else(|| {
                streams.push(stream);
                columns.push(keys.clone());
                streams.len() - 1
            });
            columns[input].extend(aggregate.argument.into_iter().chain(aggregate.tally));
            input_of.push(input);
        }
        let outputs: VarSet = keys.iter().chain(group.aggregates.iter().map(|aggregate| aggregate.target)).collect();
        let position = spare_var(&columns.iter().fold(outputs.clone(), |all, columns| &all | columns));
        let input = |(stream, mut columns): (Option<&[Var]>, VarSet)| {
            columns.insert(position);
            let with_keys = |vars: &[Var]| keys.iter().chain(vars.iter().copied()).collect::<VarSet>().iter().collect();
            AggregateInput { distinct: stream.map(with_keys), columns }
        };
        Self { group, inputs: streams.into_iter().zip(columns).map(input).collect(), input_of, outputs, position }
    }

    /// Whether some aggregate needs the text of its values.
    pub(super) fn reads_terms(&self) -> bool {
        self.group.aggregates.iter().any(|one| !matches!(one.kind, AggregateKind::Count | AggregateKind::Sample))
    }
}
