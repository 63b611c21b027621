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

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::aggregate::partial::{PartialGrouping, PartialGroupings};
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
struct SectionWorker<'a, 'p> {
    context: &'a Context<'a>,
    pipeline: Pipeline<'a>,
    partials: Option<&'p PartialGroupings<'a>>,
    own_partial: Option<Arc<Mutex<PartialGrouping<'a>>>>,
    /// The step after the section, which is the one that `partials` run.
    next_step: Option<&'a Step<'a>>,
    /// Until this worker has been counted. See [`crate::Options::worker_probe`].
    probe: Option<&'a AtomicUsize>,
}

impl<'a> MorselWorker for SectionWorker<'a, '_> {
    type Output = Batch;
    type Leftover = ();

    fn work(&mut self, morsel: usize, batch: Batch, out: Sink<'_>) -> Flow {
        // Morsel 0 is the calling thread's own.
        if morsel > 0
            && let Some(probe) = self.probe.take()
        {
            probe.fetch_add(1, Relaxed);
        }
        match (self.partials, &self.own_partial, self.next_step) {
            (Some(partials), Some(own), Some(step)) if partials.takes(morsel) => {
                let aggregate = |batch| time_for_step(self.context, step, || partials.add(own, morsel, batch));
                self.pipeline.run(batch, &mut |batch| Ok(aggregate(batch)?))
            }
            _ => self.pipeline.run(batch, out),
        }
    }

    fn into_leftover(self) {}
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
    let partials = section.group.and_then(|group| PartialGroupings::of(context, group));
    let new_worker = || SectionWorker {
        context,
        next_step,
        pipeline: builder.pipeline(&steps[section.steps.clone()]),
        partials: partials.as_ref(),
        own_partial: partials.as_ref().map(PartialGroupings::for_thread),
        probe: context.options.worker_probe.as_deref(),
    };
    let head = |out: Sink<'_>| run_serially(section.steps.start, &mut |batch| batch.split(section.batch_rows, out));
    let mut tail = builder.pipeline(&steps[section.steps.end..]);
    // The tail starts with the grouping, which goes on from the workers' partial ones. They pass on no row until those
    // are closed, and every morsel before that row's is done by then.
    let mut unmerged = partials.as_ref().zip(next_step);
    let mut merge_into = |tail: &mut Pipeline<'a>| -> Result<()> {
        if let Some((partials, step)) = unmerged.take() {
            tail.replace_first(Box::new(time_for_step(context, step, || partials.merge(parameters))?));
        }
        Ok(())
    };
    let outcome = map_in_order(context, &new_worker, head, &mut |batch| {
        merge_into(&mut tail)?;
        tail.push(batch, sink)
    });
    match outcome {
        Ok(_) => merge_into(&mut tail)?,
        // One morsel may have had too many groups. No row has been passed on, and the tail's grouping can spill.
        Err(Error::OutOfMemory(_)) if unmerged.is_some() => {
            drop(partials);
            return run_serially(steps.len(), sink);
        }
        Err(error) => return Err(error),
    }
    drop(partials);
    tail.finish(sink)
}
