//! Top-k, `MIN` and `MAX` by walking an index in the order of the key.
//!
//! The walk binds the key, a few terms at a time, and sends them through the rest of the pattern until enough
//! solutions have come out. That is quick if many terms have a solution, and slow if few do, which estimates cannot
//! always tell. So the ordinary plan is kept beside it, and takes over when the walk has cost a part of what that would.

use tropism_storage::Side;

use super::candidates::{CANDIDATE, FEWEST_ROWS};
use super::offers::Occurrence;
use crate::algebra::{AggregateKind, Expr, LogicalNode, LogicalOp, Modifier, QuadPattern, Var, VarOrTerm, VarSet};
use crate::derived::{OrderedTerms, PlanPart, Rewrite, Search};
use crate::error::Result;
use crate::plan::builder::PlanBuilder;
use crate::plan::conditions::{TermDemand, TermTest, implied_clauses};
use crate::plan::local_planner::LocalPlanner;
use crate::plan::physical::{Op, OrderedWalk, Top};
use crate::plan::planning::{ListingCap, Planning};
use crate::value::value_key::ValueRange;

/// A row of the walk costs this many of the ordinary plan's, which reads its tables in order and on every core.
const WALKED_ROW: f64 = 4.0;
/// Of `n` terms, a walk for `k` solutions reads `k * n / c` if `c` of them are candidates. So listing is the cheaper up
/// to about the square root of `k * n`. This is how many times that it may come to, since a filtered row is dear.
const LISTING_MARGIN: f64 = 8.0;
/// A join with this many solutions for each row of the walked table is taken to gain from folds.
const FOLDED_GROWTH: f64 = 16.0;

/// The solutions with the first few terms of a variable, from one end of the order or from both.
struct WantedExtremes<'a> {
    var: Var,
    /// Whether each walk is descending.
    directions: Vec<bool>,
    solutions: u64,
    /// If given, only solutions that differ in these variables count.
    distinct: Option<&'a [Var]>,
    /// Whether a solution may be passed on twice.
    ignores_repeats: bool,
}

impl<'a> WantedExtremes<'a> {
    fn of(modifier: &'a Modifier, top: Top<'a>) -> Option<Self> {
        match modifier {
            Modifier::Order(keys) => {
                let key = keys.first()?;
                let ignores_repeats = top.distinct.is_some();
                let directions = vec![key.descending];
                Some(Self { var: key.var, directions, solutions: top.rows?, distinct: top.distinct, ignores_repeats })
            }
            Modifier::Group(group) if group.keys.is_empty() => {
                let var = group.aggregates.first()?.argument?;
                let mut directions = Vec::new();
                for aggregate in &group.aggregates {
                    let is_extreme = matches!(aggregate.kind, AggregateKind::Min | AggregateKind::Max);
                    if !is_extreme || aggregate.argument != Some(var) {
                        return None;
                    }
                    directions.push(aggregate.kind == AggregateKind::Max);
                }
                directions.sort_unstable();
                directions.dedup();
                Some(Self { var, directions, solutions: 1, distinct: None, ignores_repeats: true })
            }
            _ => None,
        }
    }
}

/// The variable that `var` is another name for, as in `SELECT (?original AS ?var)`.
fn original_of(mut var: Var, parts: &[&LogicalNode]) -> Var {
    // The outer operators come first, so a chain of names is followed in one pass.
    for part in parts {
        if let LogicalOp::Bind { inner, var: target, expression } = &part.op
            && let Expr::Var(original) = expression.tree
            && *target == var
            && inner.certain.contains(original)
        {
            var = original;
        }
    }
    var
}

/// The pattern whose table has the variable's term in every solution that `builder` is to find.
fn walked_occurrence(
    var: Var,
    parts: &[&LogicalNode],
    planning: &Planning<'_>,
    builder: &PlanBuilder<'_>,
) -> Option<Occurrence> {
    // A node that lacks some shards has all the rows of just the subject that its solutions are pinned to.
    let pin: Option<VarOrTerm> = builder.pin.map(|pin| pin.item);
    let is_local = |quad: &QuadPattern| planning.context.options.peers.is_none() || Some(quad.ends[0]) == pin;
    let quads = parts.iter().filter_map(|part| if let LogicalOp::Quad(quad) = part.op { Some(quad) } else { None });
    Occurrence::of(var, &Vec::from_iter(quads.filter(is_local)), planning.context.snapshot)
}

/// The ranges that the filters among `parts` confine the variable to.
fn ranges_of(var: Var, parts: &[&LogicalNode], planning: &Planning<'_>) -> Vec<ValueRange> {
    let mut ranges = vec![ValueRange::everything()];
    for part in parts {
        let LogicalOp::Filter { inner, conditions } = &part.op else { continue };
        for clause in implied_clauses(conditions, inner, &VarSet::default(), &[], planning.context) {
            if let Some(TermTest { var: tested, demand: TermDemand::Ranges(own) }) = clause.sole_test()
                && *tested == var
            {
                ranges = ValueRange::intersection(&ranges, own);
            }
        }
    }
    ranges
}

/// Adds the steps for the input of the modifier at `node`, if that wants only its extremes. Returns whether it has.
pub(in crate::plan) fn try_walk<'a>(
    planner: &mut dyn LocalPlanner<'a>,
    node: &'a LogicalNode,
    top: Top<'a>,
    builder: &mut PlanBuilder<'a>,
) -> Result<bool> {
    let planning = planner.planning();
    let LogicalOp::Modified { inner: pattern, modifier } = &node.op else { return Ok(false) };
    // The pattern is planned several times over, and run on parts of the key's terms.
    let can_split = builder.is_untouched() && !pattern.volatile && !pattern.is_collective;
    if !planning.is_adapting() || planning.listing_cap.is_some() || !can_split {
        return Ok(false);
    }
    let Some(mut wanted) = WantedExtremes::of(modifier, top) else { return Ok(false) };
    let parts = pattern.required_parts();
    wanted.var = original_of(wanted.var, &parts);
    let Some(occurrence) = walked_occurrence(wanted.var, &parts, planning, builder) else { return Ok(false) };
    if pattern.hazards.contains(wanted.var) {
        return Ok(false);
    }
    let part = PlanPart::Order { end: occurrence.end, ranges: &ranges_of(wanted.var, &parts, planning) };
    let ordered = planning.rewrites(part).into_iter().find_map(|rewrite| match rewrite {
        Rewrite::Ordered(terms) => Some(terms),
        _ => None,
    });

    let solutions = wanted.solutions as f64;
    let rows = match ordered {
        Some(terms) => WalkChoice { pattern, wanted, terms, occurrence }.plan(planner, builder)?,
        None => planner.join(pattern, builder).map(|()| builder.rows)?,
    };
    // A sort of subjects by their own names is mostly for a stable page, and comes after some better condition.
    let fewest_rows = FEWEST_ROWS.max(solutions * WALKED_ROW);
    let share = if occurrence.end.side == Side::Subject { occurrence.terms as f64 * 0.5 } else { 0.0 };
    let planning = planner.planning();
    if rows >= fewest_rows.max(share) || planning.is_forced() {
        planning.report_search(Search::Order(occurrence.end), Some(node));
    }
    Ok(true)
}

/// A walk that is weighed against the ordinary plan.
struct WalkChoice<'a> {
    pattern: &'a LogicalNode,
    wanted: WantedExtremes<'a>,
    terms: OrderedTerms,
    occurrence: Occurrence,
}

impl<'a> WalkChoice<'a> {
    /// Adds the steps of the cheaper, and returns about how many solutions the whole pattern has.
    fn plan(self, planner: &mut dyn LocalPlanner<'a>, builder: &mut PlanBuilder<'a>) -> Result<f64> {
        let Self { pattern, wanted, terms, occurrence } = self;
        let solutions = wanted.solutions as f64;
        let start = builder.restart();
        let before = planner.planning().mark();

        // A long list of candidates means that a walk would soon be done, so the ordinary plan does not make one.
        let most = LISTING_MARGIN * CANDIDATE * (solutions.max(1.0) * occurrence.rows as f64).sqrt();
        planner.planning().listing_cap = Some(ListingCap { most, was_reached: false });
        planner.join(pattern, builder)?;
        let rows = builder.rows;
        let ordinary_cost = builder.plan.estimated_rows();
        let was_capped = planner.planning().listing_cap.as_ref().is_some_and(|cap| cap.was_reached);
        let after_ordinary = planner.planning().mark();

        // The solutions are taken to be spread evenly over the terms.
        let in_range = terms.count()? as f64;
        let walked = (solutions * in_range / rows.max(1.0)).max(OrderedWalk::FIRST_TERMS as f64).min(in_range.max(1.0));
        let walked = walked * wanted.directions.len() as f64;
        let is_forced = planner.planning().is_forced();
        let mut per_term = PlanBuilder { rows: walked, ..start.branch() };
        // Under a grouping, folds spare the ordinary plan most of the rows that a join multiplies. A walk has none.
        let would_fold = start.feeds_aggregation && rows > FOLDED_GROWTH * occurrence.rows as f64;
        let mut is_cheaper = is_forced || (walked * WALKED_ROW < ordinary_cost && rows > solutions && !would_fold);
        if is_cheaper {
            per_term.bind([wanted.var]);
            planner.join(pattern, &mut per_term)?;
            is_cheaper = is_forced || (walked + per_term.plan.estimated_rows()) * WALKED_ROW < ordinary_cost;
        }

        let planning = planner.planning();
        if is_cheaper {
            planning.forget_patterns_since(after_ordinary);
            planning.report.used.push(terms.table.id);
            let WantedExtremes { var, directions, solutions, distinct, ignores_repeats } = wanted;
            let plans = [per_term.plan, std::mem::take(&mut builder.plan)];
            let most_rows = (ordinary_cost / WALKED_ROW) as u64;
            builder.rows = per_term.rows.min(rows);
            let walk = OrderedWalk { var, terms, directions, solutions, distinct, ignores_repeats, most_rows, plans };
            builder.push(Op::Walk(Box::new(walk)));
        } else if was_capped {
            planning.forget_since(before);
            planning.listing_cap = Some(ListingCap { most: f64::INFINITY, was_reached: false });
            *builder = start;
            planner.join(pattern, builder)?;
        } else {
            planning.forget_since(after_ordinary);
        }
        planner.planning().listing_cap = None;
        Ok(rows)
    }
}
