//! Runs the middle of a plan on every core: the steps that treat each row by itself, and a grouping after them.
//!
//! The solutions come in the same order however many cores there are. Some operators reorder the rows of a batch, so
//! the estimates decide how the rows are cut, and no clock does.

pub(crate) mod morsels;

use std::ops::Range;

use super::aggregate::HashAggregateExec;
use super::build::PipelineBuilder;
use super::operator::{Parameter, initial_row};
use super::pipeline::Pipeline;
use crate::algebra::GroupBy;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::plan::{HashJoin, Op, Plan, Right, Step};
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::{Flow, into_result};
use morsels::{MorselWorker, map_in_order};

/// The steps before the middle must be expected to give this many rows to share.
const FEWEST_ROWS: f64 = 128.0;
/// And the middle to handle this many.
const LEAST_WORK: f64 = 10_000.0;
/// Its input is cut so that a batch makes about this many, and so that there are this many batches.
const WORK_PER_BATCH: f64 = 50_000.0;
const FEWEST_BATCHES: f64 = 16.0;

fn is_row_by_row(step: &Step<'_>) -> bool {
    match &step.op {
        Op::Union(branches) => branches.iter().flat_map(|branch| &branch.steps).all(is_row_by_row),
        Op::Optional { branch, .. } | Op::Exists { branch, .. } => branch.steps.iter().all(is_row_by_row),
        Op::HashJoin(HashJoin { right, .. }) => matches!(right, Right::Values(_)),
        Op::Service(_) | Op::Gather(_) | Op::Exchange(_) | Op::Empty(_) => false,
        Op::Fold { .. } | Op::Group(_) | Op::Order(_) | Op::Distinct(_) | Op::Slice { .. } => false,
        _ => true,
    }
}

struct Middle<'a> {
    steps: Range<usize>,
    /// The grouping that follows them, if it can be shared too.
    group: Option<&'a GroupBy>,
    batch_rows: usize,
}

fn middle<'a>(steps: &'a [Step<'a>]) -> Option<Middle<'a>> {
    (1..steps.len()).filter(|start| steps[start - 1].estimate >= FEWEST_ROWS).find_map(|start| {
        let end = start + steps[start..].iter().take_while(|step| is_row_by_row(step)).count();
        let group = match steps.get(end).map(|step| &step.op) {
            Some(Op::Group(group)) if HashAggregateExec::can_merge(group) => Some(&**group),
            _ => None,
        };
        // A limit that is met halfway would leave the helpers working for nothing.
        let is_wanted = Plan::wants_all(&steps[end..]);
        let work: f64 = steps[start - 1..end].iter().map(|step| step.estimate).sum();
        let batch_rows = (steps[start - 1].estimate / FEWEST_BATCHES.max(work / WORK_PER_BATCH)).max(4.0) as usize;
        (is_wanted && work >= LEAST_WORK && (end > start || group.is_some())).then_some(Middle {
            steps: start..end,
            group,
            batch_rows,
        })
    })
}

struct Share<'a> {
    pipeline: Pipeline<'a>,
    grouping: Option<HashAggregateExec<'a>>,
}

impl<'a> MorselWorker for Share<'a> {
    type Output = Batch;
    type Leftover = Option<HashAggregateExec<'a>>;

    fn work(&mut self, morsel: usize, batch: Batch, out: Sink<'_>) -> Flow {
        match &mut self.grouping {
            Some(grouping) => self.pipeline.run(batch, &mut |batch| Ok(grouping.add(morsel, &batch)?)),
            None => self.pipeline.run(batch, out),
        }
    }

    fn into_leftover(self) -> Self::Leftover {
        self.grouping
    }
}

/// Passes every solution of `plan` to `sink`, which must want them all.
pub(crate) fn run_parallel<'a>(
    plan: &'a Plan<'a>,
    context: &'a Context<'a>,
    parameters: &[Parameter],
    sink: Sink<'_>,
) -> Result<()> {
    run_steps(&plan.steps, context, parameters, sink)
}

/// A fold takes its rows on one thread, so the steps before the last one have a middle of their own.
fn run_steps<'a>(
    steps: &'a [Step<'a>],
    context: &'a Context<'a>,
    parameters: &[Parameter],
    sink: Sink<'_>,
) -> Result<()> {
    let (before, steps) =
        steps.split_at(steps.iter().rposition(|step| matches!(step.op, Op::Fold { .. })).unwrap_or(0));
    let builder = PipelineBuilder { context, parameters, run_plan: run_parallel };
    let pipeline = |range| builder.pipeline(&steps[range]);
    let run_until = |end, out: Sink<'_>| {
        let mut first = pipeline(0..end);
        match before {
            [] => into_result(first.run(initial_row(parameters), out)),
            _ => run_steps(before, context, parameters, &mut |batch| first.push(batch, out))
                .and_then(|()| first.finish(out)),
        }
    };
    let Some(Middle { steps: middle, group, batch_rows }) = middle(steps) else { return run_until(steps.len(), sink) };
    let new_worker = || Share {
        pipeline: pipeline(middle.clone()),
        grouping: group.map(|group| HashAggregateExec::new(context, group, parameters)),
    };
    let head = |out: Sink<'_>| run_until(middle.start, &mut |batch| batch.cut(batch_rows, out));
    let mut tail = pipeline(middle.end..steps.len());
    let parts = map_in_order(context, &new_worker, head, &mut |batch| tail.push(batch, sink));
    match parts.and_then(|parts| HashAggregateExec::merge(parts.into_iter().flatten().collect())) {
        Ok(merged) => merged.into_iter().for_each(|merged| tail.replace_first(Box::new(merged))),
        // Each helper may have had most of the groups. No row has been passed on, and one thread needs less.
        Err(Error::OutOfMemory(_)) if group.is_some() => {
            return run_until(steps.len(), sink);
        }
        Err(error) => return Err(error),
    }
    tail.finish(sink)
}
