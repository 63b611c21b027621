//! `FILTER EXISTS` as a semi-join by bitmap.
//!
//! If the pattern inside has a variable of the rows in a triple pattern, only the terms at that end of that table can
//! pass. Where those are few, the join starts from them. The `EXISTS` is still tested.

use tropism_storage::Side;

use crate::algebra::{Expr, LogicalOp, QuadPattern, VarOrTerm, VarSet};
use crate::error::Result;
use crate::plan::builder::PlanBuilder;
use crate::plan::indexes::{MAX_INPUTS, rows_to_filter};
use crate::plan::join_order::JoinInput;
use crate::plan::physical::{Constraint, Evidence, TableAccess};
use crate::plan::planning::Planning;
use crate::plan::term_set::{SetPurpose, TermSet};

/// A set with more terms than this share of the rows spares too little.
const MAX_SHARE: f64 = 0.5;

/// Adds to `sets` those that the pending `EXISTS` conditions give for the variables of `inputs`.
pub(in crate::plan) fn add_sets<'a>(
    inputs: &[JoinInput<'a>],
    sets: &mut Vec<TermSet<'a>>,
    planning: &Planning<'_>,
    builder: &PlanBuilder<'a>,
) -> Result<()> {
    // A node that lacks some shards lacks some of the matches.
    if planning.context.options.peers.is_some() || inputs.len() > MAX_INPUTS {
        return Ok(());
    }
    for filter in builder.pending.iter() {
        let [test] = &filter.condition.exists[..] else { continue };
        if !matches!(filter.condition.tree, Expr::Var(flag) if flag == test.flag) {
            continue;
        }
        let joined: VarSet = JoinInput::resolved_quads(inputs, builder).iter().flat_map(QuadPattern::vars).collect();
        let shared = &(&joined & &filter.needs) - &builder.possible;
        for part in test.node.required_parts() {
            let LogicalOp::Quad(quad) = &part.op else { continue };
            planning.context.check()?;
            for side in Side::BOTH {
                let Some(var) = quad.ends[side as usize].var().filter(|var| shared.contains(*var)) else { continue };
                let Some(constraint) = terms_at(quad, side, planning)? else { continue };
                let rows = rows_to_filter(&[var], inputs, sets, planning.context.snapshot, builder)?;
                if constraint.set.len() as f64 <= rows * MAX_SHARE {
                    sets.push(TermSet { var, constraint, purpose: SetPurpose::Candidates { tested: vec![var] } });
                }
            }
        }
    }
    Ok(())
}

/// The attribute index that has every term with a match at one end of a pattern, if there is one.
fn terms_at(quad: &QuadPattern, side: Side, planning: &Planning<'_>) -> Result<Option<Constraint>> {
    let VarOrTerm::Term(predicate) = quad.predicate else { return Ok(None) };
    let table = planning.context.snapshot.table(predicate);
    let Some(table) = table.filter(|table| table.is_fully_indexed(side)) else { return Ok(None) };
    let other = quad.ends[side.other() as usize].term();
    let set = other.map_or_else(|| table.terms(side), |term| table.by(side.other()).values_of(term))?;
    Ok(Some(Constraint { set, evidence: Evidence::Table(TableAccess { predicate, side, other, derived: None }) }))
}
