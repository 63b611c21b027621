//! A query that has run, as a [`Template`]: what adaptation is told of whole queries.
//!
//! One walk of the logical plan hashes what all queries of a template have in common, and lists the rest as parameters.
//!
//! | In the key | A parameter |
//! |---|---|
//! | The query's form, its projection and its operators | Subjects, objects, graph names and endpoints |
//! | Predicates, also those of paths | The constants of expressions |
//! | Functions and aggregates | The numbers of `OFFSET` and `LIMIT` |
//! | Which positions have the same variable (see `key`) | The data of `VALUES`, which comes last |
//!
//! The dataset is in neither. The pattern of a `SERVICE` is another host's business, and is in the key as it was
//! written.
//!
//! Each step of the physical plan knows the logical operator that it was planned for, and its time goes to that
//! operator's subtree. The triple patterns of a join are planned together, so they have no subtrees of their own.

mod key;

use std::mem::discriminant;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use tropism_storage::TermId;

use super::physical::{Plan, Step};
use crate::algebra::{
    AggregateKind, ConstructedTerm, Expr, Expression, GroupBy, LogicalNode, LogicalOp, Modifier, Path, QuadPattern,
    Var, VarOrTerm,
};
use crate::context::Context;
use crate::derived::{Subtree, Template};
use key::SubtreeHasher;

/// What a query makes of the solutions of its pattern.
pub(crate) struct QueryHead<'a> {
    /// `Select`, `Ask`, `Construct` or `Describe`.
    pub form: &'static str,
    pub projection: &'a [Var],
    pub constructed: Vec<ConstructedTerm>,
}

/// The template of a query, with the times of the `plan` that was made for its pattern `root`.
///
/// It recurses as deep as the algebra does, so it needs the stack that planning had.
pub(crate) fn template_of(
    head: &QueryHead<'_>,
    root: &LogicalNode,
    plan: &Plan<'_>,
    context: &Context<'_>,
) -> Template {
    let mut builder = TemplateBuilder::new(context);
    let key = builder.subtree(head.form, |builder| {
        builder.node(root);
        builder.head(head);
    });
    builder.add_times(plan);
    let TemplateBuilder { mut subtrees, mut parameters, values, .. } = builder;
    // Each subtree comes before its inputs, so backward each is complete before it is added to its parent.
    for index in (0..subtrees.len()).rev() {
        if let Some(parent) = subtrees[index].parent {
            subtrees[parent].seconds += subtrees[index].seconds;
        }
    }
    // `VALUES` has any number of rows. With those last, every other parameter has a fixed position.
    parameters.extend(values);
    Template { key, parameters, subtrees }
}

struct TemplateBuilder<'a> {
    context: &'a Context<'a>,
    hasher: SubtreeHasher,
    subtrees: Vec<Subtree>,
    /// The index of the subtree that the walk is in.
    current: Option<usize>,
    /// The index of each operator's subtree, by the operator's address.
    indexes: HashMap<*const LogicalNode, usize>,
    parameters: Vec<TermId>,
    /// The data of every `VALUES`, row by row.
    values: Vec<TermId>,
}

fn operator_name(op: &LogicalOp) -> &'static str {
    match op {
        LogicalOp::Quad(_) => "Pattern",
        LogicalOp::Path(_) => "Path",
        LogicalOp::NamedGraph(_) => "NamedGraph",
        LogicalOp::Values(_) => "Values",
        LogicalOp::Service(_) => "Service",
        LogicalOp::Join(_) => "Join",
        LogicalOp::Union(_) => "Union",
        LogicalOp::Optional { .. } => "Optional",
        LogicalOp::Minus { .. } => "Minus",
        LogicalOp::Filter { .. } => "Filter",
        LogicalOp::Bind { .. } => "Bind",
        LogicalOp::Graph { .. } => "Graph",
        LogicalOp::Modified { modifier: Modifier::Group(_), .. } => "Group",
        LogicalOp::Modified { modifier: Modifier::Order(_), .. } => "Order",
        LogicalOp::Modified { modifier: Modifier::Distinct(_), .. } => "Distinct",
        LogicalOp::Modified { modifier: Modifier::Slice { .. }, .. } => "Slice",
    }
}

impl<'a> TemplateBuilder<'a> {
    fn new(context: &'a Context<'a>) -> Self {
        Self {
            context,
            hasher: SubtreeHasher::default(),
            subtrees: Vec::new(),
            current: None,
            indexes: HashMap::default(),
            parameters: Vec::new(),
            values: Vec::new(),
        }
    }

    /// Adds a subtree with whatever `contents` adds, and returns its key.
    fn subtree(&mut self, operator: &'static str, contents: impl FnOnce(&mut Self)) -> u64 {
        let index = self.subtrees.len();
        let parent = self.current.replace(index);
        self.subtrees.push(Subtree { key: 0, operator, parent, predicates: Vec::new(), seconds: 0.0 });
        self.hasher.enter();
        self.hasher.add(operator);
        contents(self);
        self.subtrees[index].key = self.hasher.leave();
        self.current = parent;
        self.subtrees[index].key
    }

    fn head(&mut self, head: &QueryHead<'_>) {
        // Only a table of solutions has its columns in an order.
        if head.form == "Select" {
            self.variables(head.projection);
        } else {
            self.hasher.variable_set(head.projection);
        }
        for term in &head.constructed {
            self.hasher.add(discriminant(term));
            match *term {
                ConstructedTerm::Predicate(VarOrTerm::Term(predicate)) => self.key_term(predicate),
                ConstructedTerm::Predicate(item) | ConstructedTerm::End(item) => self.item(item),
                ConstructedTerm::Blank(number) => self.hasher.add(number),
                ConstructedTerm::Triple => {}
            }
        }
    }

    fn node(&mut self, node: &LogicalNode) {
        self.indexes.insert(node, self.subtrees.len());
        self.subtree(operator_name(&node.op), |builder| builder.operands(&node.op));
    }

    /// The inputs come first, so that the operator's own variables have had their occurrences there.
    fn operands(&mut self, op: &LogicalOp) {
        match op {
            LogicalOp::Quad(quad) => self.quad(quad),
            LogicalOp::Path(pattern) => {
                self.path(&pattern.path);
                self.ends_and_graph(pattern.ends, pattern.graph);
            }
            LogicalOp::NamedGraph(name) => self.item(*name),
            LogicalOp::Values(values) => {
                self.variables(&values.vars);
                self.values.extend(values.rows.iter().flatten());
            }
            LogicalOp::Service(service) => {
                self.item(service.endpoint);
                self.hasher.add((&service.prologue, &service.text, service.silent));
                for var in service.vars() {
                    self.hasher.variable(var);
                }
            }
            LogicalOp::Join(inputs) => {
                for input in inputs {
                    match &input.op {
                        LogicalOp::Quad(quad) => self.quad(quad),
                        _ => self.node(input),
                    }
                }
            }
            LogicalOp::Union(branches) => branches.iter().for_each(|branch| self.node(branch)),
            LogicalOp::Optional { left, right, conditions } => {
                self.node(left);
                self.node(right);
                conditions.iter().for_each(|condition| self.expression(condition));
            }
            LogicalOp::Minus { left, right } => {
                self.node(left);
                self.node(right);
            }
            LogicalOp::Filter { inner, conditions } => {
                self.node(inner);
                conditions.iter().for_each(|condition| self.expression(condition));
            }
            LogicalOp::Bind { inner, var, expression } => {
                self.node(inner);
                self.expression(expression);
                self.hasher.variable(*var);
            }
            LogicalOp::Graph { inner, name, active } => {
                self.node(inner);
                self.variables(&[*name, *active]);
            }
            LogicalOp::Modified { inner, modifier } => {
                self.node(inner);
                self.modifier(modifier);
            }
        }
    }

    fn quad(&mut self, quad: &QuadPattern) {
        self.hasher.add(discriminant(&quad.predicate));
        match quad.predicate {
            VarOrTerm::Term(predicate) => self.predicate(predicate),
            VarOrTerm::Var(var) => self.hasher.variable(var),
        }
        self.ends_and_graph(quad.ends, quad.graph);
    }

    fn ends_and_graph(&mut self, ends: [VarOrTerm; 2], graph: Option<VarOrTerm>) {
        self.hasher.add(graph.is_some());
        for item in ends.into_iter().chain(graph) {
            self.item(item);
        }
    }

    fn path(&mut self, path: &Path) {
        self.hasher.add(discriminant(path));
        match path {
            Path::Predicate(predicate, from) => {
                self.hasher.add(from);
                self.predicate(*predicate);
            }
            Path::AnyBut(excluded, from) => {
                self.hasher.add((from, excluded.len()));
                excluded.iter().for_each(|predicate| self.key_term(*predicate));
            }
            Path::Sequence(parts) | Path::Alternative(parts) => {
                self.hasher.add(parts.len());
                parts.iter().for_each(|part| self.path(part));
            }
            Path::Repeat { path, zero, many } => {
                self.hasher.add((zero, many));
                self.path(path);
            }
        }
    }

    fn modifier(&mut self, modifier: &Modifier) {
        match modifier {
            Modifier::Group(group) => self.group(group),
            Modifier::Order(keys) => {
                for key in keys {
                    self.hasher.add(key.descending);
                    self.hasher.variable(key.var);
                }
            }
            Modifier::Distinct(vars) => self.hasher.variable_set(vars),
            Modifier::Slice { offset, limit } => {
                self.hasher.add(limit.is_some());
                for number in [*offset].into_iter().chain(*limit) {
                    // A number that is too large for an id has none.
                    let id = i64::try_from(number).ok().and_then(TermId::integer);
                    self.parameters.push(id.unwrap_or(TermId::NONE));
                }
            }
        }
    }

    fn group(&mut self, group: &GroupBy) {
        self.hasher.variable_set(&group.keys);
        for aggregate in &group.aggregates {
            self.hasher.add((discriminant(&aggregate.kind), aggregate.distinct.is_some()));
            if let AggregateKind::Concat(separator) = &aggregate.kind {
                self.hasher.add(separator);
            }
            self.variables(aggregate.argument.as_slice());
            self.hasher.variable_set(aggregate.distinct.as_deref().unwrap_or_default());
            self.hasher.variable(aggregate.target);
        }
    }

    /// The pattern of each `EXISTS` becomes an input of the operator that has the expression.
    fn expression(&mut self, expression: &Expression) {
        for test in &expression.exists {
            self.node(&test.node);
            self.hasher.variable(test.flag);
        }
        expression.tree.visit(&mut |expr| {
            // With the number of operands, the order of the visit determines the tree.
            self.hasher.add((discriminant(expr), expr.operands().count()));
            match expr {
                Expr::Constant(term, _) => self.parameters.push(*term),
                Expr::Var(var) | Expr::Bound(var) => self.hasher.variable(*var),
                Expr::Compare(comparison, _) => self.hasher.add(discriminant(comparison)),
                Expr::Arithmetic(operation, _) => self.hasher.add(discriminant(operation)),
                Expr::Sign { negative, .. } => self.hasher.add(negative),
                Expr::Cast(cast, _) => self.hasher.add(cast.name()),
                Expr::Call(function, _) => self.hasher.add(function),
                Expr::And(_) | Expr::Or(_) | Expr::Not(_) | Expr::SameTerm(_) => {}
                Expr::In(..) | Expr::If(_) | Expr::Coalesce(_) => {}
            }
        });
    }

    fn variables(&mut self, vars: &[Var]) {
        self.hasher.add(vars.len());
        vars.iter().for_each(|var| self.hasher.variable(*var));
    }

    /// A position whose constant is a parameter.
    fn item(&mut self, item: VarOrTerm) {
        self.hasher.add(discriminant(&item));
        match item {
            VarOrTerm::Var(var) => self.hasher.variable(var),
            VarOrTerm::Term(term) => self.parameters.push(term),
        }
    }

    /// A predicate whose table is read.
    fn predicate(&mut self, predicate: TermId) {
        self.key_term(predicate);
        // One that the store lacks has no id that would mean anything after this query.
        if let Some(current) = self.current
            && predicate.is_in_dictionary()
        {
            self.subtrees[current].predicates.push(predicate);
        }
    }

    /// A constant that is a part of the key.
    fn key_term(&mut self, term: TermId) {
        // A term that the store lacks is numbered by its turn in this query, so only its text identifies it.
        if term.as_local().is_some() {
            self.hasher.add(self.context.reader().get(term).ok());
        } else {
            self.hasher.add(term);
        }
    }

    /// Gives each subtree the time of the steps that were planned for its root.
    fn add_times(&mut self, plan: &Plan<'_>) {
        let nanos = |step: &Step<'_>| step.nanos.load(Relaxed);
        for step in &plan.steps {
            // A step's time includes that of its subplans, whose steps are counted for themselves.
            let nested: u64 = step.op.subplans().iter().flat_map(|subplan| &subplan.steps).map(nanos).sum();
            let index = step.planned_for.and_then(|node| self.indexes.get(&std::ptr::from_ref(node)));
            self.subtrees[index.copied().unwrap_or(0)].seconds += nanos(step).saturating_sub(nested) as f64 / 1e9;
            step.op.subplans().iter().for_each(|subplan| self.add_times(subplan));
        }
    }
}

#[cfg(test)]
mod tests;
