//! Sideways information passing: a subquery that is joined with a few rows is computed for just their keys.
//!
//! The rows of one group, and the repeats of one distinct row, all have the same terms for the variables that are
//! grouped or compared. So joining the subquery's pattern with some terms for those leaves whole groups, and changes
//! none. A `LIMIT` or an `OFFSET` counts the rows of other keys too, and lets nothing through.

use crate::algebra::{AggregateKind, LogicalNode, LogicalOp, Modifier, VarSet};
use crate::plan::builder::PlanBuilder;
use crate::plan::physical::Op;
use crate::plan::planning::Planning;

/// A row for a key costs this many of the whole subquery's, which reads its tables in order and on every core.
pub(in crate::plan) const KEYED_ROW: f64 = 3.0;

/// Those of `vars` whose terms can be restricted below a modifier, without changing the solutions that have them.
pub(in crate::plan) fn passing_through(modifier: &Modifier, vars: &VarSet) -> VarSet {
    match modifier {
        Modifier::Group(group) => vars & &group.keys.iter().copied().collect(),
        Modifier::Distinct(compared) => vars & &compared.iter().copied().collect(),
        Modifier::Order(_) => vars.clone(),
        Modifier::Slice { .. } => VarSet::default(),
    }
}

/// A pipeline that starts from the keys of the rows, if the subquery at `node` may take them and is likely to gain.
/// Computed whole, it would make `whole_rows` rows on the way.
pub(in crate::plan) fn keyed_start<'a>(
    node: &'a LogicalNode,
    whole_rows: f64,
    planning: &mut Planning<'_>,
    rows: &PlanBuilder<'a>,
) -> Option<PlanBuilder<'a>> {
    let mut keys = &node.certain & &rows.certain;
    let mut below = node;
    while let LogicalOp::Modified { inner, modifier } = &below.op {
        keys = passing_through(modifier, &keys);
        below = inner;
    }
    // It is computed anew for each batch, and with no parameters.
    let can_repeat = !node.volatile && !node.mentioned.intersects(&rows.fixed) && rows.graph.is_none();
    let is_local = planning.context.options.peers.is_none();
    let may_gain = rows.rows * KEYED_ROW < whole_rows;
    if node.modifier().is_none() || keys.is_empty() || !can_repeat || !is_local || !may_gain || !planning.may_replan() {
        return None;
    }
    let mut keyed = PlanBuilder { rows: rows.rows, operator: Some(node), ..PlanBuilder::start(rows.as_set) };
    keyed.push(Op::Keys(keys.iter().collect()));
    keyed.bind(keys.iter());
    keyed.constants = rows.constants.iter().copied().filter(|known| keys.contains(known.var)).collect();
    Some(keyed)
}

/// After how many rows the keyed subquery at `node` gives way to the whole one.
pub(in crate::plan) fn most_rows(node: &LogicalNode, whole_rows: f64) -> u64 {
    let follows_order = |kind: &AggregateKind| matches!(kind, AggregateKind::Sample | AggregateKind::Concat(_));
    let has_such = |part: &LogicalNode| match part.modifier() {
        Some(Modifier::Group(group)) => group.aggregates.iter().any(|one| follows_order(&one.kind)),
        _ => false,
    };
    // The other plan may meet a group's rows in another order, and a key must not get two different answers.
    if node.walk().any(has_such) { u64::MAX } else { (whole_rows / KEYED_ROW) as u64 }
}
