//! The rows that an index leaves of a join's input which is more than a triple pattern, such as a `UNION` or a `BIND`.
//!
//! Such an input finds its own candidates when its turn comes. But the join must know beforehand that it will be
//! small, or it starts from a larger input, and the index can then only test that one's rows.

use super::offers::{Occurrence, offers_for};
use crate::algebra::{LogicalNode, LogicalOp, QuadPattern};
use crate::error::Result;
use crate::plan::builder::{IndexedInput, PlanBuilder};
use crate::plan::cardinality::Estimator;
use crate::plan::conditions::{Clause, TermDemand, TermTest, implied_clauses, merge_clauses};
use crate::plan::join_order::JoinInput;
use crate::plan::planning::Planning;

/// Each join looks down so many operators, since each of those will do the same in its turn.
const MAX_DEPTH: usize = 6;

/// Tells the estimates about those of `inputs` that an index narrows.
pub(in crate::plan) fn estimate_indexed_inputs<'a>(
    inputs: &[JoinInput<'a>],
    planning: &Planning<'a>,
    builder: &mut PlanBuilder<'a>,
) -> Result<()> {
    if inputs.len() < 2 {
        return Ok(());
    }
    for input in inputs {
        if let JoinInput::Other(node) = *input
            && let Some(rows) = (IndexedRows { planning, builder }).of(node, &builder.implied, MAX_DEPTH)?
        {
            builder.indexed.push(IndexedInput { node, rows });
        }
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct IndexedRows<'e, 'a> {
    planning: &'e Planning<'a>,
    builder: &'e PlanBuilder<'a>,
}

impl<'a> IndexedRows<'_, 'a> {
    /// About how many solutions of `node` meet `clauses`, if an index can find those.
    fn of(self, node: &LogicalNode, clauses: &[Clause<'a>], depth: usize) -> Result<Option<f64>> {
        let Some(depth) = depth.checked_sub(1) else { return Ok(None) };
        let context = self.planning.context;
        context.check()?;
        match &node.op {
            LogicalOp::Quad(quad) => self.of_quads(&[*quad], clauses),
            LogicalOp::Join(inputs) => {
                let inputs = Vec::from_iter(inputs.iter().map(JoinInput::of));
                let mut least =
                    self.of_quads(&Vec::from_iter(inputs.iter().filter_map(JoinInput::as_quad).copied()), clauses)?;
                for input in inputs {
                    if let JoinInput::Other(node) = input {
                        least = least.into_iter().chain(self.of(node, clauses, depth)?).reduce(f64::min);
                    }
                }
                Ok(least)
            }
            LogicalOp::Union(branches) => {
                let each = branches.iter().map(|branch| self.of(branch, clauses, depth)).collect::<Result<Vec<_>>>()?;
                if each.iter().all(Option::is_none) {
                    return Ok(None);
                }
                let estimator = Estimator::new(context.snapshot, self.builder);
                let rows =
                    branches.iter().zip(each).map(|(branch, rows)| rows.map_or_else(|| estimator.node(branch), Ok));
                rows.sum::<Result<f64>>().map(Some)
            }
            LogicalOp::Filter { inner, conditions } => {
                let own = implied_clauses(conditions, inner, &self.builder.possible, &[], context);
                self.of(inner, &[clauses, &own].concat(), depth)
            }
            LogicalOp::Optional { left: inner, .. }
            | LogicalOp::Minus { left: inner, .. }
            | LogicalOp::Bind { inner, .. }
            | LogicalOp::Graph { inner, .. } => self.of(inner, clauses, depth),
            _ => Ok(None),
        }
    }

    fn of_quads(self, quads: &[QuadPattern], clauses: &[Clause<'a>]) -> Result<Option<f64>> {
        let offers = offers_for(&merge_clauses(clauses.iter().cloned()), quads, self.planning)?;
        let indexed = offers.iter().filter(|offer| !offer.listings.is_empty()).map(|offer| offer.rows());
        // Listed terms need no index, and each is taken to have its share of the rows.
        let listed = clauses.iter().filter_map(|clause| {
            let TermTest { var, demand: TermDemand::Terms { ids: listed, .. } } = clause.sole_test()? else {
                return None;
            };
            let Occurrence { rows, terms, .. } = Occurrence::of(*var, quads, self.planning.context.snapshot)?;
            Some(listed.len() as f64 * rows as f64 / terms.max(1) as f64)
        });
        Ok(indexed.chain(listed).reduce(f64::min))
    }
}
