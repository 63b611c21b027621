//! Column pruning: which variables each step must pass on, by a backward liveness analysis.

use super::physical::{BuildInput, Exchange, HashJoin, Op, Plan};
use crate::algebra::{GroupBy, QuadPattern, VarOrTerm, VarSet};

/// Sets every step's live variables, given those wanted at the end. Returns those needed at the start.
pub(super) fn prune_columns(plan: &mut Plan<'_>, mut live: VarSet) -> VarSet {
    for step in plan.steps.iter_mut().rev() {
        step.live = live.clone();
        add_needs(&mut step.op, &mut live);
    }
    live
}

/// Turns the variables needed after a step into those needed before it.
///
/// A variable that a step binds stays in the set. Before that step it has no column, so that costs nothing.
fn add_needs(op: &mut Op<'_>, live: &mut VarSet) {
    match op {
        Op::Empty(_) | Op::Stored(_) | Op::Seed { .. } | Op::Fold { .. } | Op::Slice { .. } => {}
        Op::Member { var, .. } | Op::Owned { var, .. } => live.insert(*var),
        Op::Expand { probes, .. } => live.extend(probes.iter().filter_map(|probe| probe.key.var())),
        Op::Check { probe, value } => live.extend([probe.key, *value].into_iter().filter_map(VarOrTerm::var)),
        Op::Count(probe) => live.extend(probe.key.var()),
        Op::Scan { read, .. } => live.extend(read.key.var()),
        Op::Cells { read, .. } => live.extend(read.key.var().into_iter().chain([read.centre])),
        // These read whichever of their variables a row happens to bind.
        Op::Match { pattern, .. } => live.extend(pattern.vars()),
        Op::NamedGraph(graph) => live.extend(graph.var()),
        Op::Path { pattern, .. } => {
            live.extend(pattern.ends.into_iter().chain(pattern.graph).filter_map(VarOrTerm::var))
        }
        Op::Service(service) => live.extend(service.vars().chain(service.endpoint.var())),
        Op::Filter(expression) => *live |= &expression.tree.vars(),
        // The target is needed too, since a row that binds it already must agree.
        Op::Bind { var, expression, .. } => live.extend(expression.tree.vars().iter().chain([*var])),
        Op::Copy { from, to } => live.extend([*from, *to]),
        Op::Union(branches) => {
            let after = live.clone();
            for branch in branches {
                *live |= &prune_columns(branch, after.clone());
            }
        }
        Op::Walk(walk) => {
            for plan in &mut walk.plans {
                prune_columns(plan, live.clone());
            }
        }
        Op::Optional { branch, tag } => {
            live.insert(*tag);
            *live = prune_columns(branch, live.clone());
        }
        // Only the tags come out of the branch.
        Op::Exists { branch, tag, .. } => *live |= &prune_columns(branch, VarSet::from_iter([*tag])),
        Op::HashJoin(join) => prune_hash_join(join, live),
        Op::KeyedJoin(join) => {
            let [keyed, whole] = &mut join.plans;
            prune_columns(keyed, &*live | &join.shared.iter().copied().collect());
            *live = prune_columns(whole, live.clone());
        }
        Op::Keys(vars) => live.extend(vars.iter().copied()),
        Op::Equate(join) => *live |= &join.probe.vars(),
        Op::Gather(gather) => {
            // Its input is the seed row, so it needs nothing itself.
            gather.fragment.wanted = live.iter().collect();
            if let Some(local) = &mut gather.local {
                prune_columns(local, live.clone());
            }
        }
        Op::Exchange(exchange) => prune_exchange(exchange, live),
        // No other column passes through a grouping.
        Op::Group(group) => *live = read_by(group),
        Op::Order(order) => live.extend(order.keys.iter().map(|key| key.var)),
        Op::Distinct(vars) => live.extend(vars.iter().copied()),
    }
}

fn prune_hash_join(join: &mut HashJoin<'_>, live: &mut VarSet) {
    // The hash table keeps what is compared and, unless this is `MINUS`, what later steps need.
    let shared = join.shared.iter().copied().collect();
    join.vars = if join.minus.is_some() { shared } else { &(&join.vars & live) | &shared };
    if let BuildInput::Plan(plan) = &mut join.build {
        prune_columns(plan, join.vars.clone());
    }
    live.extend(join.shared.iter().chain(&join.parameters).copied());
}

fn prune_exchange(exchange: &mut Exchange<'_>, live: &mut VarSet) {
    let after = live.clone();
    let vars = exchange.quads.iter().flat_map(QuadPattern::vars).collect();
    // The answers are joined with the rows by the shared variables, so those come back too.
    live.extend(exchange.shared.iter().copied());
    exchange.wanted = (&*live & &vars).iter().collect();
    if let Some(local) = &mut exchange.local {
        *live |= &prune_columns(local, after);
    }
    exchange.carried = live.clone();
}

fn read_by(group: &GroupBy) -> VarSet {
    let mut vars: VarSet = group.keys.iter().copied().collect();
    for aggregate in &group.aggregates {
        vars.extend(aggregate.argument);
        vars.extend(aggregate.tally);
        vars.extend(aggregate.distinct.iter().flatten().copied());
    }
    vars
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algebra::Var;
    use crate::plan::physical::Step;
    use crate::plan::testing::{quad, variable};

    fn plan_of(ops: impl IntoIterator<Item = Op<'static>>) -> Plan<'static> {
        Plan { steps: ops.into_iter().map(|op| Step::new(op, 1.0, None)).collect() }
    }

    fn edge(subject: usize, object: usize) -> Op<'static> {
        Op::Match { pattern: quad(variable(subject), 1, variable(object)), unread_ends: false, unread_predicate: false }
    }

    /// The variables that each step passes on, if just the variable `wanted` is wanted at the end.
    fn live_after(plan: &mut Plan<'_>, wanted: usize) -> Vec<Vec<usize>> {
        prune_columns(plan, VarSet::from_iter([Var(wanted)]));
        plan.steps.iter().map(|step| step.live.iter().map(|Var(index)| index).collect()).collect()
    }

    #[test]
    fn a_column_is_dropped_after_its_last_use() {
        let mut plan = plan_of([edge(0, 1), edge(1, 2), edge(2, 3)]);
        assert_eq!(live_after(&mut plan, 3), [vec![1, 2, 3], vec![2, 3], vec![3]]);
    }

    #[test]
    fn only_what_a_grouping_reads_is_carried_to_it() {
        let group = GroupBy { keys: vec![Var(0)], aggregates: Vec::new(), is_partial: false };
        let mut plan = plan_of([edge(0, 1), Op::Group(std::borrow::Cow::Owned(group))]);
        assert_eq!(live_after(&mut plan, 1), [[0], [1]]);
    }

    #[test]
    fn a_union_needs_what_any_branch_does() {
        let mut plan = plan_of([edge(0, 1), Op::Union(vec![plan_of([edge(0, 2)]), plan_of([edge(1, 2)])])]);
        assert_eq!(live_after(&mut plan, 2), [vec![0, 1, 2], vec![2]]);
    }
}
