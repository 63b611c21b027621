//! Runs a plan, as a push-based vectorized pipeline.
//!
//! `build` turns each step into an `operator`, and a `pipeline` chains them. One initial row enters the first
//! operator. Each is pushed a [`Batch`] of id columns and pushes batches to the next, so memory stays at a batch per
//! step, and a `LIMIT` that has enough stops everything before it by returning `Halt::Enough`. Only the *pipeline
//! breakers* hold rows: `sort`, `aggregate`, `fold` and the build side of a `hash_join`. Those and `distinct` spill
//! to disk when they outgrow their memory, but for `fold`, which passes its rows on.
//!
//! A row's *weight* is its multiplicity. A join multiplies weights and `COUNT` adds them, so a pattern whose variable
//! is never read is counted and not listed.
//!
//! | Operators | For |
//! |---|---|
//! | [`access`] | Triple patterns and property paths, by index lookups |
//! | `hash_join` | `VALUES`, `MINUS`, subqueries, and any other operand that cannot take the rows so far as its input |
//! | `keyed_join` | A subquery that is computed for the keys of the rows so far |
//! | `subplan` | `UNION`, `OPTIONAL` and `EXISTS` |
//! | `expression` | `FILTER` and `BIND` |
//! | `aggregate`, `sort`, `distinct`, `slice` | The solution modifiers |
//! | `fold` | Merging equal rows early |
//! | `service` | Other SPARQL endpoints |
//! | `distributed` | Other nodes of the cluster |
//!
//! Where all solutions are wanted, [`parallel`] shares the steps among the cores, and `partitioned` a large hash table.
//! While adaptation is on, `timing`
//! measures each step.

pub(crate) mod access;
mod aggregate;
mod build;
mod distinct;
pub(crate) mod distributed;
mod expression;
mod fold;
mod hash_join;
mod keyed_join;
pub(crate) mod operator;
pub(crate) mod parallel;
mod partitioned;
mod pipeline;
mod service;
mod slice;
mod sort;
mod subplan;
mod timing;

use std::sync::atomic::Ordering::Relaxed;

use crate::context::Context;
use crate::error::Result;
use crate::plan::Plan;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::into_result;
use build::PipelineBuilder;
use operator::initial_row;
use parallel::run_parallel;
use timing::include_subplans;

/// Passes every solution of `plan` to `sink`, which must want them all. A large plan runs on every core.
pub(crate) fn run_all<'a>(plan: &'a Plan<'a>, context: &'a Context<'a>, sink: Sink<'_>) -> Result<()> {
    context.is_running.store(true, Relaxed);
    let outcome = run_parallel(plan, context, &[], sink);
    finish_timing(plan, context);
    outcome
}

/// Passes the solutions of `plan` to `sink` until that has enough.
pub(crate) fn run<'a>(plan: &'a Plan<'a>, context: &'a Context<'a>, sink: Sink<'_>) -> Result<()> {
    run_from(plan, context, initial_row(&[]), sink)
}

/// As [`run`], for a plan that starts from some rows.
pub(crate) fn run_from<'a>(plan: &'a Plan<'a>, context: &'a Context<'a>, rows: Batch, sink: Sink<'_>) -> Result<()> {
    context.is_running.store(true, Relaxed);
    let builder = PipelineBuilder { context, parameters: &[], run_plan: run_parallel };
    let outcome = into_result(builder.pipeline(&plan.steps).run(rows, sink));
    finish_timing(plan, context);
    outcome
}

fn finish_timing(plan: &Plan<'_>, context: &Context<'_>) {
    if context.is_timed {
        include_subplans(plan);
    }
}
