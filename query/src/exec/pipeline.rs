//! A chain of operators, each of which pushes its batches straight into the next.

use std::sync::atomic::Ordering::Relaxed;

use super::operator::Operator;
use super::timing::time_until_sink;
use crate::context::Context;
use crate::error::Result;
use crate::plan::Step;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::{Flow, Halt, into_result};

pub(crate) struct Pipeline<'a> {
    context: &'a Context<'a>,
    stages: Vec<PipelineStage<'a>>,
}

/// An operator, and the step of the plan that it runs and keeps the counts of.
pub(crate) struct PipelineStage<'a> {
    pub operator: Box<dyn Operator + 'a>,
    pub step: &'a Step<'a>,
}

impl<'a> Pipeline<'a> {
    pub(crate) fn new(context: &'a Context<'a>, stages: Vec<PipelineStage<'a>>) -> Self {
        Self { context, stages }
    }

    /// Puts an operator that has had its input already in the place of the first.
    pub(crate) fn replace_first(&mut self, operator: Box<dyn Operator + 'a>) {
        if let Some(first) = self.stages.first_mut() {
            first.operator = operator;
        }
    }

    /// Takes one batch through to the end. It returns [`Halt::Enough`] only if `sink` did.
    pub(crate) fn run(&mut self, batch: Batch, sink: Sink<'_>) -> Flow {
        // A `LIMIT` in this pipeline has enough too, but that must not stop the pipeline around this one.
        let mut is_sink_satisfied = false;
        let mut sink = |batch| sink(batch).inspect_err(|_| is_sink_satisfied = true);
        into_result(self.push(batch, &mut sink))?;
        self.finish(&mut sink)?;
        if is_sink_satisfied { Err(Halt::Enough) } else { Ok(()) }
    }

    pub(crate) fn push(&mut self, batch: Batch, sink: Sink<'_>) -> Flow {
        push_through(self.context, &mut self.stages, batch, sink)
    }

    /// Has each operator pass on what it has held back, from the first to the last.
    pub(crate) fn finish(&mut self, sink: Sink<'_>) -> Result<()> {
        let mut stages = &mut self.stages[..];
        while let Some((PipelineStage { operator, step }, later)) = stages.split_first_mut() {
            let out = &mut |batch| pass_on(self.context, step, later, batch, sink);
            let flow = if self.context.is_timed {
                time_until_sink(step, out, |out| operator.finish(out))
            } else {
                operator.finish(out)
            };
            into_result(flow)?;
            stages = later;
        }
        Ok(())
    }
}

fn push_through(context: &Context<'_>, stages: &mut [PipelineStage<'_>], batch: Batch, sink: Sink<'_>) -> Flow {
    let Some((PipelineStage { operator, step }, later)) = stages.split_first_mut() else { return sink(batch) };
    let out = &mut |batch| pass_on(context, step, later, batch, sink);
    if context.is_timed {
        time_until_sink(step, out, |out| operator.push(batch, out))
    } else {
        operator.push(batch, out)
    }
}

/// Every batch that any operator makes comes through here, even an empty one, so this is where a query is stopped.
fn pass_on(
    context: &Context<'_>,
    from: &Step<'_>,
    later: &mut [PipelineStage<'_>],
    batch: Batch,
    sink: Sink<'_>,
) -> Flow {
    context.check()?;
    from.rows.fetch_add(batch.len() as u64, Relaxed);
    if batch.len() == 0 { Ok(()) } else { push_through(context, later, batch, sink) }
}
