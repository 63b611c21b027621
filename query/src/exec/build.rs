//! Chooses the operator for each step of a plan.

use super::access::bitmap::{BitmapFilterExec, BitmapScanExec, ShardFilterExec};
use super::access::equate::EquateExec;
use super::access::expand::{CheckExec, CountExec, ExpandExec};
use super::access::lookup::Lookup;
use super::access::path::PathExec;
use super::access::quads::{NamedGraphExec, QuadMatchExec};
use super::access::scan::{DerivedCellsExec, DerivedScanExec};
use super::access::stored::StoredExec;
use super::access::walk::WalkExec;
use super::aggregate::HashAggregateExec;
use super::distinct::DistinctExec;
use super::distributed::exchange::ExchangeExec;
use super::distributed::gather::GatherExec;
use super::distributed::small_exchange::{Prefetched, SmallExchangeExec};
use super::expression::{BindExec, CopyExec, FilterExec};
use super::fold::FoldExec;
use super::hash_join::HashJoinExec;
use super::keyed_join::{KeyedJoinExec, KeysExec};
use super::operator::{Operator, Parameter, RunPlan};
use super::pipeline::{Pipeline, PipelineStage};
use super::service::ServiceExec;
use super::slice::SliceExec;
use super::sort::SortExec;
use super::subplan::{ExistsExec, OptionalExec, UnionExec};
use crate::context::Context;
use crate::plan::{Op, Plan, Step};
use crate::rows::batch::Batch;

/// Makes pipelines for one run of a plan.
#[derive(Clone, Copy)]
pub(crate) struct PipelineBuilder<'a, 'p> {
    pub context: &'a Context<'a>,
    pub parameters: &'p [Parameter],
    /// Runs the build side of a hash join.
    pub run_plan: RunPlan,
}

impl<'a> PipelineBuilder<'a, '_> {
    pub(crate) fn pipeline(self, steps: &'a [Step<'a>]) -> Pipeline<'a> {
        let context = self.context;
        let prefetched =
            context.options.peers.as_ref().filter(|peers| peers.is_direct()).map(|_| Prefetched::default());
        let stage = |(at, step): (usize, &'a Step<'a>)| {
            let operator: Box<dyn Operator + 'a> = match (&step.op, prefetched.clone()) {
                // The exchanges of a small query share their round trips, so each sees those after it.
                (Op::Exchange(plan), Some(prefetched)) => {
                    let local = plan.local.as_ref().map(|local| self.pipeline(&local.steps));
                    let steps = &steps[at..];
                    Box::new(SmallExchangeExec { context, plan, steps, local, prefetched, waiting: Batch::default() })
                }
                _ => self.operator(step),
            };
            PipelineStage { operator, step }
        };
        Pipeline::new(context, steps.iter().enumerate().map(stage).collect())
    }

    fn operator(self, step: &'a Step<'a>) -> Box<dyn Operator + 'a> {
        let context = self.context;
        let live = &step.live;
        let pipeline = |plan: &'a Plan<'a>| self.pipeline(&plan.steps);
        match &step.op {
            // No rows at all are a slice of none.
            Op::Empty(_) => Box::new(SliceExec { offset: 0, limit: Some(0), live }),
            Op::Stored(part) => Box::new(StoredExec { rows: &part.rows, live }),
            Op::Seed { var, sets } => Box::new(BitmapScanExec::new(*var, sets, live)),
            Op::Member { var, sets } => Box::new(BitmapFilterExec { var: *var, sets, live }),
            Op::Expand { var, probes, sets } => Box::new(ExpandExec::new(*var, probes, sets, live)),
            Op::Check { probe, value } => Box::new(CheckExec { lookup: Lookup::new(probe), value: *value, live }),
            Op::Count(probe) => Box::new(CountExec { lookup: Lookup::new(probe), live }),
            Op::Scan { read, whole, weighted } => Box::new(DerivedScanExec::new(read, *whole, *weighted, live)),
            Op::Cells { read, var } => Box::new(DerivedCellsExec::new(read, *var, live)),
            Op::Match { pattern, unread_ends, unread_predicate } => {
                Box::new(QuadMatchExec::new(context, pattern, *unread_ends, *unread_predicate, live))
            }
            Op::NamedGraph(graph) => Box::new(NamedGraphExec { context, graph: *graph, live }),
            Op::Path { pattern, given, closure } => {
                Box::new(PathExec::new(context, pattern, *given, closure.as_ref(), live))
            }
            Op::Walk(plan) => {
                let per_term = pipeline(&plan.plans[0]);
                Box::new(WalkExec { context, plan, per_term, run_plan: self.run_plan, live })
            }
            Op::Filter(expression) => Box::new(FilterExec::new(context, expression, live)),
            Op::Bind { var, expression, is_summed } => {
                Box::new(BindExec::new(context, *var, expression, *is_summed, live))
            }
            Op::Copy { from, to } => Box::new(CopyExec { from: *from, to: *to, live }),
            Op::Union(branches) => Box::new(UnionExec { branches: branches.iter().map(pipeline).collect() }),
            Op::Optional { branch, tag } => Box::new(OptionalExec { branch: pipeline(branch), tag: *tag, live }),
            &Op::Exists { ref branch, tag, flag, ref correlated } => {
                Box::new(ExistsExec::new(pipeline(branch), tag, flag, correlated.as_deref(), live))
            }
            Op::HashJoin(join) => Box::new(HashJoinExec::new(context, join, self.run_plan, live)),
            Op::KeyedJoin(plan) => {
                let [keyed, whole] = &plan.plans;
                let unparameterized = PipelineBuilder { context, parameters: &[], run_plan: self.run_plan };
                let new_subquery = Box::new(move || unparameterized.pipeline(&keyed.steps));
                Box::new(KeyedJoinExec { context, plan, new_subquery, hash_join: pipeline(whole), live })
            }
            Op::Keys(vars) => Box::new(KeysExec { vars }),
            Op::Equate(plan) => Box::new(EquateExec::new(context, plan, live)),
            Op::Service(service) => Box::new(ServiceExec { context, service, live }),
            Op::Gather(plan) => Box::new(GatherExec { context, plan, local: plan.local.as_ref().map(pipeline) }),
            Op::Exchange(plan) => Box::new(ExchangeExec::new(context, plan, plan.local.as_ref().map(pipeline), live)),
            Op::Owned { var, shards } => Box::new(ShardFilterExec { var: *var, shards: *shards, live }),
            Op::Fold { as_set } => Box::new(FoldExec::new(context, *as_set, live)),
            Op::Group(group) => Box::new(HashAggregateExec::new(context, group, self.parameters)),
            Op::Order(order) => Box::new(SortExec::new(context, order, live)),
            Op::Distinct(vars) => Box::new(DistinctExec::new(context, vars, live)),
            Op::Slice { offset, limit } => Box::new(SliceExec { offset: *offset, limit: *limit, live }),
        }
    }
}
