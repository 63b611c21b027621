//! A plan as text: one line per step, in the order that rows pass through them.

use std::cell::RefCell;
use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;

use tropism_storage::{Side, TermId};

use super::physical::{
    BuildInput, Constraint, Evidence, Exchange, HashJoin, Op, Plan, PrecomputedRead, Probe, Step, TableAccess,
};
use super::prefixes::PrefixMap;
use crate::algebra::{Aggregate, AggregateKind, Expr, Path, QuadPattern, Var, VarOrTerm, Variables};
use crate::context::Context;
use crate::derived::TableRef;
use crate::terms::TermDecoder;
use crate::value::compare::Comparison;
use crate::value::number::ArithmeticOp;

struct PlanPrinter<'a> {
    variables: &'a Variables,
    prefixes: &'a PrefixMap,
    reader: RefCell<TermDecoder<'a>>,
    /// Whether the plan has been run.
    analyzed: bool,
}

/// With `analyzed`, the plan has been run, and each step also shows the rows that it really passed on.
pub(crate) fn explain(
    plan: &Plan<'_>,
    variables: &Variables,
    prefixes: &PrefixMap,
    context: &Context<'_>,
    analyzed: bool,
    notes: &[TableNote],
) -> String {
    let mut out = String::new();
    let printer = PlanPrinter { variables, prefixes, reader: RefCell::new(context.reader()), analyzed };
    printer.plan(plan, 0, &mut out);
    for TableNote { heading, table, reason } in notes {
        let _ = writeln!(out, "{heading} {}: {reason}", printer.label(table));
    }
    out
}

/// What is said of a derived table after the plan.
pub(crate) struct TableNote {
    pub heading: &'static str,
    pub table: TableRef,
    pub reason: &'static str,
}

fn list<T>(items: impl IntoIterator<Item = T>, separator: &str, show: impl FnMut(T) -> String) -> String {
    items.into_iter().map(show).collect::<Vec<_>>().join(separator)
}

impl PlanPrinter<'_> {
    fn plan(&self, plan: &Plan<'_>, depth: usize, out: &mut String) {
        let indent = "    ".repeat(depth);
        for step in &plan.steps {
            let text = self.op(&step.op);
            let (heading, details) = text.split_once('\n').unwrap_or((&text, ""));
            // Writing to a string cannot fail.
            let _ = writeln!(out, "{indent}{heading}  {}", self.figures(step));
            for line in details.lines() {
                let _ = writeln!(out, "{indent}  {line}");
            }
            for (index, subplan) in step.op.subplans().iter().enumerate() {
                let _ = match step.op {
                    Op::Union(_) => writeln!(out, "{indent}  branch {}", index + 1),
                    Op::Walk(_) if index == 0 => writeln!(out, "{indent}  for each term"),
                    Op::KeyedJoin(_) if index == 0 => writeln!(out, "{indent}  for the keys of each batch"),
                    Op::Walk(_) | Op::KeyedJoin(_) => writeln!(out, "{indent}  instead, if that takes too long"),
                    _ => Ok(()),
                };
                self.plan(subplan, depth + 1, out);
            }
        }
    }

    /// A step's estimate, and once it has run its real rows and traffic.
    fn figures(&self, step: &Step<'_>) -> String {
        if !self.analyzed {
            return format!("[rows: estimated {:.0}]", step.estimate);
        }
        let traffic = match &step.op {
            Op::Gather(gather) => {
                let own = gather.traffic.own.load(Relaxed);
                let further = gather.traffic.further.load(Relaxed);
                format!(" [bytes: {own} gathered, {further} exchanged by the other nodes]")
            }
            Op::Exchange(exchange) => format!(" [bytes: {} exchanged]", exchange.traffic.own.load(Relaxed)),
            _ => String::new(),
        };
        format!("[rows: estimated {:.0}, actual {}]{traffic}", step.estimate, step.rows.load(Relaxed))
    }

    /// A heading, then a line for each table or set that the step reads.
    fn op(&self, op: &Op<'_>) -> String {
        match op {
            Op::Empty(Evidence::Table(access)) if access.derived.is_some() => {
                format!("Empty\nby {}", self.table(access))
            }
            Op::Empty(Evidence::Statistics(name)) => format!("Empty\nby {name}"),
            Op::Empty(Evidence::Indexes(tables)) => format!("Empty\nby {}", self.labels(tables)),
            Op::Empty(_) => "Empty".into(),
            Op::Stored(part) => format!("Stored {}\nof {}", self.vars(&part.columns), self.label(&part.table)),
            Op::Scan { read, weighted, .. } => {
                let counts = if *weighted { ", with its counts" } else { "" };
                format!("Scan {}{counts}{}", self.var(read.centre), self.precomputed(read, read.key))
            }
            Op::Cells { read, var } => {
                format!("Cells {}{}", self.var(*var), self.precomputed(read, VarOrTerm::Var(*var)))
            }
            Op::Seed { var, sets } => format!("Seed {}{}", self.var(*var), self.constraints(sets)),
            Op::Member { var, sets } => format!("Member {}{}", self.var(*var), self.constraints(sets)),
            Op::Expand { var, probes, sets } => {
                // With several probes, the values are those that all of them find.
                let name = if probes.len() > 1 { "Intersect" } else { "Expand" };
                format!(
                    "{name} {}{}{}",
                    self.var(*var),
                    list(probes, "", |probe| self.probe(probe, &self.var(*var))),
                    self.constraints(sets)
                )
            }
            Op::Check { probe, value } => format!("Check{}", self.probe(probe, &self.item(*value))),
            Op::Count(probe) => format!("Count{}", self.probe(probe, "[]")),
            Op::Match { pattern, .. } => format!("Match {}", self.quad(pattern)),
            Op::Gather(gather) => {
                let alone = if gather.is_local { ", with no exchange" } else { "" };
                format!("Gather from the owner of {}{alone}", self.item(gather.fragment.pin))
            }
            Op::Owned { var, .. } => format!("Keep the rows whose {} is this node's to read", self.var(*var)),
            Op::Exchange(exchange) => self.exchange(exchange),
            Op::NamedGraph(name) => format!("NamedGraph {}", self.item(*name)),
            Op::Path { pattern, closure, .. } => {
                let subject = self.item(pattern.ends[0]);
                let object = self.item(pattern.ends[1]);
                let stored =
                    closure.as_ref().map_or(String::new(), |closure| format!("\nof {}", self.label(&closure.table)));
                format!("Path {subject} {} {object}{}{stored}", self.path(&pattern.path), self.in_graph(pattern.graph))
            }
            Op::Walk(walk) => {
                let ways =
                    list(&walk.directions, " and ", |down| if *down { "descending" } else { "ascending" }.into());
                let table = self.label(&walk.terms.table);
                format!("Walk {} {ways}, for the first {}\nof {table}", self.var(walk.var), walk.solutions)
            }
            Op::Filter(expression) => format!("Filter {}", self.expr(&expression.tree)),
            Op::Bind { var, expression, .. } => format!("Bind {} to {}", self.var(*var), self.expr(&expression.tree)),
            Op::Copy { from, to } => format!("Bind {} to {}", self.var(*to), self.var(*from)),
            Op::Fold { .. } => "Fold equal rows".into(),
            Op::Union(_) => "Union".into(),
            Op::Optional { .. } => "Optional".into(),
            Op::Exists { flag, .. } => flag.map_or("NotExists".into(), |flag| format!("Exists as {}", self.var(flag))),
            Op::HashJoin(join) => self.hash_join(join),
            Op::KeyedJoin(join) => format!("KeyedJoin on {}", self.vars(&join.shared)),
            Op::Keys(vars) => format!("Keys {}", self.vars(vars)),
            Op::Equate(join) => format!("Equate {} with {}", self.expr(join.key), self.expr(join.probe)),
            Op::Service(service) => format!("Service {}", self.item(service.endpoint)),
            Op::Group(group) => {
                let by = if group.keys.is_empty() { String::new() } else { format!(" by {}", self.vars(&group.keys)) };
                let name = if group.is_partial { "PartialGroup" } else { "Group" };
                format!("{name}{by}{}", list(&group.aggregates, "", |aggregate| self.aggregate(aggregate)))
            }
            Op::Order(order) => {
                let keys =
                    list(order.keys, ", ", |key| self.var(key.var) + if key.descending { " descending" } else { "" });
                order.top.rows.map_or(format!("Sort by {keys}"), |rows| format!("Top {rows} by {keys}"))
            }
            Op::Distinct(vars) => format!("Distinct {}", self.vars(vars)),
            Op::Slice { offset, limit: None } => format!("Slice offset {offset}"),
            Op::Slice { offset, limit: Some(limit) } => format!("Slice offset {offset} limit {limit}"),
        }
    }

    fn exchange(&self, exchange: &Exchange<'_>) -> String {
        let keys = if exchange.keys.is_empty() { "no key".into() } else { self.vars(&exchange.keys) };
        let to = if exchange.is_routed {
            format!("the owner of {}", self.item(exchange.quads[0].ends[0]))
        } else {
            "all nodes".into()
        };
        let patterns = list(&exchange.quads, "", |pattern| format!("\nfor {}", self.quad(pattern)));
        format!("Exchange {keys} with {to}{patterns}")
    }

    fn hash_join(&self, join: &HashJoin<'_>) -> String {
        let on = if join.shared.is_empty() { String::new() } else { format!(" on {}", self.vars(&join.shared)) };
        match &join.build {
            BuildInput::Values(values) => format!("Values {}{on}", self.vars(&values.vars)),
            BuildInput::Plan(_) if join.minus.is_some() => format!("HashMinus{on}"),
            BuildInput::Plan(_) => format!("HashJoin{on}"),
        }
    }

    fn quad(&self, quad: &QuadPattern) -> String {
        list([quad.ends[0], quad.predicate, quad.ends[1]], " ", |item| self.item(item)) + &self.in_graph(quad.graph)
    }

    fn in_graph(&self, graph: Option<VarOrTerm>) -> String {
        graph.map_or(String::new(), |graph| format!(" in graph {}", self.item(graph)))
    }

    fn vars(&self, vars: &[Var]) -> String {
        list(vars, " ", |var| self.var(*var))
    }

    fn var(&self, var: Var) -> String {
        self.variables.name(var).to_owned()
    }

    fn term(&self, id: TermId) -> String {
        if let Some((predicate, number)) = id.as_alias() {
            return format!("{} (replica {number})", self.term(predicate));
        }
        if let Some(integer) = id.as_integer() {
            return integer.to_string();
        }
        // A plan is still worth showing if one of its terms cannot be read.
        match self.reader.borrow_mut().view(id) {
            Ok(view) => self.prefixes.term(&view.to_term()),
            Err(_) => format!("{id:?}"),
        }
    }

    fn item(&self, item: VarOrTerm) -> String {
        match item {
            VarOrTerm::Var(var) => self.var(var),
            VarOrTerm::Term(term) => self.term(term),
        }
    }

    fn label(&self, table: &TableRef) -> String {
        table.label.label(table.id, &|term| self.term(term))
    }

    fn labels(&self, tables: &[TableRef]) -> String {
        list(tables, " or ", |table| self.label(table))
    }

    fn table(&self, access: &TableAccess) -> String {
        access.derived.as_ref().map_or_else(|| self.term(access.predicate), |table| self.label(table))
    }

    /// The table, and the pattern that the run stands in for, which has `other` across from the centre.
    fn precomputed(&self, PrecomputedRead { table, centre, end, .. }: &PrecomputedRead, other: VarOrTerm) -> String {
        let table = self.label(table);
        let Some(end) = end else { return format!("\nof {table}") };
        let centre = self.var(*centre);
        let predicate = self.term(end.predicate);
        let other = self.item(other);
        match end.side {
            Side::Subject => format!("\nof {table}: {centre} {predicate} {other}"),
            Side::Object => format!("\nof {table}: {other} {predicate} {centre}"),
        }
    }

    fn probe(&self, probe: &Probe, value: &str) -> String {
        let key = self.item(probe.key);
        let table = self.table(&probe.access);
        match probe.access.side {
            Side::Subject => format!("\nby subject: {key} {table} {value}"),
            Side::Object => format!("\nby object: {value} {table} {key}"),
        }
    }

    fn constraints(&self, sets: &[Constraint]) -> String {
        list(sets, "", |set| format!("\nin {}", self.constraint(set)))
    }

    fn constraint(&self, Constraint { set, evidence }: &Constraint) -> String {
        let access = match evidence {
            Evidence::Query => return format!("{} listed values", set.len()),
            Evidence::Filter => return format!("{} candidates of a filter", set.len()),
            Evidence::Statistics(name) => return format!("{} terms that {name} allows", set.len()),
            Evidence::Indexes(tables) => return format!("{} terms found by {}", set.len(), self.labels(tables)),
            Evidence::Table(access) => access,
        };
        let (own, other) = if access.side == Side::Subject { ("subjects", "object") } else { ("objects", "subject") };
        let with = access.other.map_or(String::new(), |term| format!(" with {other} {}", self.term(term)));
        format!("{} {own} of {}{with}", set.len(), self.table(access))
    }

    fn aggregate(&self, aggregate: &Aggregate) -> String {
        let name = match aggregate.kind {
            AggregateKind::Count => "COUNT",
            AggregateKind::Sum => "SUM",
            AggregateKind::Average | AggregateKind::AverageOfSums => "AVG",
            AggregateKind::Min => "MIN",
            AggregateKind::Max => "MAX",
            AggregateKind::Sample => "SAMPLE",
            AggregateKind::Concat(_) => "GROUP_CONCAT",
        };
        let distinct = if aggregate.distinct.is_some() { "DISTINCT " } else { "" };
        format!(
            "\n{name}({distinct}{}) as {}",
            aggregate.argument.map_or("*".into(), |var| self.var(var)),
            self.var(aggregate.target)
        )
    }

    fn path(&self, path: &Path) -> String {
        let caret = |from: &Side| if *from == Side::Object { "^" } else { "" };
        match path {
            Path::Predicate(predicate, from) => format!("{}{}", caret(from), self.term(*predicate)),
            Path::AnyBut(predicates, from) => {
                format!("{}!({})", caret(from), list(predicates, "|", |term| self.term(*term)))
            }
            Path::Sequence(parts) => format!("({})", list(parts, "/", |part| self.path(part))),
            Path::Alternative(parts) => format!("({})", list(parts, "|", |part| self.path(part))),
            Path::Repeat { path, many: false, .. } => self.path(path) + "?",
            Path::Repeat { path, zero: true, .. } => self.path(path) + "*",
            Path::Repeat { path, .. } => self.path(path) + "+",
        }
    }

    fn expr(&self, expr: &Expr) -> String {
        let operands = |separator: &str| list(expr.operands(), separator, |operand| self.expr(operand));
        let infix = |operator: &str| format!("({})", operands(&format!(" {operator} ")));
        let call = |name: &str| format!("{name}({})", operands(", "));
        match expr {
            Expr::Constant(id, _) => self.term(*id),
            Expr::Var(var) => self.var(*var),
            Expr::Bound(var) => format!("BOUND({})", self.var(*var)),
            Expr::And(_) => infix("&&"),
            Expr::Or(_) => infix("||"),
            Expr::Not(_) => call("!"),
            Expr::SameTerm(_) => call("sameTerm"),
            Expr::Compare(Comparison::Equal, _) => infix("="),
            Expr::Compare(Comparison::Less, _) => infix("<"),
            Expr::Compare(Comparison::LessOrEqual, _) => infix("<="),
            Expr::Compare(Comparison::Greater, _) => infix(">"),
            Expr::Compare(Comparison::GreaterOrEqual, _) => infix(">="),
            Expr::In(..) => call("IN"),
            Expr::Arithmetic(ArithmeticOp::Add, _) => infix("+"),
            Expr::Arithmetic(ArithmeticOp::Subtract, _) => infix("-"),
            Expr::Arithmetic(ArithmeticOp::Multiply, _) => infix("*"),
            Expr::Arithmetic(ArithmeticOp::Divide, _) => infix("/"),
            Expr::Sign { negative, .. } => call(if *negative { "-" } else { "+" }),
            Expr::If(_) => call("IF"),
            Expr::Coalesce(_) => call("COALESCE"),
            Expr::Cast(cast, _) => call(&format!("xsd:{}", cast.name())),
            Expr::Call(function, _) => call(&function.to_string()),
        }
    }
}
