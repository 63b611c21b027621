//! `FILTER (?x = ?y)` as a join: once the rows have `?x`, they bind `?y` to just the terms that can equal it.
//!
//! Either side may be an expression, as in `LCASE(?x) = LCASE(?y)`. The unbound side must have one variable, which a
//! triple pattern of the join binds. The filter is still applied, so the terms may be too many but never too few.

use std::sync::Arc;

use crate::algebra::{Expr, QuadPattern, VarSet};
use crate::error::Result;
use crate::plan::builder::PlanBuilder;
use crate::plan::cardinality::Estimator;
use crate::plan::filter_pushdown::PendingFilter;
use crate::plan::indexes::Occurrence;
use crate::plan::join_order::{JoinCandidate, JoinInput, JoinQueue};
use crate::plan::physical::{EqualityJoin, HashedTerm, Op};
use crate::plan::planning::Planning;
use crate::value::compare::Comparison;

/// The patterns go on as they are while one of them makes no more than this many rows of each.
const MAX_PLAIN_FANOUT: f64 = 4.0;
/// The terms that are hashed may take one part in this many of the memory.
const PARTS_OF_MEMORY: usize = 8;

/// The two sides of a condition that equates expressions of different variables.
fn sides<'a>(filter: &PendingFilter<'a>) -> Option<&'a [Expr; 2]> {
    let (Expr::Compare(Comparison::Equal, pair) | Expr::SameTerm(pair)) = &filter.condition.tree else { return None };
    let [left, right] = pair.each_ref().map(Expr::vars);
    let is_join = !left.is_empty() && !right.is_empty() && !left.intersects(&right);
    (is_join && filter.condition.exists.is_empty()).then_some(pair)
}

/// Adds the step, if a condition leads from the rows to a variable of the patterns that wait in `queue`.
pub(in crate::plan) fn try_add<'a>(
    queue: &mut JoinQueue<'a>,
    planning: &Planning<'_>,
    builder: &mut PlanBuilder<'a>,
) -> Result<()> {
    // A node that lacks some shards does not know all the terms of a pattern.
    if planning.context.options.peers.is_some() || !builder.pending.iter().any(|filter| sides(filter).is_some()) {
        return Ok(());
    }
    let smallest = JoinInput::smallest(queue.waiting(), Estimator::new(planning.context.snapshot, builder))?;
    let Some(JoinCandidate { index, fanout }) = smallest else { return Ok(()) };
    let quads = &JoinInput::resolved_quads(queue.waiting(), builder);
    let found = builder.pending.iter().find_map(|filter| {
        let [left, right] = sides(filter)?;
        let join = |probe, key| join_of(filter, probe, key, quads, builder.rows * fanout, planning, builder);
        Some((filter.operator, join(left, right).or_else(|| join(right, left))?))
    });
    let Some((operator, join)) = found.filter(|_| fanout > MAX_PLAIN_FANOUT) else {
        // The smaller side goes first, so that the larger is the one that is looked up.
        queue.prefer(index);
        return Ok(());
    };
    let var = join.var;
    builder.push_for(operator, Op::Equate(Box::new(join)));
    builder.bind([var]);
    builder.narrowed.insert(var);
    Ok(())
}

/// The join from `probe` to `key`, if it is exact, and costs less than filtering `product` rows.
fn join_of<'a>(
    filter: &PendingFilter<'a>,
    probe: &'a Expr,
    key: &'a Expr,
    quads: &[QuadPattern],
    product: f64,
    planning: &Planning<'_>,
    builder: &PlanBuilder<'_>,
) -> Option<EqualityJoin<'a>> {
    let snapshot = planning.context.snapshot;
    let unbound: VarSet = key.vars();
    let &[var] = &Vec::from_iter(unbound.iter())[..] else { return None };
    // The condition must see both sides: a variable that is out of its scope is unbound to it.
    let is_known = probe.vars().is_subset(&(&builder.certain & &(&filter.needs | &builder.fixed)));
    if !is_known || builder.possible.contains(var) || !filter.needs.contains(var) {
        return None;
    }
    let Occurrence { end, terms, .. } = Occurrence::of(var, quads, snapshot)?;
    let is_same_term = matches!(filter.condition.tree, Expr::SameTerm(_));
    // Unless the ids alone decide, every term may have to be hashed.
    let is_affordable = (is_same_term && matches!(key, Expr::Var(_))) || terms as f64 <= product;
    let fits = terms as usize * size_of::<HashedTerm>() <= planning.context.options.memory / PARTS_OF_MEMORY;
    let terms = Arc::clone(snapshot.table(end.predicate)?.by(end.side));
    (is_affordable && fits).then(|| EqualityJoin { var, probe, key, is_same_term, terms, hashed: Default::default() })
}
