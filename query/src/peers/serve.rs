//! Runs another node's task.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use oxsdatatypes::DateTime;
use tropism_storage::{Packet, Shards, Side, Snapshot, TermId};

use super::task::{Task, check_vars, malformed};
use super::{Fragment, Page, QuadsTask, StarTask, Work};
use crate::algebra::{QuadPattern, Var, Variables};
use crate::context::{Context, Scope};
use crate::exec::{self, BATCH_ROWS, Batch, Graphs, Halt, Matcher, settled};
use crate::plan::{Planner, Top};
use crate::syntax::Stack;
use crate::{Options, Query, Report, Result};

pub(super) type Out<'a> = &'a mut dyn FnMut(Vec<u8>) -> Result<()>;

/// Runs what [`super::Peers::start`] was given, and writes the packets of its answer.
pub fn serve_task(task: &[u8], snapshot: &Snapshot, options: &Options, out: Out<'_>) -> Result<Report> {
    let Task { shards, graphs, work } = Task::from_packet(task)?;
    let started = Instant::now();
    if !(shards - snapshot.held()).is_empty() {
        return Err(tropism_storage::Error::unavailable("a node was asked for a shard that it does not hold").into());
    }
    let counter = match work {
        Work::Star(_) | Work::Quads(_) => metrics::counter!("tropism_exchange_bytes_total"),
        Work::Fragment(_) => metrics::counter!("tropism_gathered_bytes_total"),
        Work::Rows(_) => metrics::counter!("tropism_replica_bytes_total"),
    };
    let out = &mut |packet: Vec<u8>| {
        counter.increment(packet.len() as u64);
        out(packet)
    };
    let graphs = graphs.map(Scope::from);
    let context = |base| Context::over(snapshot, options, graphs.clone(), base);
    let outcome = match work {
        Work::Star(task) => Stack::for_patterns(task.quads.len()).run(|| star(task, shards, &context(None), out)),
        Work::Quads(task) => quads(task, shards, &context(None), out).map(|()| Report::default()),
        Work::Rows(task) => task.serve(snapshot, shards, out).map(|()| Report::default()),
        Work::Fragment(task) => {
            let query = Query::parse_within(&task.text, task.base.as_deref(), &options.limits)?;
            let extended = options.with_replicas(snapshot);
            let context = Context::over(extended.as_ref().unwrap_or(snapshot), options, graphs, query.base());
            query.stack().run(|| fragment(&task, &query, shards, context, out))
        }
    };
    options.blames_derived(&outcome);
    outcome.map(|report| Report { elapsed: started.elapsed(), ..report })
}

fn send(batch: &Batch, wanted: &[Var], context: &Context<'_>, out: Out<'_>) -> Result<()> {
    let mut page = Page::of(batch, wanted, context)?;
    page.exchanged = context.exchanged.swap(0, Relaxed);
    page.waited = context.waited.load(Relaxed);
    out(page.to_packet()?)
}

fn fragment(task: &Fragment, query: &Query, shards: Shards, mut context: Context<'_>, out: Out<'_>) -> Result<Report> {
    context.continue_query(&task.terms, DateTime::from_be_bytes(task.now), task.salt);
    let lowered = query.lower(&context)?;
    // Later steps of the sender's plan also want variables that its planner made up, and that no part binds.
    let wanted: Vec<Var> = task.wanted.iter().copied().filter(|var| var.0 < lowered.variables.len()).collect();
    let vars = task.top.1.iter().flatten().copied().chain(task.pin.var());
    let is_known = { vars }.all(|var| var.0 < lowered.variables.len());
    let part = lowered.node.walk().nth(task.part).filter(|_| is_known).ok_or_else(malformed)?;
    let mut planner = Planner::new(&context, lowered.variables);
    let top = Top { rows: task.top.0, distinct: task.top.1.as_deref() };
    let (plan, _) = planner.share(part, task.pin, shards, top, task.as_set)?;
    let plan = planner.finish(plan, wanted.iter().copied().collect());
    exec::run_all(&plan, &context, &[], &mut |batch| Ok(send(&batch, &wanted, &context, out)?))?;
    if context.exchanged.load(Relaxed) > 0 {
        send(&Batch::default(), &[], &context, out)?;
    }
    Ok(planner.report)
}

fn star(task: StarTask, shards: Shards, context: &Context<'_>, out: Out<'_>) -> Result<Report> {
    let uses = task.quads.iter().flat_map(QuadPattern::vars).chain(task.wanted.iter().chain(&task.keys).copied());
    check_vars(uses.clone())?;
    let input = task.input.into_batch(context)?;
    let mut planner = Planner::new(context, Variables::unnamed(uses));
    let plan = planner.semi_join(&task.quads, &task.keys, input.len(), shards, task.as_set)?;
    let plan = planner.finish(plan, task.wanted.iter().copied().collect());
    exec::run_from(&plan, context, input, &mut |batch| Ok(send(&batch, &task.wanted, context, out)?))?;
    Ok(planner.report)
}

fn quads(task: QuadsTask, shards: Shards, context: &Context<'_>, out: Out<'_>) -> Result<()> {
    let scope = Scope::from(task.graphs);
    let mut matcher = Matcher::new(context);
    let mut rows = Vec::new();
    let graphs = if task.is_merged { Graphs::Merged(&scope) } else { Graphs::Each(&scope) };
    let (side, keys) = task.keys.map_or((Side::Subject, vec![TermId::NONE]), |(side, keys)| (side, keys.unpack()));
    let mut flush = |rows: &mut Vec<[TermId; 4]>| {
        let mut batch = Batch::with_len(rows.len());
        let vars = [0, 1, 2, 3].map(Var);
        vars.iter().for_each(|var| batch.set(*var, rows.iter().map(|row| row[var.0]).collect()));
        rows.clear();
        send(&batch, &vars, context, out)
    };
    settled(keys.into_iter().try_for_each(|key| {
        let ends = Side::BOTH.map(|end| if end == side { key } else { TermId::NONE });
        matcher.each(ends, task.predicate, graphs, &mut |quad| {
            rows.extend(shards.owns(quad.subject).then_some([quad.subject, quad.predicate, quad.object, quad.graph]));
            match rows.len() {
                1 if task.is_test => Err(Halt::Enough),
                BATCH_ROWS => Ok(flush(&mut rows)?),
                _ => Ok(()),
            }
        })
    }))?;
    if rows.is_empty() { Ok(()) } else { flush(&mut rows) }
}
