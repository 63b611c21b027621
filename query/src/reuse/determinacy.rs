//! How far SPARQL settles a query's answer. Where it does not, two plans may differ and both be right.

use spargebra::algebra::Function;

use crate::algebra::{Aggregate, AggregateKind, Expr, LogicalNode, LogicalOp, Modifier, Var};

/// What two right answers to a query have in common, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Determinacy {
    /// Perhaps nothing.
    Open,
    /// The number of their rows. A `LIMIT` may keep any of the rows that tie.
    RowCount,
    /// Their rows, unless those have fractions or times. A sum of floats depends on the order of adding, and a `LIMIT`
    /// may keep either of two spellings of one value.
    PlainRows,
    /// Their rows, though perhaps not their order.
    Rows,
}

impl Determinacy {
    /// For a query that projects these variables of the solutions of `root`.
    pub(crate) fn of(root: &LogicalNode, projection: &[Var]) -> Self {
        match &root.op {
            LogicalOp::Modified { inner, modifier: Modifier::Slice { .. } }
                if !has_no_ties(inner, Some(projection)) =>
            {
                Self::of_subtree(inner).min(Self::RowCount)
            }
            LogicalOp::Modified { inner, modifier: Modifier::Slice { .. } } => {
                Self::of_subtree(inner).min(Self::PlainRows)
            }
            _ => Self::of_subtree(root),
        }
    }

    fn of_subtree(node: &LogicalNode) -> Self {
        let of_aggregate = |kind: &AggregateKind| match kind {
            AggregateKind::Sample | AggregateKind::Concat(_) => Self::Open,
            AggregateKind::Sum | AggregateKind::Average | AggregateKind::AverageOfSums => Self::PlainRows,
            AggregateKind::Count | AggregateKind::Min | AggregateKind::Max => Self::Rows,
        };
        let own = match &node.op {
            LogicalOp::Modified { inner, modifier: Modifier::Slice { .. } } if !has_no_ties(inner, None) => Self::Open,
            LogicalOp::Modified { modifier: Modifier::Slice { .. }, .. } => Self::PlainRows,
            // A sum that is turned into something else no longer shows whether it was a float.
            LogicalOp::Bind { inner, expression, .. } if converts(&expression.tree) && has_sum(inner) => Self::RowCount,
            LogicalOp::Modified { modifier: Modifier::Group(group), .. } => {
                group.aggregates.iter().map(|aggregate| of_aggregate(&aggregate.kind)).fold(Self::Rows, Self::min)
            }
            _ => Self::Rows,
        };
        let tests = node.op.expressions().iter().flat_map(|expression| &expression.exists).map(|test| &test.node);
        node.op.children().chain(tests).map(Self::of_subtree).fold(own, Self::min)
    }
}

fn converts(tree: &Expr) -> bool {
    matches!(tree, Expr::Cast(..) | Expr::Call(Function::Str, _)) || tree.operands().any(converts)
}

fn has_sum(subtree: &LogicalNode) -> bool {
    let is_sum = |aggregate: &Aggregate| matches!(aggregate.kind, AggregateKind::Sum | AggregateKind::Average);
    subtree
        .walk()
        .any(|node| matches!(node.modifier(), Some(Modifier::Group(group)) if group.aggregates.iter().any(is_sum)))
}

/// Whether a sequence is sorted by all that tells its rows apart: its projection, or the keys of its grouping.
fn has_no_ties(sequence: &LogicalNode, projection: Option<&[Var]>) -> bool {
    let LogicalOp::Modified { inner, modifier } = &sequence.op else { return false };
    let order = match modifier {
        Modifier::Distinct(vars) => return has_no_ties(inner, Some(vars)),
        Modifier::Order(order) => order,
        Modifier::Group(_) | Modifier::Slice { .. } => return false,
    };
    let is_sorted_by = |vars: &[Var]| vars.iter().all(|var| order.iter().any(|key| key.var == *var));
    let mut below = &**inner;
    while let LogicalOp::Bind { inner, .. } | LogicalOp::Filter { inner, .. } = &below.op {
        below = inner;
    }
    projection.is_some_and(is_sorted_by)
        || matches!(below.modifier(), Some(Modifier::Group(group)) if is_sorted_by(&group.keys))
}

#[cfg(test)]
mod tests {
    use super::Determinacy::*;
    use crate::testing::{TestStore, parsed};

    #[test]
    fn ties_samples_and_chance_leave_an_answer_open() {
        let store = TestStore::new();
        for (query, expected) in [
            ("SELECT ?a { ?a :p ?b }", Rows),
            ("SELECT ?a { ?a :p ?b } ORDER BY ?b ?a LIMIT 1", PlainRows),
            ("SELECT (STR(SUM(?b)) AS ?n) { ?a :p ?b }", RowCount),
            ("SELECT ?a { ?a :p ?b } ORDER BY ?b LIMIT 1", RowCount),
            ("SELECT ?a (SUM(?b) AS ?n) { ?a :p ?b } GROUP BY ?a ORDER BY ?a LIMIT 1", PlainRows),
            ("SELECT (SAMPLE(?b) AS ?n) { ?a :p ?b }", Open),
            ("ASK { ?a :q 1 FILTER EXISTS { SELECT ?a { ?a :p ?b } LIMIT 1 } }", Open),
            ("SELECT (NOW() AS ?n) {}", Open),
        ] {
            assert_eq!(parsed(query).determinacy(&store.snapshot, &store.options).unwrap(), expected, "{query}");
        }
    }
}
