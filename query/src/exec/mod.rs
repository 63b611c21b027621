//! Runs a plan.
//!
//! Each step becomes an [`Operator`] that is handed a [`Batch`] and hands batches on. An operator that multiplies rows
//! passes each full batch down before it makes the next, so memory stays at a batch per step, and a `LIMIT` that has
//! enough stops everything above it by returning [`Halt::Enough`].
//! Where all solutions are wanted, `parallel` shares the steps among the cores.

mod aggregate;
mod batch;
mod branch;
mod crew;
mod exchange;
mod expand;
mod expression;
mod fold;
mod group;
mod hash_join;
mod id_marks;
mod lookup;
mod matcher;
mod order;
mod parallel;
mod path;
mod pile;
mod quads;
mod row_set;
mod scan;
mod seed;
mod sequence;
mod service;
mod sort;

use std::sync::atomic::Ordering::Relaxed;

pub(crate) use batch::{BATCH_ROWS, Batch};
pub(crate) use crew::{Worker, in_order};
pub(crate) use exchange::ForeignQuads;
pub(crate) use matcher::{Graphs, Matcher, subjects_in};
pub(crate) use parallel::run_all;
pub(crate) use row_set::RowSet;
use tropism_storage::TermId;

use crate::algebra::Var;
use crate::context::Context;
use crate::plan::{Op, Plan, Step};
use crate::{Error, Result};

/// Why an operator wants no more rows.
pub(crate) enum Halt {
    Enough,
    Failed(Box<Error>),
}

pub(crate) type Flow = Result<(), Halt>;
pub(crate) type Sink<'s> = &'s mut dyn FnMut(Batch) -> Flow;

impl<E: Into<Error>> From<E> for Halt {
    #[cold]
    fn from(error: E) -> Self {
        Self::Failed(Box::new(error.into()))
    }
}

/// The failure in a flow, if there is one. Having enough is none.
pub(crate) fn settled(flow: Flow) -> Result<()> {
    match flow {
        Err(Halt::Failed(error)) => Err(*error),
        Ok(()) | Err(Halt::Enough) => Ok(()),
    }
}

trait Operator {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow;

    /// Called after the last batch, for an operator that holds rows back.
    fn finish(&mut self, _out: Sink<'_>) -> Flow {
        Ok(())
    }
}

/// The variables that stand for constants throughout one run of a plan.
type Seeds<'s> = &'s [(Var, TermId)];

/// Passes every solution of `plan` to `sink`, unless it has enough first.
pub(crate) fn run<'a>(plan: &'a Plan<'a>, context: &'a Context<'a>, seeds: Seeds<'_>, sink: Sink<'_>) -> Result<()> {
    settled(Pipeline::new(&plan.steps, context, seeds).run(seed_row(seeds), sink))
}

fn seed_row(seeds: Seeds<'_>) -> Batch {
    let mut row = Batch::with_len(1);
    seeds.iter().for_each(|(var, term)| row.set(*var, vec![*term]));
    row
}

/// As [`run`], for a plan that starts from some rows.
pub(crate) fn run_from<'a>(plan: &'a Plan<'a>, context: &'a Context<'a>, rows: Batch, sink: Sink<'_>) -> Result<()> {
    settled(Pipeline::new(&plan.steps, context, &[]).run(rows, sink))
}

struct Pipeline<'a> {
    context: &'a Context<'a>,
    stages: Vec<(Box<dyn Operator + 'a>, &'a Step<'a>)>,
}

impl<'a> Pipeline<'a> {
    fn new(steps: &'a [Step<'a>], context: &'a Context<'a>, seeds: Seeds<'_>) -> Self {
        Self { context, stages: steps.iter().map(|step| (operator(step, context, seeds), step)).collect() }
    }

    /// Takes one batch through to the end. It returns [`Halt::Enough`] only if `sink` did.
    fn run(&mut self, batch: Batch, sink: Sink<'_>) -> Flow {
        let mut satisfied = false;
        let mut sink = |batch| sink(batch).inspect_err(|_| satisfied = true);
        settled(self.push(batch, &mut sink))?;
        self.finish(&mut sink)?;
        if satisfied { Err(Halt::Enough) } else { Ok(()) }
    }

    fn push(&mut self, batch: Batch, sink: Sink<'_>) -> Flow {
        push(self.context, &mut self.stages, batch, sink)
    }

    fn finish(&mut self, sink: Sink<'_>) -> Result<()> {
        let mut stages = &mut self.stages[..];
        while let Some(((operator, step), rest)) = stages.split_first_mut() {
            settled(operator.finish(&mut |batch| pass(self.context, step, rest, batch, sink)))?;
            stages = rest;
        }
        Ok(())
    }
}

type Stages<'s, 'a> = &'s mut [(Box<dyn Operator + 'a>, &'a Step<'a>)];

fn push(context: &Context<'_>, stages: Stages<'_, '_>, batch: Batch, sink: Sink<'_>) -> Flow {
    match stages.split_first_mut() {
        Some(((operator, step), rest)) => operator.push(batch, &mut |batch| pass(context, step, rest, batch, sink)),
        None => sink(batch),
    }
}

/// Every batch that any operator makes comes through here, even an empty one, so this is where a query is stopped.
fn pass(context: &Context<'_>, from: &Step<'_>, rest: Stages<'_, '_>, batch: Batch, sink: Sink<'_>) -> Flow {
    context.check()?;
    from.rows.fetch_add(batch.len() as u64, Relaxed);
    if batch.len() == 0 { Ok(()) } else { push(context, rest, batch, sink) }
}

fn operator<'a>(step: &'a Step<'a>, context: &'a Context<'a>, seeds: Seeds<'_>) -> Box<dyn Operator + 'a> {
    let live = &step.live;
    let pipeline = |plan: &'a Plan<'a>| Pipeline::new(&plan.steps, context, seeds);
    match &step.op {
        Op::Empty(_) => Box::new(sequence::Slice { offset: 0, limit: Some(0), live }),
        Op::Seed { var, sets } => Box::new(seed::Seed::new(*var, sets, live)),
        Op::Member { var, sets } => Box::new(seed::Member { var: *var, sets, live }),
        Op::Expand { var, probes, sets } => Box::new(expand::Expand::new(*var, probes, sets, live)),
        Op::Check { probe, value } => {
            Box::new(expand::Check { lookup: lookup::Lookup::new(probe), value: *value, live })
        }
        Op::Count(probe) => Box::new(expand::Count { lookup: lookup::Lookup::new(probe), live }),
        Op::Scan { read, whole, weighted } => Box::new(scan::Scan::new(read, *whole, *weighted, live)),
        Op::Cells { read, var } => Box::new(scan::Cells::new(read, *var, live)),
        Op::Match { pattern, lonely_ends, lonely_predicate } => {
            Box::new(quads::Match::new(context, pattern, *lonely_ends, *lonely_predicate, live))
        }
        Op::NamedGraph(graph) => Box::new(quads::NamedGraph { context, graph: *graph, live }),
        Op::Path { pattern, given } => Box::new(path::Walk::new(context, pattern, *given, live)),
        Op::Filter(expression) => Box::new(expression::Filter::new(context, expression, live)),
        Op::Bind { var, expression } => Box::new(expression::Bind::new(context, *var, expression, live)),
        Op::Copy { from, to } => Box::new(expression::Copy { from: *from, to: *to, live }),
        Op::Union(branches) => Box::new(branch::Union(branches.iter().map(pipeline).collect())),
        Op::Optional { branch, tag } => Box::new(branch::Optional { branch: pipeline(branch), tag: *tag, live }),
        Op::Exists { branch, tag, flag, correlated } => {
            let tag = *tag;
            let flag = *flag;
            let correlated = *correlated;
            Box::new(branch::Exists { branch: pipeline(branch), tag, flag, correlated, answer: None, live })
        }
        Op::HashJoin(join) => Box::new(hash_join::Join::new(context, join, live)),
        Op::Service(service) => Box::new(service::Call { context, service, live }),
        Op::Gather(plan) => Box::new(exchange::Gather { context, plan, local: plan.local.as_ref().map(pipeline) }),
        Op::Exchange(plan) => Box::new(exchange::Exchange::new(context, plan, plan.local.as_ref().map(pipeline), live)),
        Op::Owned { var, shards } => Box::new(seed::Owned { var: *var, shards: *shards, live }),
        Op::Fold { as_set } => Box::new(fold::Fold::new(context, *as_set, live)),
        Op::Group(group) => Box::new(group::Grouping::new(context, group, seeds)),
        Op::Order(order) => Box::new(order::Sort::new(context, order, live)),
        Op::Distinct(vars) => Box::new(sequence::Distinct::new(context, vars, live)),
        Op::Slice { offset, limit } => Box::new(sequence::Slice { offset: *offset, limit: *limit, live }),
    }
}
