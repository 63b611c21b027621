//! A plan as text: one line per step, in the order that rows pass through them.

use std::cell::RefCell;
use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;

use tropism_storage::{Side, TermId};

use super::prefixes::PrefixMap;
use super::{Constraint, GroupRead, HashJoin, Op, Origin, Plan, Probe, Right, Source};
use crate::algebra::{Aggregate, AggregateKind, Expr, Path, QuadPattern, Var, VarOrTerm, Variables};
use crate::context::Context;
use crate::derived::TableRef;
use crate::terms::TermDecoder;
use crate::value::compare::Comparison;
use crate::value::number::ArithmeticOp;

struct Printer<'a> {
    variables: &'a Variables,
    prefixes: &'a PrefixMap,
    reader: RefCell<TermDecoder<'a>>,
    analyzed: bool,
}

/// With `analyzed`, the plan has been run, and each step also shows the rows that it really passed on.
pub(crate) fn explain(
    plan: &Plan<'_>,
    variables: &Variables,
    prefixes: &PrefixMap,
    context: &Context<'_>,
    analyzed: bool,
) -> String {
    let mut out = String::new();
    Printer { variables, prefixes, reader: RefCell::new(context.reader()), analyzed }.plan(plan, 0, &mut out);
    out
}

fn list<T>(items: impl IntoIterator<Item = T>, separator: &str, show: impl FnMut(T) -> String) -> String {
    items.into_iter().map(show).collect::<Vec<_>>().join(separator)
}

impl Printer<'_> {
    fn plan(&self, plan: &Plan<'_>, depth: usize, out: &mut String) {
        let indent = "    ".repeat(depth);
        for step in &plan.steps {
            let text = self.op(&step.op);
            let (head, details) = text.split_once('\n').unwrap_or((&text, ""));
            let actual = if self.analyzed { format!(", actual {}", step.rows.load(Relaxed)) } else { String::new() };
            let traffic = match &step.op {
                Op::Gather(gather) if self.analyzed => {
                    let own = gather.traffic.own.load(Relaxed);
                    let further = gather.traffic.further.load(Relaxed);
                    format!(" [bytes: {own} gathered, {further} exchanged by the other nodes]")
                }
                Op::Exchange(exchange) if self.analyzed => {
                    format!(" [bytes: {} exchanged]", exchange.traffic.own.load(Relaxed))
                }
                _ => String::new(),
            };
            let _ = writeln!(out, "{indent}{head}  [rows: estimated {:.0}{actual}]{traffic}", step.estimate);
            details.lines().for_each(|line| _ = writeln!(out, "{indent}  {line}"));
            match &step.op {
                Op::Union(branches) => branches.iter().enumerate().for_each(|(index, branch)| {
                    let _ = writeln!(out, "{indent}  branch {}", index + 1);
                    self.plan(branch, depth + 1, out);
                }),
                Op::Optional { branch, .. } | Op::Exists { branch, .. } => self.plan(branch, depth + 1, out),
                Op::Gather(gather) => gather.local.iter().for_each(|local| self.plan(local, depth + 1, out)),
                Op::Exchange(exchange) => exchange.local.iter().for_each(|local| self.plan(local, depth + 1, out)),
                Op::HashJoin(HashJoin { right: Right::Plan(right), .. }) => self.plan(right, depth + 1, out),
                _ => {}
            }
        }
    }

    /// A heading, then a line for each table or set that the step reads.
    fn op(&self, op: &Op<'_>) -> String {
        let vars = |vars: &[Var]| list(vars, " ", |var| self.var(*var));
        let sets = |sets: &[Constraint]| list(sets, "", |set| format!("\nin {}", self.constraint(set)));
        let graph =
            |graph: Option<VarOrTerm>| graph.map_or(String::new(), |graph| format!(" in graph {}", self.item(graph)));
        let quad = |quad: &QuadPattern| {
            list([quad.ends[0], quad.predicate, quad.ends[1]], " ", |item| self.item(item)) + &graph(quad.graph)
        };
        match op {
            Op::Empty(Origin::Table(source)) if source.derived.is_some() => format!("Empty\nby {}", self.table(source)),
            Op::Empty(Origin::Statistics(name)) => format!("Empty\nby {name}"),
            Op::Empty(_) => "Empty".into(),
            Op::Scan { read, weighted, .. } => {
                let counts = if *weighted { ", with its counts" } else { "" };
                format!("Scan {}{counts}{}", self.var(read.centre), self.group_read(read, read.key))
            }
            Op::Cells { read, var } => {
                format!("Cells {}{}", self.var(*var), self.group_read(read, VarOrTerm::Var(*var)))
            }
            Op::Seed { var, sets: all } => format!("Seed {}{}", self.var(*var), sets(all)),
            Op::Member { var, sets: all } => format!("Member {}{}", self.var(*var), sets(all)),
            Op::Expand { var, probes, sets: all } => {
                let name = if probes.len() > 1 { "Intersect" } else { "Expand" };
                format!(
                    "{name} {}{}{}",
                    self.var(*var),
                    list(probes, "", |probe| self.probe(probe, &self.var(*var))),
                    sets(all)
                )
            }
            Op::Check { probe, value } => format!("Check{}", self.probe(probe, &self.item(*value))),
            Op::Count(probe) => format!("Count{}", self.probe(probe, "[]")),
            Op::Match { pattern, .. } => format!("Match {}", quad(pattern)),
            Op::Gather(gather) => {
                let alone = if gather.is_alone { ", with no exchange" } else { "" };
                format!("Gather from the owner of {}{alone}", self.item(gather.fragment.pin))
            }
            Op::Owned { var, .. } => format!("Keep the rows whose {} is this node's to read", self.var(*var)),
            Op::Exchange(exchange) => {
                let keys = if exchange.keys.is_empty() { "no key".into() } else { vars(&exchange.keys) };
                let to = if exchange.is_routed {
                    format!("the owner of {}", self.item(exchange.quads[0].ends[0]))
                } else {
                    "all nodes".into()
                };
                format!(
                    "Exchange {keys} with {to}{}",
                    list(&exchange.quads, "", |pattern| format!("\nfor {}", quad(pattern)))
                )
            }
            Op::NamedGraph(name) => format!("NamedGraph {}", self.item(*name)),
            Op::Path { pattern, .. } => {
                let [subject, object] = pattern.ends.map(|end| self.item(end));
                format!("Path {subject} {} {object}{}", self.path(&pattern.path), graph(pattern.graph))
            }
            Op::Filter(expression) => format!("Filter {}", self.expr(&expression.tree)),
            Op::Bind { var, expression } => format!("Bind {} to {}", self.var(*var), self.expr(&expression.tree)),
            Op::Copy { from, to } => format!("Bind {} to {}", self.var(*to), self.var(*from)),
            Op::Fold { .. } => "Fold equal rows".into(),
            Op::Union(_) => "Union".into(),
            Op::Optional { .. } => "Optional".into(),
            Op::Exists { flag, .. } => flag.map_or("NotExists".into(), |flag| format!("Exists as {}", self.var(flag))),
            Op::HashJoin(join) => {
                let on = if join.shared.is_empty() { String::new() } else { format!(" on {}", vars(&join.shared)) };
                match &join.right {
                    Right::Values(values) => format!("Values {}{on}", vars(&values.vars)),
                    Right::Plan(_) => format!("{}{on}", if join.minus.is_some() { "HashMinus" } else { "HashJoin" }),
                }
            }
            Op::Service(service) => format!("Service {}", self.item(service.endpoint)),
            Op::Group(group) => {
                let by = if group.keys.is_empty() { String::new() } else { format!(" by {}", vars(&group.keys)) };
                let name = if group.is_partial { "PartialGroup" } else { "Group" };
                format!("{name}{by}{}", list(&group.aggregates, "", |aggregate| self.aggregate(aggregate)))
            }
            Op::Order(order) => {
                let keys =
                    list(order.keys, ", ", |key| self.var(key.var) + if key.descending { " descending" } else { "" });
                order.top.rows.map_or(format!("Sort by {keys}"), |rows| format!("Top {rows} by {keys}"))
            }
            Op::Distinct(all) => format!("Distinct {}", vars(all)),
            Op::Slice { offset, limit } => {
                format!("Slice offset {offset}{}", list(limit, "", |limit| format!(" limit {limit}")))
            }
        }
    }

    fn var(&self, var: Var) -> String {
        self.variables.name(var).to_owned()
    }

    fn term(&self, id: TermId) -> String {
        if let Some((predicate, number)) = id.as_alias() {
            return format!("{} (replica {number})", self.term(predicate));
        }

        let term = self.reader.borrow_mut().view(id).map(|view| view.to_term());
        id.as_integer()
            .map(|integer| integer.to_string())
            .or(term.ok().as_ref().map(|term| self.prefixes.term(term)))
            .unwrap_or(format!("{id:?}"))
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

    fn table(&self, source: &Source) -> String {
        source.derived.as_ref().map_or_else(|| self.term(source.predicate), |table| self.label(table))
    }

    fn group_read(&self, GroupRead { table, centre, end, .. }: &GroupRead, other: VarOrTerm) -> String {
        let table = self.label(table);
        let Some(end) = end else { return format!("\nof {table}") };
        let mut ends = [self.var(*centre), self.item(other)];
        ends.rotate_left(end.side as usize);
        format!("\nof {table}: {} {} {}", ends[0], self.term(end.predicate), ends[1])
    }

    fn probe(&self, probe: &Probe, value: &str) -> String {
        let key = self.item(probe.key);
        let table = self.table(&probe.source);
        match probe.source.side {
            Side::Subject => format!("\nby subject: {key} {table} {value}"),
            Side::Object => format!("\nby object: {value} {table} {key}"),
        }
    }

    fn constraint(&self, Constraint { set, origin }: &Constraint) -> String {
        let source = match origin {
            Origin::Query => return format!("{} listed values", set.len()),
            Origin::Statistics(name) => return format!("{} terms that {name} allows", set.len()),
            Origin::Table(source) => source,
        };
        let (own, other) = if source.side == Side::Subject { ("subjects", "object") } else { ("objects", "subject") };
        let with = source.other.map_or(String::new(), |term| format!(" with {other} {}", self.term(term)));
        format!("{} {own} of {}{with}", set.len(), self.table(source))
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
            Path::Repeat { path, zero, many } => {
                self.path(path)
                    + if !many {
                        "?"
                    } else if *zero {
                        "*"
                    } else {
                        "+"
                    }
            }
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
