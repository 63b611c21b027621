//! Which columns each step must pass on.

use super::{Op, Plan, Right};
use crate::algebra::{QuadPattern, VarOrTerm, VarSet};

impl Plan<'_> {
    /// Sets every step's live variables, given those wanted at the end. Returns those needed at the start.
    pub(super) fn keep_only(&mut self, mut live: VarSet) -> VarSet {
        for step in self.steps.iter_mut().rev() {
            step.live = live.clone();
            step.op.require(&mut live);
        }
        live
    }
}

impl Op<'_> {
    /// Turns the variables needed after this step into those needed before it.
    ///
    /// A variable that a step binds stays in the set. Before that step it has no column, so that costs nothing.
    fn require(&mut self, live: &mut VarSet) {
        match self {
            Self::Empty(_) | Self::Seed { .. } | Self::Fold { .. } | Self::Slice { .. } => {}
            Self::Member { var, .. } | Self::Owned { var, .. } => live.insert(*var),
            Self::Gather(gather) => {
                gather.fragment.wanted = live.iter().collect();
                gather.local.iter_mut().for_each(|plan| _ = plan.keep_only(live.clone()));
            }
            Self::Exchange(exchange) => {
                let after = live.clone();
                let vars = exchange.quads.iter().flat_map(QuadPattern::vars).collect();
                live.extend(exchange.shared.iter().copied());
                exchange.wanted = (&*live & &vars).iter().collect();
                exchange.local.iter_mut().for_each(|plan| *live |= &plan.keep_only(after.clone()));
                exchange.carried = live.clone();
            }
            Self::Expand { probes, .. } => live.extend(probes.iter().filter_map(|probe| probe.key.var())),
            Self::Check { probe, value } => live.extend([probe.key, *value].into_iter().filter_map(VarOrTerm::var)),
            Self::Count(probe) => live.extend(probe.key.var()),
            Self::Scan { read, .. } => live.extend(read.key.var()),
            Self::Cells { read, .. } => live.extend(read.key.var().into_iter().chain([read.centre])),
            Self::Match { pattern, .. } => live.extend(pattern.vars()),
            Self::NamedGraph(graph) => live.extend(graph.var()),
            Self::Path { pattern, .. } => {
                live.extend(pattern.ends.into_iter().chain(pattern.graph).filter_map(VarOrTerm::var))
            }
            Self::Filter(expression) => *live |= &expression.tree.vars(),
            Self::Bind { var, expression } => live.extend(expression.tree.vars().iter().chain([*var])),
            Self::Copy { from, to } => live.extend([*from, *to]),
            Self::Union(branches) => {
                let after = live.clone();
                branches.iter_mut().for_each(|branch| *live |= &branch.keep_only(after.clone()));
            }
            Self::Optional { branch, tag } => {
                live.insert(*tag);
                *live = branch.keep_only(live.clone());
            }
            Self::Exists { branch, tag, .. } => *live |= &branch.keep_only([*tag].into_iter().collect()),
            Self::HashJoin(join) => {
                let shared = join.shared.iter().copied().collect();
                join.vars = if join.minus.is_some() { shared } else { &(&join.vars & live) | &shared };
                if let Right::Plan(plan) = &mut join.right {
                    plan.keep_only(join.vars.clone());
                }
                live.extend(join.shared.iter().chain(&join.seeds).copied());
            }
            Self::Service(service) => live.extend(service.vars().chain(service.endpoint.var())),
            Self::Group(group) => {
                *live = group.keys.iter().copied().collect();
                for aggregate in &group.aggregates {
                    live.extend(
                        aggregate
                            .argument
                            .into_iter()
                            .chain(aggregate.tally)
                            .chain(aggregate.distinct.iter().flatten().copied()),
                    );
                }
            }
            Self::Order(order) => live.extend(order.keys.iter().map(|key| key.var)),
            Self::Distinct(vars) => live.extend(vars.iter().copied()),
        }
    }
}
