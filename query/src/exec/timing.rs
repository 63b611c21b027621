//! The time that each step of a plan takes, from which adaptation learns where a query's time goes.
//!
//! An operator calls the steps after it from within its own `push`, so its own time is that of the call, less what it
//! spends in its sink. The clock is read for each batch and never for a row, and only if [`Context::is_timed`].

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::context::Context;
use crate::plan::{Plan, Step};
use crate::rows::batch::Sink;
use crate::rows::flow::Flow;

/// Adds the time of `work` to the step's, without the time that `out` takes.
// Out of line, so that the frames of a pipeline that is not timed stay small.
#[inline(never)]
pub(super) fn time_until_sink(step: &Step<'_>, out: Sink<'_>, work: impl FnOnce(Sink<'_>) -> Flow) -> Flow {
    let started = Instant::now();
    let mut in_sink = Duration::ZERO;
    let flow = work(&mut |batch| {
        let passed = Instant::now();
        let flow = out(batch);
        in_sink += passed.elapsed();
        flow
    });
    step.nanos.fetch_add(started.elapsed().saturating_sub(in_sink).as_nanos() as u64, Relaxed);
    flow
}

/// Adds the time of `work`, which passes no rows on, to the step's.
pub(super) fn time_for_step<T>(context: &Context<'_>, step: &Step<'_>, work: impl FnOnce() -> T) -> T {
    if !context.is_timed {
        return work();
    }
    let started = Instant::now();
    let outcome = work();
    step.nanos.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
    outcome
}

/// After a run, makes each step's time at least that of its own plans, and returns the time of all steps.
///
/// A hash join's clock shows only how long it waited for a build side, which may have run on many threads.
pub(super) fn include_subplans(plan: &Plan<'_>) -> u64 {
    let mut total = 0;
    for step in &plan.steps {
        let within = step.op.subplans().iter().map(include_subplans).sum();
        total += step.nanos.fetch_max(within, Relaxed).max(within);
    }
    total
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::algebra::{LogicalNode, Variables};
    use crate::exec;
    use crate::plan::Planner;
    use crate::query::Lowered;
    use crate::testing::{TestStore, first_vars, parsed};

    /// Has an `OPTIONAL`, a hash join, and a build side that is large enough for worker threads.
    const QUERY: &str = "SELECT * { ?a :p ?b OPTIONAL { ?b :q ?c }
        { SELECT ?b (COUNT(*) AS ?n) { ?a :p ?b ; :q ?c FILTER(?c != ?b) } GROUP BY ?b } }";

    fn store() -> TestStore {
        let mut store = TestStore::new();
        store.insert(&String::from_iter((0..6000).map(|n| format!(":s{n} :p :s{} ; :q {n} . ", n / 2))));
        store
    }

    fn plan_of<'a>(context: &'a Context<'a>, node: &'a LogicalNode, variables: Variables) -> Plan<'a> {
        let wanted = first_vars(variables.len());
        let mut planner = Planner::new(context, variables);
        planner.is_all_wanted = true;
        planner.plan(node, wanted, false).unwrap()
    }

    fn total(plan: &Plan<'_>) -> u64 {
        plan.steps.iter().map(|step| step.nanos.load(Relaxed)).sum()
    }

    /// The steps of a plan and of all plans within it.
    fn all_steps<'p, 'a>(plan: &'p Plan<'a>) -> Vec<&'p Step<'a>> {
        plan.steps.iter().chain(plan.steps.iter().flat_map(|step| step.op.subplans()).flat_map(all_steps)).collect()
    }

    fn on_cores(cores: usize, test: impl FnOnce() + Send) {
        rayon::ThreadPoolBuilder::new().num_threads(cores).build().unwrap().install(test);
    }

    #[test]
    fn no_step_is_timed_while_adaptation_is_off() {
        let store = store();
        let context = store.context();
        let Lowered { node, variables, .. } = parsed(QUERY).lower(&context).unwrap();
        let plan = plan_of(&context, &node, variables);
        exec::run_all(&plan, &context, &mut |_| Ok(())).unwrap();
        assert!(all_steps(&plan).iter().all(|step| step.rows.load(Relaxed) > 0 && step.nanos.load(Relaxed) == 0));
    }

    #[test]
    fn a_step_is_not_charged_for_what_comes_after_it() {
        on_cores(1, || {
            let store = store();
            let mut context = store.context();
            context.is_timed = true;
            let Lowered { node, variables, .. } = parsed(QUERY).lower(&context).unwrap();
            let plan = plan_of(&context, &node, variables);
            let started = Instant::now();
            let mut in_sink = Duration::ZERO;
            let outcome = exec::run_all(&plan, &context, &mut |_| {
                let passed = Instant::now();
                std::thread::sleep(Duration::from_millis(2));
                in_sink += passed.elapsed();
                Ok(())
            });
            outcome.unwrap();
            // On one thread the steps and the sink take turns, so this holds however slow the machine is.
            assert!(!in_sink.is_zero() && total(&plan) > 0);
            assert!(Duration::from_nanos(total(&plan)) + in_sink <= started.elapsed());
        });
    }

    #[test]
    fn a_step_includes_its_subplans_on_whichever_threads_they_ran() {
        on_cores(3, || {
            let workers = Arc::default();
            let mut store = store();
            store.options.worker_probe = Some(Arc::clone(&workers));
            let mut context = store.context();
            context.is_timed = true;
            let Lowered { node, variables, .. } = parsed(QUERY).lower(&context).unwrap();
            let plan = plan_of(&context, &node, variables);
            exec::run_all(&plan, &context, &mut |_| Ok(())).unwrap();
            assert!(workers.load(Relaxed) > 0);
            assert!(all_steps(&plan).len() > plan.steps.len());
            for step in all_steps(&plan) {
                let nanos = step.nanos.load(Relaxed);
                assert!(nanos > 0 && nanos >= step.op.subplans().iter().map(total).sum());
            }
        });
    }
}
