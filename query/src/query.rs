//! A parsed query, and running it.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use oxrdf::{NamedNode, Variable};
use spargebra::algebra::{Expression, GraphPattern};
use spargebra::term::{GraphNamePattern, QuadPattern, TriplePattern};
use tropism_storage::Snapshot;
use tropism_storage::term::encode;

use crate::algebra::{LogicalNode, Var, VarSet, Variables};
use crate::cancellation::Cancellation;
use crate::context::Context;
use crate::derived::{ExchangeCost, QueryReport};
use crate::error::{Error, Result};
use crate::exec;
use crate::exec::access::quad_scanner::QuadScanner;
use crate::limits::Limits;
use crate::lower::{Lowering, in_scope};
use crate::options::Options;
use crate::plan::{self, DistributedQuery, Plan, Planner, PrefixMap, QueryHead, plan_cost};
use crate::results::format::Format;
use crate::results::graph::{GraphWriter, describe};
use crate::results::solutions::{write_boolean, write_solutions};
use crate::results::template::QuadTemplate;
use crate::rows::flow::Halt;
use crate::syntax::prologue::declared_prefixes;
use crate::syntax::stack::Stack;
use crate::syntax::{self, ParsedQuery};

/// The most [`plan_cost`] that is likely to be over within a millisecond or two.
const SMALL_COST: f64 = 200_000.0;
/// A query that was taken to be small is given up after this long.
const SMALL_TIME: Duration = Duration::from_millis(5);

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
pub struct Query {
    algebra: spargebra::Query,
    /// The projected variables, in the order of the result's columns.
    variables: Vec<Variable>,
    stack: Stack,
    /// What it was parsed from, for the other nodes of a cluster.
    text: String,
    base: Option<String>,
}

/// A query in the engine's own terms.
pub(crate) struct Lowered {
    pub node: LogicalNode,
    pub variables: Variables,
    /// The projected variables.
    vars: Vec<Var>,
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

fn pattern_of(query: &spargebra::Query) -> &GraphPattern {
    use spargebra::Query::{Ask, Construct, Describe, Select};
    let (Select { pattern, .. } | Construct { pattern, .. } | Describe { pattern, .. } | Ask { pattern, .. }) = query;
    pattern
}

impl Query {
    /// Parses a query, with `base` for its relative IRIs.
    pub fn parse(text: &str, base: Option<&str>) -> Result<Self> {
        Self::parse_within(text, base, &Limits::default())
    }

    /// As [`Self::parse`], with other limits than the usual ones.
    pub fn parse_within(text: &str, base: Option<&str>, limits: &Limits) -> Result<Self> {
        let ParsedQuery { algebra, stack, star_order } = syntax::parse_query(text, base, limits)?;
        let mut variables = match &algebra {
            spargebra::Query::Select { pattern, .. } | spargebra::Query::Describe { pattern, .. } => in_scope(pattern),
            _ => Vec::new(),
        };
        if let Some(order) = &star_order {
            syntax::sort_as_written(&mut variables, order);
        }
        Ok(Self { algebra, variables, stack, text: text.to_owned(), base: base.map(str::to_owned) })
    }

    pub(crate) fn base(&self) -> Option<&oxiri::Iri<String>> {
        self.algebra.base_iri()
    }

    pub(crate) fn stack(&self) -> Stack {
        self.stack
    }

    /// What kind of result it has.
    pub fn form(&self) -> Form {
        match self.algebra {
            spargebra::Query::Select { .. } => Form::Solutions,
            spargebra::Query::Ask { .. } => Form::Boolean,
            spargebra::Query::Construct { .. } | spargebra::Query::Describe { .. } => Form::Graph,
        }
    }

    fn form_name(&self) -> &'static str {
        match self.algebra {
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
        let outcome = self.stack.run(|| self.perform(snapshot, options, PlanUse::Write(format, &mut out)));
        // Derived tables are disposable, so a query that meets a damaged one starts again without them.
        if options.blames_derived(&outcome) && !out.is_begun {
            return self.run(snapshot, &Options { derived: None, ..options.clone() }, format, out.out);
        }
        outcome
    }

    /// The whole result, if it can be had in a few milliseconds with no other host. This spares a caller that may not
    /// block the hand-over to a thread that may. If there is no result, whatever the reason, [`Self::run`] is the way.
    pub fn run_if_small(
        &self,
        snapshot: &Snapshot,
        options: &Options,
        format: Format,
    ) -> Option<(Vec<u8>, QueryReport)> {
        // The estimate may be wrong, so a deadline of its own bounds how long the caller is held up.
        let time = options.cancellation.remaining().map_or(SMALL_TIME, |left| left.min(SMALL_TIME));
        let options = Options { cancellation: Cancellation::after(time), remote: None, ..options.clone() };
        let mut out = None;
        let report =
            self.stack.run(|| self.perform(snapshot, &options, PlanUse::WriteIfSmall(format, &mut out))).ok()?;
        Some((out?, report))
    }

    /// Plans the query and does not run it.
    pub fn plan(&self, snapshot: &Snapshot, options: &Options) -> Result<QueryReport> {
        self.stack.run(|| self.perform(snapshot, options, PlanUse::PlanOnly))
    }

    /// The plan as text. With `analyze` the query is run, and each step shows the rows that it really made.
    pub fn explain(&self, snapshot: &Snapshot, options: &Options, analyze: bool) -> Result<String> {
        let mut text = String::new();
        let report =
            self.stack.run(|| self.perform(snapshot, options, PlanUse::Explain { analyze, text: &mut text }))?;
        Ok(if analyze {
            format!("{text}Planned and run in {:.3} ms\n", report.elapsed.as_secs_f64() * 1e3)
        } else {
            text
        })
    }

    /// Every node numbers the variables of one text alike.
    pub(crate) fn lower(&self, context: &Context<'_>) -> Result<Lowered> {
        let mut lowering = Lowering::new(context);
        let vars: Vec<Var> = self.variables.iter().map(|variable| lowering.var(variable)).collect();
        let template = match &self.algebra {
            spargebra::Query::Construct { template, .. } => {
                QuadTemplate::new(template.iter().map(in_default_graph), &mut lowering)?
            }
            _ => QuadTemplate::default(),
        };
        let node = lowering.pattern(pattern_of(&self.algebra))?;
        Ok(Lowered { node, variables: lowering.variables, vars, template })
    }

    /// The one path of every query: lower it, plan it, and use the plan.
    fn perform(&self, snapshot: &Snapshot, options: &Options, plan_use: PlanUse<'_>) -> Result<QueryReport> {
        let started = Instant::now();
        let extended = options.with_aliases(snapshot);
        let context = Context::new(
            extended.as_ref().unwrap_or(snapshot),
            options,
            self.algebra.dataset(),
            self.algebra.base_iri(),
        )?;
        let Lowered { node, variables, vars, template } = self.lower(&context)?;
        let mut planner = Planner::new(&context, variables);
        let text = &self.text;
        let base = self.base.as_deref();
        planner.distributed = options.peers.as_ref().map(|_| DistributedQuery { text, base, root: &node });
        planner.is_all_wanted = self.form() != Form::Boolean;
        // A graph or a boolean is the same however often a solution occurs, unless each makes blank nodes of its own.
        let wanted = &vars.iter().copied().collect::<VarSet>() | &template.vars;
        let plan = planner.plan(&node, wanted, self.form() != Form::Solutions && !template.has_blanks)?;
        let solutions = if planner.is_all_wanted { f64::INFINITY } else { 1.0 };
        let is_run = match plan_use {
            PlanUse::WriteIfSmall(..) => plan_cost(&plan, solutions, vars.len()) <= SMALL_COST,
            PlanUse::Write(..) => true,
            PlanUse::Explain { analyze, .. } => analyze,
            PlanUse::PlanOnly => false,
        };
        match plan_use {
            PlanUse::WriteIfSmall(format, out) if is_run => {
                self.write(&plan, &context, &vars, &template, format, out.insert(Vec::new()))?;
            }
            PlanUse::WriteIfSmall(..) | PlanUse::PlanOnly => {}
            PlanUse::Write(format, out) => self.write(&plan, &context, &vars, &template, format, out)?,
            PlanUse::Explain { analyze, text } => {
                if analyze {
                    // The result is encoded and thrown away, so that the time includes all that a real run does.
                    self.write(&plan, &context, &vars, &template, self.form().formats()[0], &mut std::io::sink())?;
                }
                let prefixes = PrefixMap::new(declared_prefixes(&self.text, base)?);
                *text = plan::explain(&plan, planner.variables(), &prefixes, &context, analyze);
            }
        }
        let mut report = planner.into_report(&plan);
        if is_run && options.derived.is_some() {
            let head = QueryHead { form: self.form_name(), projection: &vars, constructed: template.positions() };
            report.template = Some(plan::template_of(&head, &node, &plan, &context));
        }
        let bytes = context.exchanged.load(Relaxed) as f64;
        let seconds = context.waited.load(Relaxed) as f64 / 1e9;
        Ok(QueryReport { elapsed: started.elapsed(), exchanged: ExchangeCost { bytes, seconds }, ..report })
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
        match (&self.algebra, format) {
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
                for name in named_resources(pattern_of(&self.algebra)) {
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
            _ => {
                write_solutions(context, format, &self.variables, vars, &|sink| exec::run_all(plan, context, sink), out)
            }
        }
    }
}

/// Dropping the algebra recurses as deep as building it did.
impl Drop for Query {
    fn drop(&mut self) {
        let empty = spargebra::Query::Ask { dataset: None, pattern: GraphPattern::default(), base_iri: None };
        let algebra = std::mem::replace(&mut self.algebra, empty);
        self.stack.run(|| drop(algebra));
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
