//! Cardinality estimation: rough row counts, for choosing which input of a join goes next.
//!
//! It assumes that a predicate's rows are spread evenly over its terms. A constant's rows are counted exactly.

use tropism_storage::{Side, Snapshot};

use super::builder::PlanBuilder;
use crate::algebra::{LogicalNode, LogicalOp, Modifier, QuadPattern, Var, VarOrTerm};
use crate::error::Result;

/// Stands in for the quads of one term, or the terms that a path reaches from one.
pub(super) const NEIGHBOURS: f64 = 30.0;

/// Estimates fanouts: how many rows something makes of each row of `input`.
#[derive(Clone, Copy)]
pub(super) struct Estimator<'e, 'a> {
    snapshot: &'e Snapshot,
    input: &'e PlanBuilder<'a>,
}

impl<'e, 'a> Estimator<'e, 'a> {
    pub(super) fn new(snapshot: &'e Snapshot, input: &'e PlanBuilder<'a>) -> Self {
        Self { snapshot, input }
    }

    pub(super) fn node(self, node: &LogicalNode) -> Result<f64> {
        let rows = self.without_indexes(node)?;
        let indexed = self.input.indexed.iter().find(|indexed| std::ptr::eq(indexed.node, node));
        Ok(indexed.map_or(rows, |indexed| rows.min(indexed.rows)))
    }

    fn without_indexes(self, node: &LogicalNode) -> Result<f64> {
        let is_bound = |item: &VarOrTerm| self.input.may_be_bound(*item);
        // Rows that are computed apart from the input are taken to be joined with it by a key, if they share a
        // variable.
        let joined = |rows: f64| if node.possible.intersects(&self.input.possible) { rows.min(1.0) } else { rows };
        Ok(match &node.op {
            LogicalOp::Quad(quad) => self.quad(quad)?,
            LogicalOp::Path(path) if path.ends.iter().all(is_bound) => 1.0,
            LogicalOp::Path(path) if path.ends.iter().any(is_bound) => NEIGHBOURS,
            LogicalOp::Path(_) => self.snapshot.quads() as f64 * NEIGHBOURS,
            // It goes first, since the patterns beside it need their graph.
            LogicalOp::NamedGraph(_) => 0.0,
            LogicalOp::Values(values) => joined(values.rows.len() as f64),
            // It goes last, so that it is sent as many bindings as possible.
            LogicalOp::Service(_) => f64::MAX,
            // A join is taken to be as large as its smallest input.
            LogicalOp::Join(inputs) => {
                let inputs = inputs.iter().filter(|input| !matches!(input.op, LogicalOp::NamedGraph(_)));
                let rows = inputs.map(|input| self.node(input)).collect::<Result<Vec<_>>>()?;
                rows.into_iter().reduce(f64::min).unwrap_or(1.0)
            }
            LogicalOp::Union(branches) => branches.iter().map(|branch| self.node(branch)).sum::<Result<_>>()?,
            LogicalOp::Optional { left: inner, .. }
            | LogicalOp::Minus { left: inner, .. }
            | LogicalOp::Filter { inner, .. }
            | LogicalOp::Bind { inner, .. }
            | LogicalOp::Graph { inner, .. } => self.node(inner)?,
            LogicalOp::Modified { inner, modifier } => joined(match modifier {
                Modifier::Group(group) => {
                    self.node(inner)?.max(1.0).min(most_groups(&group.keys, inner, self.snapshot))
                }
                Modifier::Slice { limit: Some(limit), .. } => self.node(inner)?.min(*limit as f64),
                _ => self.node(inner)?,
            }),
        })
    }

    pub(super) fn quad(self, quad: &QuadPattern) -> Result<f64> {
        let Self { snapshot, input } = self;
        let quad = input.resolve(quad);
        let is_bound = |item: VarOrTerm| input.may_be_bound(item);
        let quads = snapshot.quads() as f64;
        let rows = match quad.predicate.term().map(|predicate| snapshot.table(predicate)) {
            // No quad has this predicate.
            Some(None) => 0.0,
            Some(Some(table)) => {
                // The subject's and the object's selectivities are taken to be independent.
                let mut rows = table.rows() as f64;
                for (side, end) in Side::BOTH.into_iter().zip(quad.ends) {
                    rows *= match end {
                        VarOrTerm::Term(term) => table.by(side).count(term)? as f64 / table.rows() as f64,
                        _ if is_bound(end) => 1.0 / table.distinct(side) as f64,
                        _ => 1.0,
                    };
                }
                rows
            }
            // The predicate is a variable.
            None if quad.ends.into_iter().any(is_bound) => NEIGHBOURS,
            None if is_bound(quad.predicate) => quads / snapshot.tables().len().max(1) as f64,
            None => quads,
        };
        // A pattern has no more matches than its graph has quads.
        Ok(match quad.graph {
            Some(VarOrTerm::Term(graph)) => rows.min(snapshot.graph_size(graph)?.unwrap_or(0) as f64),
            Some(graph) if is_bound(graph) => rows.min(quads / snapshot.named_graphs().rows().max(1) as f64),
            _ => rows,
        })
    }
}

/// At most how many groups the solutions of `node` make, by the distinct terms of the tables that bind the keys.
fn most_groups(keys: &[Var], node: &LogicalNode, snapshot: &Snapshot) -> f64 {
    let parts = node.required_parts();
    let terms_at = |part: &LogicalNode, key: Var| {
        let LogicalOp::Quad(quad) = part.op else { return None };
        let side = Side::BOTH.into_iter().find(|side| quad.ends[*side as usize].var() == Some(key))?;
        Some(snapshot.table(quad.predicate.term()?)?.distinct(side))
    };
    let most_terms = |key: &Var| parts.iter().filter_map(|part| terms_at(part, *key)).min();
    keys.iter().map(|key| most_terms(key).map_or(f64::INFINITY, |terms| terms.max(1) as f64)).product()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algebra::Var;
    use crate::plan::testing::people;
    use crate::testing::{TestStore, parsed};

    /// For rows that bind the first `bound` variables of the pattern, in the order of their names.
    fn fanout(store: &TestStore, bound: usize, pattern: &str) -> f64 {
        let node = parsed(&format!("ASK {{ {pattern} }}")).lower(&store.context()).unwrap().node;
        let mut input = PlanBuilder::start(false);
        input.bind((0..bound).map(Var));
        Estimator::new(&store.snapshot, &input).node(&node).unwrap().round()
    }

    #[test]
    fn a_constant_is_counted_and_a_bound_variable_gets_the_average() {
        let store = people();
        assert_eq!(fanout(&store, 0, "?a :knows ?b"), 800.0);
        assert_eq!(fanout(&store, 1, "?a :knows ?b"), 4.0);
        assert_eq!(fanout(&store, 0, "?a :city :c0"), 20.0);
        assert_eq!(fanout(&store, 0, "?a :missing ?b"), 0.0);
        assert_eq!(fanout(&store, 0, "GRAPH :missing { ?a :knows ?b }"), 0.0);
    }

    #[test]
    fn a_union_adds_up_and_a_join_or_a_limit_takes_the_least() {
        let store = people();
        assert_eq!(fanout(&store, 0, "{ ?a :knows ?b } UNION { ?a :age ?b }"), 1000.0);
        assert_eq!(fanout(&store, 0, "?a :knows ?b ; :wrote ?c"), 2.0);
        assert_eq!(fanout(&store, 0, "SELECT * { ?a :knows ?b } LIMIT 7"), 7.0);
        assert_eq!(fanout(&store, 1, "VALUES ?a { 1 2 3 }"), 1.0);
    }
}
