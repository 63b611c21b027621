//! The cost of a whole plan, which tells whether a query is small enough to run on the caller's thread.

use super::physical::{Op, Plan};
use crate::algebra::Expr;

/// Writing a term takes as long as making this many rows.
const WRITING: f64 = 10.0;
/// And so does having a row from another node.
const RECEIVING: f64 = 10.0;

/// The rows that all steps are expected to make until there are `wanted` solutions, of `written` terms each.
/// A call to another endpoint has no bound on its cost.
pub(crate) fn plan_cost(plan: &Plan<'_>, wanted: f64, written: usize) -> f64 {
    let solutions = output_rows(plan);
    // The share of a step's rows that it makes before those after it have enough. It is worked out from the end.
    let mut share = share_of(wanted, solutions);
    let mut cost = WRITING * written as f64 * solutions * share;
    for (at, step) in plan.steps.iter().enumerate().rev() {
        cost += step.estimate * share;
        let subplans = step.op.subplans().iter();
        cost += match &step.op {
            // The rows of these branches are passed on, so they stop when the step does.
            Op::Union(_) | Op::Optional { .. } => {
                subplans.map(|branch| plan_cost(branch, output_rows(branch) * share, 0)).sum()
            }
            Op::Exists { .. } | Op::HashJoin(_) => subplans.map(|branch| plan_cost(branch, f64::INFINITY, 0)).sum(),
            // The ordinary plan is not expected to run.
            Op::Walk(walk) => plan_cost(&walk.plans[0], f64::INFINITY, 0),
            Op::KeyedJoin(join) => plan_cost(&join.plans[0], f64::INFINITY, 0),
            Op::Equate(join) if !matches!(join.key, Expr::Var(_)) => join.terms.rows() as f64 * WRITING,
            // The other nodes do their shares meanwhile, which are like this one's.
            Op::Gather(gather) if gather.is_local => {
                let own: f64 = subplans.map(|branch| plan_cost(branch, f64::INFINITY, 0)).sum();
                own + RECEIVING * step.estimate * share
            }
            // The other nodes send all their matches, however few are wanted.
            Op::Exchange(_) => {
                subplans.map(|branch| plan_cost(branch, f64::INFINITY, 0)).sum::<f64>() + RECEIVING * step.estimate
            }
            Op::Service(_) | Op::Gather(_) => f64::INFINITY,
            _ => 0.0,
        };
        share = match step.op {
            Op::Slice { offset, limit } => {
                let input = plan.steps[..at].last().map_or(1.0, |before| before.estimate);
                share_of(offset as f64 + limit.map_or(input, |limit| limit as f64) * share, input)
            }
            // These need all of their input, or may: how many rows a condition or `DISTINCT` keeps is a guess.
            Op::Group(_) | Op::Order(_) | Op::Fold { .. } | Op::Distinct(_) | Op::Filter(_) | Op::Exists { .. } => 1.0,
            _ => share,
        };
    }
    cost
}

fn output_rows(plan: &Plan<'_>) -> f64 {
    plan.steps.last().map_or(0.0, |last| last.estimate)
}

fn share_of(wanted: f64, rows: f64) -> f64 {
    if wanted < rows { wanted / rows } else { 1.0 }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::physical::{Order, Step, Top};

    const ROWS: f64 = 1_048_576.0;
    const ALL: f64 = f64::INFINITY;

    fn scan_then(steps: Vec<(Op<'static>, f64)>) -> Plan<'static> {
        let step = |(op, estimate)| Step::new(op, estimate, None);
        let scan = (Op::NamedGraph(crate::algebra::VarOrTerm::Term(Default::default())), ROWS);
        Plan { steps: [scan].into_iter().chain(steps).map(step).collect() }
    }

    fn slice(offset: u64) -> (Op<'static>, f64) {
        (Op::Slice { offset, limit: Some(8) }, 8.0)
    }

    #[test]
    fn a_limit_or_an_ask_spares_the_rows_after_its_last() {
        assert_eq!(plan_cost(&scan_then(vec![]), ALL, 0), ROWS);
        assert_eq!(plan_cost(&scan_then(vec![]), 1.0, 0), 1.0);
        assert_eq!(plan_cost(&scan_then(vec![slice(0)]), ALL, 2), 8.0 + 8.0 + 160.0);
        assert_eq!(plan_cost(&scan_then(vec![slice(1000)]), ALL, 0), 1008.0 + 8.0);
        let union = Op::Union(vec![scan_then(vec![])]);
        assert_eq!(plan_cost(&scan_then(vec![(union, ROWS), slice(0)]), ALL, 0), 4.0 * 8.0);
    }

    #[test]
    fn a_limit_spares_nothing_before_a_step_that_may_need_every_row() {
        for op in [Op::Order(Order { keys: &[], top: Top::default() }), Op::Distinct(&[])] {
            assert_eq!(plan_cost(&scan_then(vec![(op, ROWS), slice(0)]), ALL, 0), ROWS + 8.0 + 8.0);
        }
    }
}
