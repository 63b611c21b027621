//! One walk of a logical plan, which tells what all queries of its template have in common from their parameters.

use std::hash::Hash;
use std::mem::discriminant;

use foldhash::HashMap;
use tropism_storage::TermId;

use crate::algebra::{
    AggregateKind, ConstructedTerm, Expr, Expression, GroupBy, LogicalNode, LogicalOp, Modifier, Path, QuadPattern,
    Var, VarOrTerm,
};
use crate::context::Context;
use crate::derived::Subtree;

/// What a query makes of the solutions of its pattern.
pub(crate) struct QueryHead<'a> {
    /// `Select`, `Ask`, `Construct` or `Describe`.
    pub form: &'static str,
    pub projection: &'a [Var],
    pub constructed: Vec<ConstructedTerm>,
}

/// Takes what the queries of a template have in common, in the order of the walk.
pub(super) trait KeyWriter: Default {
    /// Begins a subtree.
    fn enter(&mut self);
    /// Ends the innermost subtree, and returns its key.
    fn leave(&mut self) -> u64;
    fn add(&mut self, part: impl Hash);
    /// Adds an occurrence of a variable.
    fn variable(&mut self, var: Var);
    /// A number to sort a variable by, which does not depend on its name. It has none before its first occurrence.
    fn rank(&self, var: Var) -> Option<usize>;
    /// Adds the layout of a `VALUES`, if that counts: how many rows it has, and where they have `UNDEF`.
    fn layout(&mut self, rows: &[Vec<TermId>]);
}

/// Where a parameter stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    /// In a pattern, or after `OFFSET` or `LIMIT`.
    Pattern,
    /// In an expression.
    Operand,
    /// In a `VALUES`.
    Data,
}

#[derive(Clone, Copy)]
pub(super) struct Parameter {
    pub term: TermId,
    pub place: Place,
}

/// It recurses as deep as the algebra does, so it needs the stack that planning has.
pub(super) struct TemplateWalk<'a, K> {
    context: &'a Context<'a>,
    pub key: K,
    pub subtrees: Vec<Subtree>,
    /// The index of the subtree that the walk is in.
    current: Option<usize>,
    /// The index of each operator's subtree, by the operator's address.
    pub indexes: HashMap<*const LogicalNode, usize>,
    pub parameters: Vec<Parameter>,
    /// Likewise, how many parameters came before each operator.
    pub first_parameters: HashMap<*const LogicalNode, usize>,
    /// By variable, how often it has occurred.
    pub occurrences: Vec<usize>,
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

impl<'a, K: KeyWriter> TemplateWalk<'a, K> {
    pub(super) fn new(context: &'a Context<'a>) -> Self {
        Self {
            context,
            key: K::default(),
            subtrees: Vec::new(),
            current: None,
            indexes: HashMap::default(),
            parameters: Vec::new(),
            first_parameters: HashMap::default(),
            occurrences: Vec::new(),
        }
    }

    /// Adds a subtree with whatever `contents` adds, and returns its key.
    pub(super) fn subtree(&mut self, operator: &'static str, contents: impl FnOnce(&mut Self)) -> u64 {
        let index = self.subtrees.len();
        let parent = self.current.replace(index);
        self.subtrees.push(Subtree { key: 0, operator, parent, predicates: Vec::new(), seconds: 0.0 });
        self.key.enter();
        self.key.add(operator);
        contents(self);
        self.subtrees[index].key = self.key.leave();
        self.current = parent;
        self.subtrees[index].key
    }

    pub(super) fn head(&mut self, head: &QueryHead<'_>) {
        // Only a table of solutions has its columns in an order.
        if head.form == "Select" {
            self.variables(head.projection);
        } else {
            self.variable_set(head.projection);
        }
        for term in &head.constructed {
            self.key.add(discriminant(term));
            match *term {
                ConstructedTerm::Predicate(VarOrTerm::Term(predicate)) => self.key_term(predicate),
                ConstructedTerm::Predicate(item) | ConstructedTerm::End(item) => self.item(item),
                ConstructedTerm::Blank(number) => self.key.add(number),
                ConstructedTerm::Triple => {}
            }
        }
    }

    pub(super) fn node(&mut self, node: &LogicalNode) {
        self.indexes.insert(node, self.subtrees.len());
        self.first_parameters.insert(node, self.parameters.len());
        self.subtree(operator_name(&node.op), |walk| walk.operands(&node.op));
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
                self.key.layout(&values.rows);
                values.rows.iter().flatten().for_each(|term| self.parameter(*term, Place::Data));
            }
            LogicalOp::Service(service) => {
                self.item(service.endpoint);
                self.key.add((&service.prologue, &service.text, service.silent));
                for var in service.vars() {
                    self.variable(var);
                }
            }
            LogicalOp::Join(inputs) => {
                for input in inputs {
                    match &input.op {
                        LogicalOp::Quad(quad) => {
                            self.first_parameters.insert(input, self.parameters.len());
                            self.quad(quad);
                        }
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
                self.variable(*var);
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
        self.key.add(discriminant(&quad.predicate));
        match quad.predicate {
            VarOrTerm::Term(predicate) => self.predicate(predicate),
            VarOrTerm::Var(var) => self.variable(var),
        }
        self.ends_and_graph(quad.ends, quad.graph);
    }

    fn ends_and_graph(&mut self, ends: [VarOrTerm; 2], graph: Option<VarOrTerm>) {
        self.key.add(graph.is_some());
        for item in ends.into_iter().chain(graph) {
            self.item(item);
        }
    }

    fn path(&mut self, path: &Path) {
        self.key.add(discriminant(path));
        match path {
            Path::Predicate(predicate, from) => {
                self.key.add(from);
                self.predicate(*predicate);
            }
            Path::AnyBut(excluded, from) => {
                self.key.add((from, excluded.len()));
                excluded.iter().for_each(|predicate| self.key_term(*predicate));
            }
            Path::Sequence(parts) | Path::Alternative(parts) => {
                self.key.add(parts.len());
                parts.iter().for_each(|part| self.path(part));
            }
            Path::Repeat { path, zero, many } => {
                self.key.add((zero, many));
                self.path(path);
            }
        }
    }

    fn modifier(&mut self, modifier: &Modifier) {
        match modifier {
            Modifier::Group(group) => self.group(group),
            Modifier::Order(keys) => {
                for key in keys {
                    self.key.add(key.descending);
                    self.variable(key.var);
                }
            }
            Modifier::Distinct(vars) => self.variable_set(vars),
            Modifier::Slice { offset, limit } => {
                self.key.add(limit.is_some());
                for number in [*offset].into_iter().chain(*limit) {
                    // A number that is too large for an id has none.
                    let id = i64::try_from(number).ok().and_then(TermId::integer);
                    self.parameter(id.unwrap_or(TermId::NONE), Place::Pattern);
                }
            }
        }
    }

    fn group(&mut self, group: &GroupBy) {
        self.variable_set(&group.keys);
        for aggregate in &group.aggregates {
            self.key.add((discriminant(&aggregate.kind), aggregate.distinct.is_some()));
            if let AggregateKind::Concat(separator) = &aggregate.kind {
                self.key.add(separator);
            }
            self.variables(aggregate.argument.as_slice());
            self.variable_set(aggregate.distinct.as_deref().unwrap_or_default());
            self.variable(aggregate.target);
        }
    }

    /// The pattern of each `EXISTS` becomes an input of the operator that has the expression.
    fn expression(&mut self, expression: &Expression) {
        for test in &expression.exists {
            self.node(&test.node);
            self.variable(test.flag);
        }
        expression.tree.visit(&mut |expr| {
            // With the number of operands, the order of the visit determines the tree.
            self.key.add((discriminant(expr), expr.operands().count()));
            match expr {
                Expr::Constant(term, _) => self.parameter(*term, Place::Operand),
                Expr::Var(var) | Expr::Bound(var) => self.variable(*var),
                Expr::Compare(comparison, _) => self.key.add(discriminant(comparison)),
                Expr::Arithmetic(operation, _) => self.key.add(discriminant(operation)),
                Expr::Sign { negative, .. } => self.key.add(negative),
                Expr::Cast(cast, _) => self.key.add(cast.name()),
                Expr::Call(function, _) => self.key.add(function),
                Expr::And(_) | Expr::Or(_) | Expr::Not(_) | Expr::SameTerm(_) => {}
                Expr::In(..) | Expr::If(_) | Expr::Coalesce(_) => {}
            }
        });
    }

    fn parameter(&mut self, term: TermId, place: Place) {
        self.parameters.push(Parameter { term, place });
    }

    fn variable(&mut self, var: Var) {
        if self.occurrences.len() <= var.0 {
            self.occurrences.resize(var.0 + 1, 0);
        }
        self.occurrences[var.0] += 1;
        self.key.variable(var);
    }

    /// Adds variables whose order means nothing. The parser sorts some such lists by name, which must not count.
    fn variable_set(&mut self, vars: &[Var]) {
        let mut sorted = vars.to_vec();
        sorted.sort_by_key(|var| self.key.rank(*var));
        self.variables(&sorted);
    }

    fn variables(&mut self, vars: &[Var]) {
        self.key.add(vars.len());
        vars.iter().for_each(|var| self.variable(*var));
    }

    /// A position whose constant is a parameter.
    fn item(&mut self, item: VarOrTerm) {
        self.key.add(discriminant(&item));
        match item {
            VarOrTerm::Var(var) => self.variable(var),
            VarOrTerm::Term(term) => self.parameter(term, Place::Pattern),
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
            self.key.add(self.context.reader().get(term).ok());
        } else {
            self.key.add(term);
        }
    }
}
