//! Runs another node's task, on this node's shards.
//!
//! No plan crosses the network. A task names a part of a query or lists some patterns, and this node plans them with
//! its own statistics and derived tables.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use oxsdatatypes::DateTime;
use tropism_storage::{Shards, Side, Snapshot, TermId, WireFormat};

use crate::algebra::{QuadPattern, Var, Variables};
use crate::context::Context;
use crate::derived::QueryReport;
use crate::error::Result;
use crate::exec;
use crate::exec::access::quad_scanner::QuadScanner;
use crate::options::Options;
use crate::peers::PacketSink;
use crate::peers::page::{RowPage, check_vars, malformed};
use crate::peers::task::{Fragment, PeerTask, PeerWork, QuadsTask, StarTask};
use crate::plan::{FragmentSpec, Planner, SemiJoinSpec, Top};
use crate::query::Query;
use crate::rows::batch::{BATCH_ROWS, Batch};
use crate::rows::flow::{Halt, into_result};
use crate::scope::{DatasetScopes, GraphAccess, Scope};
use crate::syntax::stack::Stack;

/// Runs what [`crate::peers::Peers::start`] was given, and writes the packets of its answer.
pub fn serve_task(task: &[u8], snapshot: &Snapshot, options: &Options, out: PacketSink<'_>) -> Result<QueryReport> {
    let PeerTask { shards, default_graph, named_graphs, work } = PeerTask::from_wire(task)?;
    let started = Instant::now();
    if !(shards - snapshot.held()).is_empty() {
        return Err(tropism_storage::Error::unavailable("a node was asked for a shard that it does not hold").into());
    }
    let counter = match work {
        PeerWork::Star(_) | PeerWork::Quads(_) => metrics::counter!("tropism_exchange_bytes_total"),
        PeerWork::Fragment(_) => metrics::counter!("tropism_gathered_bytes_total"),
        PeerWork::Rows(_) => metrics::counter!("tropism_replica_bytes_total"),
    };
    let out = &mut |packet: Vec<u8>| {
        counter.increment(packet.len() as u64);
        out(packet)
    };
    let graphs = DatasetScopes { default: default_graph.into(), named: named_graphs.into() };
    let context = |base| Context::over(snapshot, options, graphs.clone(), base);
    let outcome = match work {
        PeerWork::Star(task) => {
            Stack::for_patterns(task.quads.len()).run(|| serve_star(task, shards, &context(None), out))
        }
        PeerWork::Quads(task) => serve_quads(task, shards, &context(None), out).map(|()| QueryReport::default()),
        PeerWork::Rows(task) => task.serve(snapshot, shards, out).map(|()| QueryReport::default()),
        PeerWork::Fragment(task) => {
            let query = Query::parse_within(&task.text, task.base.as_deref(), &options.limits)?;
            let extended = options.with_aliases(snapshot);
            let context = Context::over(extended.as_ref().unwrap_or(snapshot), options, graphs, query.base());
            query.stack().run(|| serve_fragment(&task, &query, shards, context, out))
        }
    };
    // Adaptation hears of any damage. The task is not run again, since it may have sent rows.
    options.blames_derived(&outcome);
    outcome.map(|report| QueryReport { elapsed: started.elapsed(), ..report })
}

/// Writes the `wanted` columns as one page, with what this node has spent on exchanges.
fn send(batch: &Batch, wanted: &[Var], context: &Context<'_>, out: PacketSink<'_>) -> Result<()> {
    let mut page = RowPage::of(batch, wanted, context.reader())?;
    page.exchanged = context.exchanged.swap(0, Relaxed);
    page.waited = context.waited.load(Relaxed);
    out(page.to_wire()?)
}

fn serve_fragment(
    task: &Fragment,
    query: &Query,
    shards: Shards,
    mut context: Context<'_>,
    out: PacketSink<'_>,
) -> Result<QueryReport> {
    context.continue_query(&task.terms, DateTime::from_be_bytes(task.now), task.salt);
    let lowered = query.lower(&context)?;
    // Later steps of the sender's plan also want variables that its planner made up, and that no part binds.
    let wanted: Vec<Var> = task.wanted.iter().copied().filter(|var| var.0 < lowered.variables.len()).collect();
    let mut vars = task.top.distinct.iter().flatten().copied().chain(task.pin.var());
    if vars.any(|var| var.0 >= lowered.variables.len()) {
        return Err(malformed());
    }
    let part = lowered.node.walk().nth(task.part).ok_or_else(malformed)?;
    let mut planner = Planner::new(&context, lowered.variables);
    let top = Top { rows: task.top.rows, distinct: task.top.distinct.as_deref() };
    let fragment = FragmentSpec { part, pin: task.pin, shards, top, as_set: task.as_set };
    let plan = planner.plan_fragment(fragment, wanted.iter().copied().collect())?;
    exec::run_all(&plan, &context, &mut |batch| Ok(send(&batch, &wanted, &context, out)?))?;
    // An empty page carries the count of the bytes that were exchanged after the last rows.
    if context.exchanged.load(Relaxed) > 0 {
        send(&Batch::default(), &[], &context, out)?;
    }
    Ok(planner.into_report(&plan))
}

fn serve_star(task: StarTask, shards: Shards, context: &Context<'_>, out: PacketSink<'_>) -> Result<QueryReport> {
    let uses = task.quads.iter().flat_map(QuadPattern::vars).chain(task.wanted.iter().chain(&task.keys).copied());
    check_vars(uses.clone())?;
    let input = task.input.into_batch(|term| context.intern_unstored(term))?;
    let mut planner = Planner::new(context, Variables::unnamed(uses));
    let semi_join =
        SemiJoinSpec { quads: &task.quads, keys: &task.keys, rows: input.len(), shards, as_set: task.as_set };
    let plan = planner.plan_semi_join(semi_join, task.wanted.iter().copied().collect())?;
    exec::run_from(&plan, context, input, &mut |batch| Ok(send(&batch, &task.wanted, context, out)?))?;
    Ok(planner.into_report(&plan))
}

fn serve_quads(task: QuadsTask, shards: Shards, context: &Context<'_>, out: PacketSink<'_>) -> Result<()> {
    let scope = Scope::from(task.graphs);
    let mut scanner = QuadScanner::new(context);
    let mut rows = Vec::new();
    let graphs = if task.is_merged { GraphAccess::Merged(&scope) } else { GraphAccess::Each(&scope) };
    // Without keys there is one search, with both ends free.
    let (side, keys) = task.keys.map_or((Side::Subject, vec![TermId::NONE]), |keys| (keys.side, keys.terms.unpack()));
    let mut flush = |rows: &mut Vec<[TermId; 4]>| {
        let mut batch = Batch::with_len(rows.len());
        let vars = [0, 1, 2, 3].map(Var);
        vars.iter().for_each(|var| batch.set(*var, rows.iter().map(|row| row[var.0]).collect()));
        rows.clear();
        send(&batch, &vars, context, out)
    };
    into_result(keys.into_iter().try_for_each(|key| {
        let ends = Side::BOTH.map(|end| if end == side { key } else { TermId::NONE });
        scanner.each(ends, task.predicate, graphs, &mut |quad| {
            // Another holder answers for the other shards, though this node may have copies of them.
            if shards.owns(quad.subject) {
                rows.push([quad.subject, quad.predicate, quad.object, quad.graph]);
            }
            match rows.len() {
                1 if task.is_test => Err(Halt::Enough),
                BATCH_ROWS => Ok(flush(&mut rows)?),
                _ => Ok(()),
            }
        })
    }))?;
    if rows.is_empty() { Ok(()) } else { flush(&mut rows) }
}
