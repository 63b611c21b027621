//! Rough row counts, for choosing which member of a join goes next.

use tropism_storage::Side;

use super::Planner;
use super::state::State;
use crate::Result;
use crate::algebra::{LogicalNode, LogicalOp, Modifier, QuadPattern, VarOrTerm};

/// Stands in for the quads of one term, or the terms that a path reaches from one.
const NEIGHBOURS: f64 = 30.0;

impl Planner<'_> {
    /// About how many rows `node` makes of each row so far.
    pub(super) fn estimate(&self, node: &LogicalNode, state: &State<'_>) -> Result<f64> {
        let is_bound = |item: &VarOrTerm| item.var().is_none_or(|var| state.possible.contains(var));
        let alone = |rows: f64| if node.possible.intersects(&state.possible) { rows.min(1.0) } else { rows };
        Ok(match &node.op {
            LogicalOp::Quad(quad) => self.estimate_quad(quad, state)?,
            LogicalOp::Path(path) if path.ends.iter().all(is_bound) => 1.0,
            LogicalOp::Path(path) if path.ends.iter().any(is_bound) => NEIGHBOURS,
            LogicalOp::Path(_) => self.context.snapshot.quads() as f64 * NEIGHBOURS,
            LogicalOp::NamedGraph(_) => 0.0,
            LogicalOp::Values(values) => alone(values.rows.len() as f64),
            // Last, so that it is sent as many bindings as possible.
            LogicalOp::Service(_) => f64::MAX,
            LogicalOp::Join(members) => {
                let members = members.iter().filter(|member| !matches!(member.op, LogicalOp::NamedGraph(_)));
                let rows = members.map(|member| self.estimate(member, state)).collect::<Result<Vec<_>>>()?;
                rows.into_iter().reduce(f64::min).unwrap_or(1.0)
            }
            LogicalOp::Union(branches) => {
                branches.iter().map(|branch| self.estimate(branch, state)).sum::<Result<_>>()?
            }
            LogicalOp::Optional { left: inner, .. }
            | LogicalOp::Minus { left: inner, .. }
            | LogicalOp::Filter { inner, .. }
            | LogicalOp::Bind { inner, .. }
            | LogicalOp::Graph { inner, .. } => self.estimate(inner, state)?,
            LogicalOp::Modified { inner, modifier } => alone(match modifier {
                Modifier::Group(group) if group.keys.is_empty() => 1.0,
                Modifier::Slice { limit: Some(limit), .. } => self.estimate(inner, state)?.min(*limit as f64),
                _ => self.estimate(inner, state)?,
            }),
        })
    }

    pub(super) fn estimate_quad(&self, quad: &QuadPattern, state: &State<'_>) -> Result<f64> {
        let snapshot = self.context.snapshot;
        let quad = state.resolve(quad);
        let is_bound = |item: VarOrTerm| item.var().is_none_or(|var| state.possible.contains(var));
        let quads = snapshot.quads() as f64;
        let mut rows = match quad.predicate.term().map(|predicate| snapshot.table(predicate)) {
            Some(None) => 0.0,
            Some(Some(table)) => {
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
            None if quad.ends.into_iter().any(is_bound) => NEIGHBOURS,
            None if is_bound(quad.predicate) => quads / snapshot.tables().len().max(1) as f64,
            None => quads,
        };
        match quad.graph {
            Some(VarOrTerm::Term(graph)) => rows = rows.min(snapshot.graph_size(graph)?.unwrap_or(0) as f64),
            Some(graph) if is_bound(graph) => rows = rows.min(quads / snapshot.named_graphs().rows().max(1) as f64),
            _ => {}
        }
        Ok(rows)
    }
}
