//! SPARQL's solution modifiers: grouping, ordering, `DISTINCT`, `OFFSET` and `LIMIT`.

use super::vars::Var;

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum AggregateKind {
    Count,
    Sum,
    Average,
    /// The average of values that other nodes have summed and counted.
    AverageOfSums,
    Min,
    Max,
    Sample,
    /// `GROUP_CONCAT`, with its separator.
    Concat(String),
}

#[derive(Clone)]
pub(crate) struct Aggregate {
    pub kind: AggregateKind,
    /// `None` is `COUNT(*)`.
    pub argument: Option<Var>,
    /// If given, only rows that differ in these variables count.
    pub distinct: Option<Vec<Var>>,
    /// The variable that takes the result.
    pub target: Var,
    /// For an average, where another node puts its count.
    pub tally: Option<Var>,
}

/// A grouping with its aggregates. With no keys, all rows are one group.
#[derive(Clone)]
pub(crate) struct GroupBy {
    pub keys: Vec<Var>,
    pub aggregates: Vec<Aggregate>,
    /// Whether it is one node's share, which makes no group of no rows.
    pub is_partial: bool,
}

impl GroupBy {
    /// Whether its rows may come in any order.
    pub(crate) fn ignores_order(&self) -> bool {
        !self.aggregates.iter().any(|one| matches!(one.kind, AggregateKind::Concat(_)))
    }

    /// Whether its result is the same however often each row occurs.
    pub(crate) fn ignores_repeats(&self) -> bool {
        let picks =
            |kind: &AggregateKind| matches!(kind, AggregateKind::Min | AggregateKind::Max | AggregateKind::Sample);
        self.aggregates.iter().all(|one| one.distinct.is_some() || picks(&one.kind))
    }
}

/// One key of `ORDER BY`.
#[derive(Clone, Copy)]
pub(crate) struct OrderKey {
    pub var: Var,
    pub descending: bool,
}

/// An operation on a whole sequence of solutions.
pub(crate) enum Modifier {
    Group(GroupBy),
    Order(Vec<OrderKey>),
    Distinct(Vec<Var>),
    Slice { offset: u64, limit: Option<u64> },
}
