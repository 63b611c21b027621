//! Runs a plan on every core, by morsel-driven parallelism.
//!
//! The plan is cut in three. The calling thread runs the *head*, and cuts its output into [`morsels`]. Worker threads
//! run the parallel `section`: the steps that treat each row by itself, and a grouping after them. The calling thread
//! takes their results in order, merges their partial aggregates, and runs the *tail*.
//!
//! The solutions come in the same order however many cores there are. Some operators reorder the rows of a batch, so
//! the estimates decide how the rows are cut into batches, and no clock does.

pub(crate) mod morsels;
mod section;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::aggregate::HashAggregateExec;
use super::build::PipelineBuilder;
use super::operator::{Parameter, initial_row};
use super::pipeline::Pipeline;
use super::timing::time_for_step;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::plan::{Op, Plan, Step};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::{Flow, into_result};
use morsels::{MorselWorker, map_in_order};
use section::ParallelSection;

/// One thread's copy of the parallel section.
struct SectionWorker<'a> {
    context: &'a Context<'a>,
    pipeline: Pipeline<'a>,
    aggregate: Option<HashAggregateExec<'a>>,
    /// The step after the section, which is the one that `aggregate` runs.
    next_step: Option<&'a Step<'a>>,
    /// Until this worker has been counted. See [`crate::Options::worker_probe`].
    probe: Option<&'a AtomicUsize>,
}

impl<'a> MorselWorker for SectionWorker<'a> {
    type Output = Batch;
    type Leftover = Option<HashAggregateExec<'a>>;

    fn work(&mut self, morsel: usize, batch: Batch, out: Sink<'_>) -> Flow {
        // Morsel 0 is the calling thread's own.
        if morsel > 0
            && let Some(probe) = self.probe.take()
        {
            probe.fetch_add(1, Relaxed);
        }
        let (Some(aggregate), Some(step)) = (&mut self.aggregate, self.next_step) else {
            return self.pipeline.run(batch, out);
        };
        self.pipeline.run(batch, &mut |batch| Ok(time_for_step(self.context, step, || aggregate.add(morsel, &batch))?))
    }

    fn into_leftover(self) -> Self::Leftover {
        self.aggregate
    }
}

/// Passes every solution of `plan` to `sink`, which must want them all.
pub(super) fn run_parallel<'a>(
    plan: &'a Plan<'a>,
    context: &'a Context<'a>,
    parameters: &[Parameter],
    sink: Sink<'_>,
) -> Result<()> {
    run_steps(&plan.steps, PipelineBuilder { context, parameters, run_plan: run_parallel }, sink)
}

fn run_steps<'a>(steps: &'a [Step<'a>], builder: PipelineBuilder<'a, '_>, sink: Sink<'_>) -> Result<()> {
    let PipelineBuilder { context, parameters, .. } = builder;
    // A fold takes its rows on one thread, so the steps before the last one have a parallel section of their own.
    let last_fold = steps.iter().rposition(|step| matches!(step.op, Op::Fold { .. }));
    let (earlier, steps) = steps.split_at(last_fold.unwrap_or(0));
    let run_serially = |end: usize, out: Sink<'_>| {
        let mut pipeline = builder.pipeline(&steps[..end]);
        if earlier.is_empty() {
            return into_result(pipeline.run(initial_row(parameters), out));
        }
        run_steps(earlier, builder, &mut |batch| pipeline.push(batch, out))?;
        pipeline.finish(out)
    };
    let Some(section) = ParallelSection::find(steps) else { return run_serially(steps.len(), sink) };

    let next_step = steps.get(section.steps.end);
    let new_worker = || SectionWorker {
        context,
        next_step,
        pipeline: builder.pipeline(&steps[section.steps.clone()]),
        aggregate: section.group.map(|group| HashAggregateExec::new(context, group, parameters)),
        probe: context.options.worker_probe.as_deref(),
    };
    let head = |out: Sink<'_>| run_serially(section.steps.start, &mut |batch| batch.split(section.batch_rows, out));
    let mut tail = builder.pipeline(&steps[section.steps.end..]);
    let partials = map_in_order(context, &new_worker, head, &mut |batch| tail.push(batch, sink));
    let merged = partials.and_then(|partials| match next_step {
        Some(step) if section.group.is_some() => {
            time_for_step(context, step, || HashAggregateExec::merge(partials.into_iter().flatten().collect()))
        }
        _ => Ok(None),
    });
    match merged {
        // The tail starts with the grouping, whose rows have all gone to the workers' copies of it.
        Ok(Some(merged)) => tail.replace_first(Box::new(merged)),
        Ok(None) => {}
        // Each worker may have had most of the groups. No row has been passed on, and one thread needs less.
        Err(Error::OutOfMemory(_)) if section.group.is_some() => return run_serially(steps.len(), sink),
        Err(error) => return Err(error),
    }
    tail.finish(sink)
}
