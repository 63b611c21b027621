//! A parsed query, and running it.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use oxrdf::NamedNode;
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{GraphNamePattern, QuadPattern, TriplePattern};
use tropism_storage::term::encode;
use tropism_storage::{Shards, Snapshot};

use crate::algebra::{Extent, LogicalNode, Reads, Var, VarSet, Variables};
use crate::cancellation::Cancellation;
use crate::context::Context;
use crate::derived::{ExchangeCost, QueryReport, QuerySource};
use crate::error::{Error, Result};
use crate::exec;
use crate::exec::access::quad_scanner::QuadScanner;
use crate::exec::distributed::forward::forward;
use crate::limits::Limits;
use crate::lower::Lowering;
use crate::options::Options;
use crate::peers::task::WholeQuery;
use crate::plan::{
    self, DistributedQuery, Plan, Planner, PrefixMap, QueryHead, WalkedQuery, plan_cost, shards_read, sole_holder,
};
use crate::prepared::PreparedQuery;
use crate::results::format::Format;
use crate::results::graph::{GraphWriter, describe};
use crate::results::solutions::{write_boolean, write_solutions};
use crate::results::template::QuadTemplate;
use crate::reuse::{Determinacy, Purpose, Reuse, Subqueries};
use crate::rows::flow::Halt;
use crate::syntax;
use crate::syntax::lift::with_constants;
use crate::syntax::prologue::declared_prefixes;
use crate::syntax::stack::Stack;

/// The most [`plan_cost`] that is likely to be over within a millisecond or two.
const SMALL_COST: f64 = 200_000.0;
/// A query that was taken to be small is given up after this long.
const SMALL_TIME: Duration = Duration::from_millis(5);
/// One that waits for other nodes has time for some round trips too.
const SMALL_TIME_WITH_PEERS: Duration = Duration::from_millis(20);

/// What kind of result a query has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// `SELECT`.
    Solutions,
    /// `ASK`.
    Boolean,
    /// `CONSTRUCT` or `DESCRIBE`.
    Graph,
}

impl Form {
    /// The formats that it can be written in, the preferred one first.
    pub fn formats(self) -> &'static [Format] {
        if self == Self::Graph { &Format::GRAPHS } else { &Format::SOLUTIONS }
    }
}

/// A SPARQL query.
#[derive(Clone)]
pub struct Query {
    pub(crate) prepared: Arc<PreparedQuery>,
    /// The encoded terms that the placeholders of its skeleton stand for. With none, it has no skeleton.
    pub(crate) constants: Vec<String>,
    /// As it was written, if it was.
    text: Option<Arc<str>>,
}

/// A query in the engine's own terms.
pub(crate) struct Lowered {
    pub node: LogicalNode,
    pub variables: Variables,
    /// The projected variables.
    pub vars: Vec<Var>,
    template: QuadTemplate,
}

/// What to do with a plan.
enum PlanUse<'t> {
    Write(Format, &'t mut dyn Write),
    /// Writes nothing unless the plan is small.
    WriteIfSmall(Format, &'t mut Option<Vec<u8>>),
    Explain {
        analyze: bool,
        text: &'t mut String,
    },
    PlanOnly,
}

impl PlanUse<'_> {
    fn format(&self) -> Option<Format> {
        match self {
            Self::Write(format, _) | Self::WriteIfSmall(format, _) => Some(*format),
            Self::Explain { .. } | Self::PlanOnly => None,
        }
    }

    fn purpose(&self) -> Purpose {
        match self {
            Self::Write(..) => Purpose::Answer,
            Self::WriteIfSmall(..) => Purpose::AnswerAtOnce,
            Self::Explain { .. } | Self::PlanOnly => Purpose::Plan,
        }
    }

    /// Passes on an answer that needed no plan.
    fn write_whole(&mut self, answer: &[u8]) -> Result<()> {
        match self {
            Self::Write(_, out) => out.write_all(answer)?,
            Self::WriteIfSmall(_, out) => **out = Some(answer.to_vec()),
            Self::Explain { .. } | Self::PlanOnly => {}
        }
        Ok(())
    }
}

/// Notes whether anything has been written. Until then, a query that meets a damaged derived table can start again.
struct TrackedWriter<'a> {
    out: &'a mut dyn Write,
    is_begun: bool,
}

impl Write for TrackedWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.is_begun = true;
        self.out.write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.out.flush()
    }
}

impl Query {
    /// Parses a query, with `base` for its relative IRIs.
    pub fn parse(text: &str, base: Option<&str>) -> Result<Self> {
        Self::parse_within(text, base, &Limits::default())
    }

    /// As [`Self::parse`], with other limits than the usual ones.
    pub fn parse_within(text: &str, base: Option<&str>, limits: &Limits) -> Result<Self> {
        Ok(Self::of(Arc::new(PreparedQuery::parse(text, base, limits)?), Vec::new(), Some(text.into())))
    }

    pub(crate) fn of(prepared: Arc<PreparedQuery>, constants: Vec<String>, text: Option<Arc<str>>) -> Self {
        Self { prepared, constants, text }
    }

    /// For the other nodes of a cluster, and for adaptation.
    pub(crate) fn text(&self) -> Arc<str> {
        self.text.clone().unwrap_or_else(|| with_constants(&self.prepared.text, &self.constants).into())
    }

    pub(crate) fn base(&self) -> Option<&oxiri::Iri<String>> {
        self.prepared.algebra.base_iri()
    }

    pub(crate) fn stack(&self) -> Stack {
        self.prepared.stack
    }

    /// What kind of result it has.
    pub fn form(&self) -> Form {
        match self.prepared.algebra {
            spargebra::Query::Select { .. } => Form::Solutions,
            spargebra::Query::Ask { .. } => Form::Boolean,
            spargebra::Query::Construct { .. } | spargebra::Query::Describe { .. } => Form::Graph,
        }
    }

    fn form_name(&self) -> &'static str {
        match self.prepared.algebra {
            spargebra::Query::Select { .. } => "Select",
            spargebra::Query::Ask { .. } => "Ask",
            spargebra::Query::Construct { .. } => "Construct",
            spargebra::Query::Describe { .. } => "Describe",
        }
    }

    /// Runs the query and writes its result to `out` as it goes. After an error, what was written is incomplete.
    pub fn run(
        &self,
        snapshot: &Snapshot,
        options: &Options,
        format: Format,
        out: &mut dyn Write,
    ) -> Result<QueryReport> {
        if !self.form().formats().contains(&format) {
            let result = if self.form() == Form::Graph { "a graph" } else { "solutions or a boolean" };
            return Err(Error::Invalid(format!(
                "this query gives {result}, which cannot be written as {}",
                format.media_type()
            )));
        }
        let mut out = TrackedWriter { out, is_begun: false };
        let outcome = self.perform(snapshot, options, PlanUse::Write(format, &mut out));
        // Derived tables are disposable, so a query that meets a damaged one starts again without them.
        if options.blames_derived(&outcome) && !out.is_begun {
            return self.run(snapshot, &Options { derived: None, ..options.clone() }, format, out.out);
        }
        outcome
    }

    /// The whole result, if it can be had in a few milliseconds with no other endpoint. This spares the caller the
    /// hand-over to another thread. It blocks only on `options.peers`. If there is no result, whatever the reason,
    /// [`Self::run`] is the way.
    pub fn run_if_small(
        &self,
        snapshot: &Snapshot,
        options: &Options,
        format: Format,
    ) -> Option<(Vec<u8>, QueryReport)> {
        // The estimate may be wrong, so a deadline of its own bounds how long the caller is held up.
        let most = if options.peers.is_some() { SMALL_TIME_WITH_PEERS } else { SMALL_TIME };
        let time = options.cancellation.remaining().map_or(most, |left| left.min(most));
        let options = Options { cancellation: Cancellation::after(time), remote: None, ..options.clone() };
        let mut out = None;
        let report = self.perform(snapshot, &options, PlanUse::WriteIfSmall(format, &mut out)).ok()?;
        Some((out?, report))
    }

    /// Plans the query and does not run it.
    pub fn plan(&self, snapshot: &Snapshot, options: &Options) -> Result<QueryReport> {
        self.perform(snapshot, options, PlanUse::PlanOnly)
    }

    /// The plan as text. With `analyze` the query is run, and each step shows the rows that it really made.
    pub fn explain(&self, snapshot: &Snapshot, options: &Options, analyze: bool) -> Result<String> {
        let mut text = String::new();
        let report = self.perform(snapshot, options, PlanUse::Explain { analyze, text: &mut text })?;
        Ok(if analyze {
            format!("{text}Planned and run in {:.3} ms\n", report.elapsed.as_secs_f64() * 1e3)
        } else {
            text
        })
    }

    /// Every node numbers the variables of one text alike.
    pub(crate) fn lower(&self, context: &Context<'_>) -> Result<Lowered> {
        let mut lowering = Lowering::new(context);
        lowering.constants = &self.constants;
        let vars: Vec<Var> = self.prepared.variables.iter().map(|variable| lowering.var(variable)).collect();
        let template = match &self.prepared.algebra {
            spargebra::Query::Construct { template, .. } => {
                QuadTemplate::new(template.iter().map(in_default_graph), &mut lowering)?
            }
            _ => QuadTemplate::default(),
        };
        let node = lowering.pattern(self.prepared.pattern())?;
        Ok(Lowered { node, variables: lowering.variables, vars, template })
    }

    /// Does `work` in the context of this query's dataset, on a stack that is large enough.
    pub(crate) fn in_context<T>(
        &self,
        snapshot: &Snapshot,
        options: &Options,
        work: impl FnOnce(&Context<'_>) -> Result<T>,
    ) -> Result<T> {
        let extended = options.with_aliases(snapshot);
        let snapshot = extended.as_ref().unwrap_or(snapshot);
        self.stack().run(|| work(&Context::new(snapshot, options, self.prepared.algebra.dataset(), self.base())?))
    }

    /// Walks the query's template.
    pub(crate) fn walk<'a>(&self, lowered: &Lowered, context: &'a Context<'a>) -> WalkedQuery<'a> {
        let constructed = lowered.template.positions();
        let head = QueryHead { form: self.form_name(), projection: &lowered.vars, constructed };
        WalkedQuery::of(&head, &lowered.node, context)
    }

    /// What its answer depends on.
    fn reads(&self, lowered: &Lowered) -> Reads {
        let mut reads = Reads::of(&lowered.node);
        // Each run makes blank nodes of its own, and a description has any predicate.
        if lowered.template.has_blanks {
            reads.widen(Extent::World);
        } else if matches!(self.prepared.algebra, spargebra::Query::Describe { .. }) {
            reads.widen(Extent::Store);
        }
        reads
    }

    /// How far two right answers to it must be alike.
    pub fn determinacy(&self, snapshot: &Snapshot, options: &Options) -> Result<Determinacy> {
        self.in_context(snapshot, options, |context| {
            let lowered = self.lower(context)?;
            // A graph can be written in many ways, and with repeats.
            let is_open = self.form() == Form::Graph || self.reads(&lowered).extent == Extent::World;
            Ok(if is_open { Determinacy::Open } else { Determinacy::of(&lowered.node, &lowered.vars) })
        })
    }

    /// The one path of every query: lower it, reuse what is stored of it, plan the rest, and use the plan.
    fn perform(&self, snapshot: &Snapshot, options: &Options, plan_use: PlanUse<'_>) -> Result<QueryReport> {
        let started = Instant::now();
        self.in_context(snapshot, options, |context| {
            let report = self.perform_in(context, plan_use)?;
            let bytes = context.exchanged.load(Relaxed) as f64;
            let seconds = context.waited.load(Relaxed) as f64 / 1e9;
            Ok(QueryReport { elapsed: started.elapsed(), exchanged: ExchangeCost { bytes, seconds }, ..report })
        })
    }

    fn perform_in(&self, context: &Context<'_>, mut plan_use: PlanUse<'_>) -> Result<QueryReport> {
        let options = context.options;
        if options.peers.is_some() {
            // Lowering would ask the other nodes for one constant after another.
            context.intern_all(&self.constants)?;
        }
        let lowered = self.lower(context)?;
        let text = self.text();
        let source = QuerySource {
            text: Arc::clone(&text),
            base: self.prepared.base.clone(),
            dataset: options.dataset.clone(),
            union_default_graph: options.union_default_graph,
        };
        let walked = options.derived.is_some().then(|| self.walk(&lowered, context));
        let mut reuse = Reuse::new(context, source, self.reads(&lowered), walked);
        let format = plan_use.format().unwrap_or(self.form().formats()[0]);
        if let Some(answer) = reuse.find_answer(format, plan_use.purpose())? {
            plan_use.write_whole(&answer)?;
            return Ok(reuse.into_report(QueryReport::default(), None));
        }

        let started = Instant::now();
        let Lowered { node, variables, vars, template } = lowered;
        let mut planner = Planner::new(context, variables);
        let base = self.prepared.base.as_deref();
        let is_small = matches!(plan_use, PlanUse::WriteIfSmall(..));
        planner.distributed =
            options.peers.as_ref().map(|_| DistributedQuery { text: &text, base, root: &node, is_small });
        planner.is_all_wanted = self.form() != Form::Boolean;
        if is_small {
            planner.expect_small();
        }
        planner.reuse_join_orders(&self.prepared.join_orders);
        // The tables that an operator asks for are those that the query would want if it had no view.
        let mut subqueries = Subqueries::new(matches!(plan_use, PlanUse::PlanOnly));
        let stored = subqueries.look_up(&node, planner.is_all_wanted, &mut reuse)?;
        // A small query that no view serves is forwarded whole, if one other node holds all that it reads.
        if let PlanUse::WriteIfSmall(_, out) = &mut plan_use
            && options.peers.is_some()
            && stored.is_empty()
            && let shards = self.shards_read(&node, context.snapshot)
            && let Some(holder) = sole_holder(shards, context)?
        {
            let whole = self.to_forward(context, format);
            reuse
                .write_and_keep(out.insert(Vec::new()), started, |out| forward(context, holder, shards, whole, out))?;
            return Ok(reuse.into_report(QueryReport::default(), None));
        }
        planner.read_stored(stored);
        let planning_started = Instant::now();
        let plan = self.plan_solutions(&mut planner, &node, &vars, &template)?;
        let planning = planning_started.elapsed();

        let write = |out: &mut dyn Write| self.write(&plan, context, &vars, &template, format, out);
        match plan_use {
            PlanUse::Write(_, out) => reuse.write_and_keep(out, started, write)?,
            PlanUse::WriteIfSmall(_, out) if !planner.is_large() && self.is_small(&plan, &vars) => {
                reuse.write_and_keep(out.insert(Vec::new()), started, write)?;
            }
            PlanUse::WriteIfSmall(..) => return Ok(QueryReport::default()),
            PlanUse::PlanOnly => {}
            PlanUse::Explain { analyze, text: out } => {
                if analyze {
                    // The result is encoded and thrown away, so that the time includes all that a real run does.
                    write(&mut std::io::sink())?;
                }
                let prefixes = PrefixMap::new(declared_prefixes(&text, base)?);
                let notes = reuse.into_notes(&planner.offered(), planner.used());
                *out = plan::explain(&plan, planner.variables(), &prefixes, context, analyze, &notes);
                out.push_str(&context.spill.summary());
                return Ok(planner.into_report(&plan));
            }
        }
        let subqueries = subqueries.into_runs(&node, &plan, planning, reuse.source());
        Ok(reuse.into_report(QueryReport { subqueries, ..planner.into_report(&plan) }, Some(&plan)))
    }

    fn plan_solutions<'a>(
        &self,
        planner: &mut Planner<'a>,
        node: &'a LogicalNode,
        vars: &[Var],
        template: &QuadTemplate,
    ) -> Result<Plan<'a>> {
        // A graph or a boolean is the same however often a solution occurs, unless each makes blank nodes of its own.
        let wanted = &vars.iter().copied().collect::<VarSet>() | &template.vars;
        planner.plan(node, wanted, self.form() != Form::Solutions && !template.has_blanks)
    }

    fn is_small(&self, plan: &Plan<'_>, vars: &[Var]) -> bool {
        let solutions = if self.form() == Form::Boolean { 1.0 } else { f64::INFINITY };
        plan_cost(plan, solutions, vars.len()) <= SMALL_COST
    }

    fn shards_read(&self, node: &LogicalNode, snapshot: &Snapshot) -> Shards {
        // A description follows blank nodes to any shard.
        let is_description = matches!(self.prepared.algebra, spargebra::Query::Describe { .. });
        if is_description { Shards::ALL } else { shards_read(node, snapshot.shards()) }
    }

    fn to_forward(&self, context: &Context<'_>, format: Format) -> WholeQuery {
        WholeQuery {
            text: self.text().to_string(),
            base: self.prepared.base.clone(),
            terms: context.constants(),
            media_type: format.media_type().to_owned(),
        }
    }

    /// The other end of [`forward`]. The sender has seen to the stamp and to what is stored.
    pub(crate) fn answer_forwarded(
        &self,
        context: &Context<'_>,
        format: Format,
        out: &mut Vec<u8>,
    ) -> Result<QueryReport> {
        let Lowered { node, variables, vars, template } = self.lower(context)?;
        let mut planner = Planner::new(context, variables);
        planner.is_all_wanted = self.form() != Form::Boolean;
        planner.reuse_join_orders(&self.prepared.join_orders);
        let plan = self.plan_solutions(&mut planner, &node, &vars, &template)?;
        if !self.is_small(&plan, &vars) {
            return Err(Error::PeerLimit("the query is too large to be forwarded".into()));
        }
        self.write(&plan, context, &vars, &template, format, out)?;
        Ok(planner.into_report(&plan))
    }

    /// Runs the plan, and writes the result that the query's form calls for.
    fn write<'a>(
        &self,
        plan: &'a Plan<'a>,
        context: &'a Context<'a>,
        vars: &[Var],
        template: &QuadTemplate,
        format: Format,
        out: &mut dyn Write,
    ) -> Result<()> {
        match (&self.prepared.algebra, format) {
            (spargebra::Query::Construct { .. }, Format::Rdf(format)) => {
                let mut writer = GraphWriter::new(context, format, out);
                let mut reader = context.reader();
                exec::run_all(plan, context, &mut |batch| {
                    Ok(template.instantiate(&batch, context, &mut reader, &mut |quad| writer.triple(quad))?)
                })?;
                writer.finish()
            }
            // The only other form that gives a graph is `DESCRIBE`.
            (_, Format::Rdf(format)) => {
                let mut writer = GraphWriter::new(context, format, out);
                let mut scanner = QuadScanner::new(context);
                let mut described = Default::default();
                for name in named_resources(self.prepared.pattern()) {
                    describe(context.intern(&encode(name))?, context, &mut scanner, &mut described, &mut writer)?;
                }
                exec::run(plan, context, &mut |batch| {
                    let mut resources = vars.iter().flat_map(|var| batch.column(*var));
                    Ok(resources
                        .try_for_each(|term| describe(*term, context, &mut scanner, &mut described, &mut writer))?)
                })?;
                writer.finish()
            }
            (spargebra::Query::Ask { .. }, _) => {
                let mut found = false;
                // The first solution settles it.
                exec::run(plan, context, &mut |_| {
                    found = true;
                    Err(Halt::Enough)
                })?;
                write_boolean(format, found, out)
            }
            _ => write_solutions(
                context,
                format,
                &self.prepared.variables,
                vars,
                &|sink| exec::run_all(plan, context, sink),
                out,
            ),
        }
    }
}

/// The IRIs that a `DESCRIBE` lists. They are described even if its pattern has no solution.
fn named_resources(mut pattern: &GraphPattern) -> Vec<&NamedNode> {
    let mut names = Vec::new();
    loop {
        pattern = match pattern {
            GraphPattern::Slice { inner, .. }
            | GraphPattern::Project { inner, .. }
            | GraphPattern::OrderBy { inner, .. } => inner,
            GraphPattern::Extend { inner, variable, expression: Expression::NamedNode(name) }
                if syntax::is_made_up(variable) =>
            {
                names.push(name);
                inner
            }
            _ => return names,
        }
    }
}

fn in_default_graph(triple: &TriplePattern) -> QuadPattern {
    let TriplePattern { subject, predicate, object } = triple.clone();
    QuadPattern { subject, predicate, object, graph_name: GraphNamePattern::DefaultGraph }
}
