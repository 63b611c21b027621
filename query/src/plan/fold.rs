//! Early aggregation: where to merge equal rows on the way to a grouping or a `DISTINCT`. Such a step is a *fold*.
//!
//! Once a variable has had its last use, the rows that differed only in it are equal. Merged into one row with a
//! weight, they go through the later steps once. A count over a chain then takes the sum of its hops, not their
//! product.

use super::physical::{BuildInput, HashJoin, Op, Plan, Step};
use crate::algebra::{Var, VarOrTerm, VarSet};

/// A fold must be expected to leave at most this share of the rows.
pub(super) const MAX_KEPT: f64 = 0.5;
/// Each fold of a pipeline takes room on the stack.
const MAX_FOLDS: usize = 100;
/// How many steps are asked about a variable's number of terms.
const LOOK_AHEAD: usize = 32;

/// A step that takes all the rows before it, in any order.
struct FoldConsumer {
    index: usize,
    ignores_repeats: bool,
}

/// A variable that is bound and still needed.
struct LiveColumn {
    var: Var,
    /// The most terms that it is expected to have.
    terms: f64,
}

/// Needs the live variables. A fold holds rows back, so it comes before a `DISTINCT` only if `is_all_wanted`.
pub(super) fn add_folds(plan: &mut Plan<'_>, is_all_wanted: bool) {
    for step in &mut plan.steps {
        match &mut step.op {
            Op::Union(branches) => branches.iter_mut().for_each(|branch| add_folds(branch, false)),
            // A build side is always read to its end.
            Op::HashJoin(HashJoin { build: BuildInput::Plan(build), .. }) => add_folds(build, true),
            Op::KeyedJoin(join) => join.plans.iter_mut().for_each(|plan| add_folds(plan, true)),
            Op::Gather(gather) => {
                if let Some(local) = &mut gather.local {
                    add_folds(local, false);
                }
            }
            _ => {}
        }
    }
    if let Some(consumer) = find_consumer(&plan.steps, is_all_wanted) {
        fold_before(&mut plan.steps, consumer);
    }
}

/// Whether a fold can follow the plan's steps.
pub(super) fn can_fold(plan: &Plan<'_>) -> bool {
    plan.steps.iter().all(|step| bound_by(&step.op).is_some())
}

/// The first step that treats its rows as a whole or ends them, if their order is nothing to it.
fn find_consumer(steps: &[Step<'_>], is_all_wanted: bool) -> Option<FoldConsumer> {
    let is_whole = |step: &Step<'_>| {
        matches!(step.op, Op::Group(_) | Op::Distinct(_) | Op::Order(_) | Op::Slice { .. } | Op::Empty(_))
    };
    let index = steps.iter().position(is_whole)?;
    let ignores_repeats = match &steps[index].op {
        Op::Group(group) if group.ignores_order() => group.ignores_repeats(),
        Op::Distinct(_) if is_all_wanted && Plan::wants_all(&steps[index..]) => true,
        _ => return None,
    };
    Some(FoldConsumer { index, ignores_repeats })
}

fn fold_before(steps: &mut Vec<Step<'_>>, consumer: FoldConsumer) {
    let mut columns = Vec::<LiveColumn>::new();
    // Whether a column has been dropped since the last fold.
    let mut has_repeats = false;
    let mut at = 0;
    // Each fold moves the consumer on by one. None goes straight before it, since it merges rows itself.
    let mut end = consumer.index;
    while at + 1 < end && end < consumer.index + MAX_FOLDS {
        let step = &steps[at];
        let later = &steps[at + 1..end];
        let Some(bound) = bound_by(&step.op) else { return };
        for var in bound.iter() {
            if columns.iter().all(|column| column.var != var) {
                columns.push(LiveColumn { var, terms: step.estimate.min(most_terms(var, &steps[at..end])) });
            }
        }
        let width = columns.len();
        columns.retain(|column| step.live.contains(column.var));
        has_repeats |= columns.len() < width;

        let rows = step.estimate;
        let distinct = columns.iter().map(|column| column.terms.max(1.0)).product::<f64>();
        // The share that is left of rows that are drawn at random from so many distinct ones.
        let kept = -(-rows / distinct).exp_m1() * distinct / rows;
        if has_repeats && kept <= MAX_KEPT && later.iter().any(|step| is_dearer_than_fold(&step.op)) {
            let as_set = consumer.ignores_repeats && later.iter().all(|step| ignores_repeats(&step.op));
            let fold = Step { live: step.live.clone(), ..Step::new(Op::Fold { as_set }, rows, step.planned_for) };
            steps.insert(at + 1, fold);
            at += 1;
            end += 1;
            has_repeats = false;
            steps[at..end].iter_mut().for_each(|step| step.estimate *= kept);
        }
        at += 1;
    }
}

/// How many terms `var` can have, by the tables and sets that `steps` read it from or look it up in.
fn most_terms(var: Var, steps: &[Step<'_>]) -> f64 {
    let limit = |step: &Step<'_>| match &step.op {
        Op::Expand { var: own, probes, sets } if *own == var => {
            let values = probes.iter().map(|probe| probe.table.distinct(probe.access.side.other()));
            values.chain(sets.iter().map(|set| set.set.len())).min()
        }
        Op::Scan { read, .. } if read.key == VarOrTerm::Var(var) => Some(read.keys),
        Op::Scan { read, .. } if read.centre == var => Some(read.most_centres),
        _ => None,
    };
    steps.iter().take(LOOK_AHEAD).filter_map(limit).min().map_or(f64::INFINITY, |terms| terms as f64)
}

/// The variables that a step may bind, unless that takes a look into its branches.
fn bound_by(op: &Op<'_>) -> Option<VarSet> {
    Some(match op {
        Op::Member { .. } | Op::Check { .. } | Op::Count(_) | Op::Filter(_) | Op::Owned { .. } => VarSet::default(),
        Op::Seed { var, .. }
        | Op::Expand { var, .. }
        | Op::Cells { var, .. }
        | Op::Bind { var, .. }
        | Op::Copy { to: var, .. } => VarSet::from_iter([*var]),
        Op::Scan { read, .. } => read.key.var().into_iter().chain([read.centre]).collect(),
        Op::Match { pattern, .. } => pattern.vars().collect(),
        Op::NamedGraph(graph) => graph.var().into_iter().collect(),
        Op::Path { pattern, .. } => pattern.ends.into_iter().filter_map(VarOrTerm::var).collect(),
        Op::HashJoin(join) => join.vars.clone(),
        Op::Keys(vars) => vars.iter().copied().collect(),
        Op::Equate(join) => VarSet::from_iter([join.var]),
        Op::Exchange(exchange) => exchange.wanted.iter().copied().collect(),
        _ => return None,
    })
}

/// Whether a row costs a step more than it costs a fold.
fn is_dearer_than_fold(op: &Op<'_>) -> bool {
    !matches!(op, Op::Member { .. } | Op::Owned { .. } | Op::Copy { .. })
}

/// Whether a step always gives equal outputs for equal input rows.
fn ignores_repeats(op: &Op<'_>) -> bool {
    match op {
        Op::Filter(expression) | Op::Bind { expression, .. } => !expression.volatile,
        Op::Optional { .. } | Op::Exists { .. } | Op::Union(_) => {
            op.subplans().iter().flat_map(|branch| &branch.steps).all(|step| ignores_repeats(&step.op))
        }
        _ => bound_by(op).is_some(),
    }
}

#[cfg(test)]
mod tests {
    use crate::plan::testing::{people, steps};

    #[test]
    fn rows_are_folded_only_for_a_consumer_that_wants_them_all_in_any_order() {
        let store = people();
        let chain = "{ ?a :knows ?b . ?b :knows ?c . ?c :knows ?d . ?d :knows ?e . ?e :knows ?f }";
        for (before, after, is_folded) in [
            ("SELECT (COUNT(*) AS ?n)", "", true),
            ("SELECT DISTINCT ?f", "", true),
            ("SELECT DISTINCT ?f", "LIMIT 1", false),
            ("SELECT (GROUP_CONCAT(?f) AS ?n)", "", false),
            ("SELECT ?f", "", false),
        ] {
            let plan = steps(&store, &format!("{before} {chain} {after}"));
            assert_eq!(plan.iter().any(|step| step.starts_with("Fold")), is_folded, "{before} {after}: {plan:?}");
        }
        // A fold keeps the weights of the rows that it merges.
        assert_eq!(store.select(&format!("SELECT (COUNT(*) AS ?n) {chain}")), [(200 * 4_u32.pow(5)).to_string()]);
    }
}
