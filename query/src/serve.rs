//! Runs another node's task, on this node's shards.
//!
//! No plan crosses the network. A task is a whole query, names a part of one or lists some patterns, and this node
//! plans that with its own statistics and derived tables.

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
use crate::exec::distributed::keys::{distinct_keys, key_columns};
use crate::exec::distributed::small_exchange::check_small;
use crate::options::Options;
use crate::peers::PacketSink;
use crate::peers::page::{RowPage, check_vars, malformed};
use crate::peers::task::{Fragment, LaterStar, PeerTask, PeerWork, QuadsTask, StarChain, StarTask, WholeQuery};
use crate::plan::{FragmentSpec, Plan, Planner, SemiJoinSpec, Top};
use crate::plan_cache::PlanCache;
use crate::query::Query;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::{Halt, into_result};
use crate::scope::{DatasetScopes, GraphAccess, Scope};
use crate::syntax::stack::Stack;

/// What [`crate::Peers::start`] was given.
pub struct Task(PeerTask);

impl Task {
    /// Checks the bytes, which come from the network.
    pub fn from_wire(bytes: &[u8]) -> Result<Self> {
        Ok(Self(PeerTask::from_wire(bytes)?))
    }

    /// Whether it may have to wait for another node's rows or terms. Matching patterns takes only this node's ids.
    pub fn may_call_peers(&self) -> bool {
        matches!(self.0.work, PeerWork::Fragment(_) | PeerWork::Whole(_))
    }

    /// Runs it, and writes the packets of its answer.
    pub fn serve(
        self,
        snapshot: &Snapshot,
        options: &Options,
        plans: &PlanCache,
        out: PacketSink<'_>,
    ) -> Result<QueryReport> {
        serve_task(self.0, snapshot, options, plans, out)
    }
}

fn serve_task(
    task: PeerTask,
    snapshot: &Snapshot,
    options: &Options,
    plans: &PlanCache,
    out: PacketSink<'_>,
) -> Result<QueryReport> {
    let PeerTask { shards, default_graph, named_graphs, work } = task;
    let started = Instant::now();
    if !(shards - snapshot.held()).is_empty() {
        return Err(tropism_storage::Error::unavailable("a node was asked for a shard that it does not hold").into());
    }
    let counter = match work {
        PeerWork::Star(_) | PeerWork::Chain(_) | PeerWork::Quads(_) => {
            metrics::counter!("tropism_exchange_bytes_total")
        }
        PeerWork::Fragment(_) | PeerWork::Whole(_) => metrics::counter!("tropism_gathered_bytes_total"),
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
        PeerWork::Chain(chain) => {
            let patterns =
                chain.later.iter().map(|star| star.task.quads.len()).fold(chain.first.quads.len(), usize::max);
            Stack::for_patterns(patterns).run(|| serve_chain(chain, shards, &context(None), out))
        }
        PeerWork::Quads(task) => serve_quads(task, shards, &context(None), out).map(|()| QueryReport::default()),
        PeerWork::Rows(task) => task.serve(snapshot, shards, out).map(|()| QueryReport::default()),
        PeerWork::Fragment(task) => {
            let query = plans.query(&task.text, task.base.as_deref())?;
            let extended = options.with_aliases(snapshot);
            let context = Context::over(extended.as_ref().unwrap_or(snapshot), options, graphs, query.base());
            query.stack().run(|| serve_fragment(&task, &query, shards, context, out))
        }
        PeerWork::Whole(task) => {
            let query = plans.query(&task.text, task.base.as_deref())?;
            query.stack().run(|| serve_whole(&task, &query, snapshot, options, graphs, out))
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

fn serve_whole(
    task: &WholeQuery,
    query: &Query,
    snapshot: &Snapshot,
    options: &Options,
    graphs: DatasetScopes,
    out: PacketSink<'_>,
) -> Result<QueryReport> {
    let format = query.form().formats().iter().find(|format| format.media_type() == task.media_type);
    // The query reads no other node's quads, so it is planned as if this one stood alone. Derived tables may then join
    // any subjects, which is right only if they are of all shards.
    let derived = options.derived.clone().filter(|_| snapshot.held() == Shards::ALL);
    let options = Options { peers: None, derived, ..options.clone() };
    let mut context = Context::over(snapshot, &options, graphs, query.base());
    context.continue_query(&task.terms, DateTime::now(), context.salt);
    let mut result = Vec::new();
    let report = query.answer_forwarded(&context, *format.ok_or_else(malformed)?, &mut result)?;
    out(result)?;
    Ok(report)
}

/// A planner for the variables of some stars.
fn star_planner<'t, 'a>(
    tasks: impl Iterator<Item = &'t StarTask> + Clone,
    context: &'a Context<'a>,
) -> Result<Planner<'a>> {
    let uses = tasks.flat_map(|task| {
        task.quads.iter().flat_map(QuadPattern::vars).chain(task.wanted.iter().chain(&task.keys).copied())
    });
    check_vars(uses.clone())?;
    Ok(Planner::new(context, Variables::unnamed(uses)))
}

/// Passes on the matches of a task's star on `shards`, for the keys in `input`.
fn match_star<'a>(
    task: &StarTask,
    input: Batch,
    shards: Shards,
    planner: &mut Planner<'a>,
    context: &'a Context<'a>,
    out: Sink<'_>,
) -> Result<()> {
    if input.len() == 0 {
        return Ok(());
    }
    let semi_join =
        SemiJoinSpec { quads: &task.quads, keys: &task.keys, rows: input.len(), shards, as_set: task.as_set };
    let plan = planner.plan_semi_join(semi_join, task.wanted.iter().copied().collect())?;
    exec::run_from(&plan, context, input, out)
}

fn take_input(task: &mut StarTask, context: &Context<'_>) -> Result<Batch> {
    std::mem::take(&mut task.input).into_batch(|term| context.intern_unstored(term))
}

fn serve_star(mut task: StarTask, shards: Shards, context: &Context<'_>, out: PacketSink<'_>) -> Result<QueryReport> {
    let mut planner = star_planner([&task].into_iter(), context)?;
    let input = take_input(&mut task, context)?;
    match_star(&task, input, shards, &mut planner, context, &mut |batch| {
        Ok(send(&batch, &task.wanted, context, out)?)
    })?;
    Ok(planner.into_report(&Plan::default()))
}

fn serve_chain(chain: StarChain, shards: Shards, context: &Context<'_>, out: PacketSink<'_>) -> Result<QueryReport> {
    let StarChain { mut first, later } = chain;
    let mut planner = star_planner(later.iter().map(|star| &star.task).chain([&first]), context)?;
    let mut answer = |task: &StarTask, input: Batch| {
        let wanted = task.wanted.iter().copied().collect();
        let mut matches = Batch::default();
        match_star(task, input, shards, &mut planner, context, &mut |batch| {
            matches.append(&batch, &wanted);
            Ok(check_small(&matches)?)
        })?;
        send(&matches, &task.wanted, context, out).map(|()| matches)
    };
    let input = take_input(&mut first, context)?;
    let matches = answer(&first, input)?;
    for LaterStar { mut task, follows_matches } in later {
        let mut input = take_input(&mut task, context)?;
        if follows_matches {
            input.append(&matches, &task.keys.iter().copied().collect());
            // A subject among the keys is matched wherever it is held, so those of the sender's shards are left out.
            let subject = task.quads.first().and_then(|quad| quad.ends[0].var()).filter(|var| task.keys.contains(var));
            let is_asked = |row| subject.is_none_or(|subject| shards.owns(input.get(subject, row)));
            input = key_columns(&input, &distinct_keys(&input, &task.keys, is_asked), &task.keys);
        }
        answer(&task, input)?;
    }
    Ok(planner.into_report(&Plan::default()))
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
