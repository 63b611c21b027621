//! Where to merge equal rows on the way to a grouping or a `DISTINCT`.
//!
//! Once a variable has had its last use, the rows that differed only in it are equal. Merged into one row with a
//! weight, they go through the later steps once. A count over a chain then takes the sum of its hops, not their product.

use super::{HashJoin, Op, Plan, Right, Step};
use crate::algebra::{Var, VarOrTerm, VarSet};

/// A fold must be expected to leave at most this share of the rows.
pub(super) const MOST_KEPT: f64 = 0.5;
/// Each fold of a pipeline takes room on the stack.
const MOST_FOLDS: usize = 100;
/// How many steps are asked about a variable's number of terms.
const LOOK_AHEAD: usize = 32;

impl Plan<'_> {
    /// Needs the live variables. A fold holds rows back, so it comes before a `DISTINCT` only if `is_all_wanted`.
    pub(super) fn add_folds(&mut self, is_all_wanted: bool) {
        for step in &mut self.steps {
            match &mut step.op {
                Op::Union(branches) => branches.iter_mut().for_each(|branch| branch.add_folds(false)),
                Op::HashJoin(HashJoin { right: Right::Plan(right), .. }) => right.add_folds(true),
                Op::Gather(gather) => gather.local.iter_mut().for_each(|local| local.add_folds(false)),
                _ => {}
            }
        }
        let Some((mut end, ignores_repeats)) = self.consumer(is_all_wanted) else { return };
        // The live variables that are bound, each with the most terms that it is expected to have.
        let mut sizes = Vec::<(Var, f64)>::new();
        let mut has_repeats = false;
        let mut at = 0;
        let last = end + MOST_FOLDS;
        while at + 1 < end && end < last {
            let step = &self.steps[at];
            let later = &self.steps[at + 1..end];
            let Some(bound) = step.op.binds() else { return };
            let is_new = |var: &Var| sizes.iter().all(|(known, _)| known != var);
            let new = Vec::from_iter(bound.iter().filter(is_new));
            sizes.extend(new.into_iter().map(|var| (var, step.estimate.min(most_terms(var, &self.steps[at..end])))));
            has_repeats |= sizes.extract_if(.., |(var, _)| !step.live.contains(*var)).count() > 0;
            let rows = step.estimate;
            let room = sizes.iter().map(|(_, size)| size.max(1.0)).product::<f64>();
            // What is left of rows that are drawn at random from `room` different ones.
            let kept = -(-rows / room).exp_m1() * room / rows;
            if has_repeats && kept <= MOST_KEPT && later.iter().any(|step| step.op.looks_up()) {
                let as_set = ignores_repeats && later.iter().all(|step| step.op.ignores_repeats());
                let fold = Step { live: step.live.clone(), ..Step::new(Op::Fold { as_set }, rows, step.planned_for) };
                self.steps.insert(at + 1, fold);
                at += 1;
                end += 1;
                has_repeats = false;
                self.steps[at..end].iter_mut().for_each(|step| step.estimate *= kept);
            }
            at += 1;
        }
    }

    /// Whether a fold can follow its steps.
    pub(super) fn can_fold(&self) -> bool {
        self.steps.iter().all(|step| step.op.binds().is_some())
    }

    /// The first step that treats its rows as a whole or ends them, if their order is nothing to it, and whether their repeats are.
    fn consumer(&self, is_all_wanted: bool) -> Option<(usize, bool)> {
        let is_whole = |step: &Step<'_>| {
            matches!(step.op, Op::Group(_) | Op::Distinct(_) | Op::Order(_) | Op::Slice { .. } | Op::Empty(_))
        };
        let at = self.steps.iter().position(is_whole)?;
        match &self.steps[at].op {
            Op::Group(group) if group.ignores_order() => Some((at, group.ignores_repeats())),
            Op::Distinct(_) if is_all_wanted && Self::wants_all(&self.steps[at..]) => Some((at, true)),
            _ => None,
        }
    }

    /// Whether none of these steps can end the ones before them early.
    pub(crate) fn wants_all(steps: &[Step<'_>]) -> bool {
        let wants = |step: &Step<'_>| match step.op {
            Op::Group(_) | Op::Order(_) => Some(true),
            Op::Slice { .. } | Op::Empty(_) => Some(false),
            _ => None,
        };
        steps.iter().find_map(wants).unwrap_or(true)
    }
}

/// How many terms `var` can have, by the tables and sets that `steps` read it from or look it up in.
fn most_terms(var: Var, steps: &[Step<'_>]) -> f64 {
    let limit = |step: &Step<'_>| match &step.op {
        Op::Expand { var: own, probes, sets } if *own == var => {
            let values = probes.iter().map(|probe| probe.table.distinct(probe.source.side.other()));
            values.chain(sets.iter().map(|set| set.set.len())).min()
        }
        Op::Scan { read, .. } if read.key == VarOrTerm::Var(var) => Some(read.keys),
        Op::Scan { read, .. } if read.centre == var => Some(read.most_centres),
        _ => None,
    };
    steps.iter().take(LOOK_AHEAD).filter_map(limit).min().map_or(f64::INFINITY, |terms| terms as f64)
}

impl Op<'_> {
    /// The variables that it may bind, unless that takes a look into its branches.
    fn binds(&self) -> Option<VarSet> {
        Some(match self {
            Self::Member { .. } | Self::Check { .. } | Self::Count(_) | Self::Filter(_) | Self::Owned { .. } => {
                VarSet::default()
            }
            Self::Seed { var, .. }
            | Self::Expand { var, .. }
            | Self::Cells { var, .. }
            | Self::Bind { var, .. }
            | Self::Copy { to: var, .. } => VarSet::from_iter([*var]),
            Self::Scan { read, .. } => read.key.var().into_iter().chain([read.centre]).collect(),
            Self::Match { pattern, .. } => pattern.vars().collect(),
            Self::NamedGraph(graph) => graph.var().into_iter().collect(),
            Self::Path { pattern, .. } => pattern.ends.into_iter().filter_map(VarOrTerm::var).collect(),
            Self::HashJoin(join) => join.vars.clone(),
            Self::Exchange(exchange) => exchange.wanted.iter().copied().collect(),
            _ => return None,
        })
    }

    /// Whether a row costs it more than it costs a fold.
    fn looks_up(&self) -> bool {
        !matches!(self, Self::Member { .. } | Self::Owned { .. } | Self::Copy { .. })
    }

    /// Whether it is sure to make the same of each of some equal rows.
    fn ignores_repeats(&self) -> bool {
        let in_all = |plan: &Plan<'_>| plan.steps.iter().all(|step| step.op.ignores_repeats());
        match self {
            Self::Filter(expression) | Self::Bind { expression, .. } => !expression.volatile,
            Self::Optional { branch, .. } | Self::Exists { branch, .. } => in_all(branch),
            Self::Union(branches) => branches.iter().all(in_all),
            _ => self.binds().is_some(),
        }
    }
}
