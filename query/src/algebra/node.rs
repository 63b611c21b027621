//! The tree of logical operators, and what is known of the variables in each subtree.

use super::expr::Expr;
use super::modifiers::{AggregateKind, GroupBy, Modifier};
use super::patterns::{PathPattern, QuadPattern, ServicePattern, Values, VarOrTerm};
use super::vars::{Var, VarSet};

/// An expression, with what the planner must know to place it.
pub(crate) struct Expression {
    pub tree: Expr,
    pub exists: Vec<ExistsTest>,
    /// The variables that it reads, those of the tests' patterns included.
    pub mentioned: VarSet,
    /// Whether it can give different results for equal rows.
    pub volatile: bool,
}

/// An `EXISTS` in an expression, whose tree reads the outcome from the variable `flag`.
pub(crate) struct ExistsTest {
    pub flag: Var,
    pub node: LogicalNode,
}

/// An operator of SPARQL's algebra, with its operands.
pub(crate) enum LogicalOp {
    Quad(QuadPattern),
    Path(PathPattern),
    /// Each named graph, or a check that a term names one.
    NamedGraph(VarOrTerm),
    Values(Values),
    Service(ServicePattern),
    Join(Vec<LogicalNode>),
    Union(Vec<LogicalNode>),
    Optional {
        left: Box<LogicalNode>,
        right: Box<LogicalNode>,
        conditions: Vec<Expression>,
    },
    Minus {
        left: Box<LogicalNode>,
        right: Box<LogicalNode>,
    },
    Filter {
        inner: Box<LogicalNode>,
        conditions: Vec<Expression>,
    },
    Bind {
        inner: Box<LogicalNode>,
        var: Var,
        expression: Expression,
    },
    /// `GRAPH ?name`. Inside, the graph is the variable `active`, which the query cannot mention.
    Graph {
        inner: Box<LogicalNode>,
        name: Var,
        active: Var,
    },
    Modified {
        inner: Box<LogicalNode>,
        modifier: Modifier,
    },
}

impl LogicalOp {
    /// The expressions that the operator itself evaluates.
    pub(crate) fn expressions(&self) -> &[Expression] {
        match self {
            Self::Optional { conditions, .. } | Self::Filter { conditions, .. } => conditions,
            Self::Bind { expression, .. } => std::slice::from_ref(expression),
            _ => &[],
        }
    }

    /// As [`Self::children`], by value.
    fn into_children(self) -> Vec<LogicalNode> {
        match self {
            Self::Join(list) | Self::Union(list) => list,
            Self::Optional { left, right, .. } | Self::Minus { left, right } => vec![*left, *right],
            Self::Filter { inner, .. }
            | Self::Bind { inner, .. }
            | Self::Graph { inner, .. }
            | Self::Modified { inner, .. } => vec![*inner],
            Self::Quad(_) | Self::Path(_) | Self::NamedGraph(_) | Self::Values(_) | Self::Service(_) => Vec::new(),
        }
    }

    /// Its inputs, other than the patterns in its expressions.
    pub(crate) fn children(&self) -> impl Iterator<Item = &LogicalNode> {
        let (list, last): (&[LogicalNode], Option<&LogicalNode>) = match self {
            Self::Join(list) | Self::Union(list) => (list, None),
            Self::Optional { left, right, .. } | Self::Minus { left, right } => {
                (std::slice::from_ref(left), Some(right))
            }
            Self::Filter { inner, .. }
            | Self::Bind { inner, .. }
            | Self::Graph { inner, .. }
            | Self::Modified { inner, .. } => (&[], Some(inner)),
            Self::Quad(_) | Self::Path(_) | Self::NamedGraph(_) | Self::Values(_) | Self::Service(_) => (&[], None),
        };
        list.iter().chain(last)
    }
}

/// A subtree of the logical plan.
pub(crate) struct LogicalNode {
    pub op: LogicalOp,
    /// Bound in every solution.
    pub certain: VarSet,
    /// Bound in some solution, perhaps.
    pub possible: VarSet,
    pub mentioned: VarSet,
    /// The variables whose being bound beforehand would change the solutions, and not merely select among them.
    pub hazards: VarSet,
    /// Whether evaluating it twice can give different solutions.
    pub volatile: bool,
    /// Whether it has a subquery's modifier or a `SERVICE`, which nodes must not each evaluate for themselves.
    pub is_collective: bool,
}

impl LogicalNode {
    pub(crate) fn new(op: LogicalOp) -> Self {
        let mut facts = BindingFacts::default();
        facts.derive(&op);
        let BindingFacts { certain, possible, mentioned, hazards, volatile } = facts;
        let is_collective = matches!(op, LogicalOp::Modified { .. } | LogicalOp::Service(_))
            || op.children().any(|child| child.is_collective);
        Self { op, certain, possible, mentioned, hazards, volatile, is_collective }
    }

    /// This node and all below it, other than those in expressions, in an order that depends only on the query.
    pub(crate) fn walk(&self) -> impl Iterator<Item = &Self> {
        let mut pending = vec![self];
        std::iter::from_fn(move || pending.pop().inspect(|node| pending.extend(node.op.children())))
    }

    /// The node at this position of [`Self::walk`], taken out of the tree.
    pub(crate) fn into_subtree(self, position: usize) -> Option<Self> {
        let mut pending = vec![self];
        for _ in 0..position {
            let passed = pending.pop()?;
            pending.extend(passed.op.into_children());
        }
        pending.pop()
    }

    /// The operators that every solution of it has come through.
    pub(crate) fn required_parts(&self) -> Vec<&Self> {
        let mut parts = vec![self];
        let mut next = 0;
        while let Some(part) = parts.get(next) {
            next += 1;
            match &part.op {
                LogicalOp::Join(inputs) => parts.extend(inputs),
                LogicalOp::Optional { left: inner, .. }
                | LogicalOp::Minus { left: inner, .. }
                | LogicalOp::Filter { inner, .. }
                | LogicalOp::Bind { inner, .. }
                | LogicalOp::Graph { inner, .. } => parts.push(inner),
                _ => {}
            }
        }
        parts
    }

    /// The modifier at its root, if it has one there.
    pub(crate) fn modifier(&self) -> Option<&Modifier> {
        if let LogicalOp::Modified { modifier, .. } = &self.op { Some(modifier) } else { None }
    }

    /// One flat join of the members. A join of one member is that member, and of none the one empty solution.
    pub(crate) fn join(members: impl IntoIterator<Item = Self>) -> Self {
        let mut flat = Vec::new();
        for member in members {
            match member.op {
                LogicalOp::Join(members) => flat.extend(members),
                _ => flat.push(member),
            }
        }
        match <[Self; 1]>::try_from(flat) {
            Ok([only]) => only,
            Err(members) => Self::new(LogicalOp::Join(members)),
        }
    }
}

/// The fields of a [`LogicalNode`] that follow from its operands, while they are worked out.
#[derive(Default)]
struct BindingFacts {
    certain: VarSet,
    possible: VarSet,
    mentioned: VarSet,
    hazards: VarSet,
    volatile: bool,
}

impl BindingFacts {
    fn binds(&mut self, vars: impl IntoIterator<Item = Var>, always: bool) {
        for var in vars {
            self.possible.insert(var);
            self.mentioned.insert(var);
            if always {
                self.certain.insert(var);
            }
        }
    }

    /// An operand whose bindings are in the solutions.
    fn include(&mut self, node: &LogicalNode) {
        self.certain |= &node.certain;
        self.possible |= &node.possible;
        self.mentioned |= &node.mentioned;
        self.hazards |= &node.hazards;
        self.volatile |= node.volatile;
    }

    /// Something that looks at `vars` in the solutions so far, and would notice a binding from outside.
    fn reads(&mut self, vars: &VarSet, volatile: bool) {
        self.mentioned |= vars;
        self.hazards |= &(vars - &self.certain);
        self.volatile |= volatile;
    }

    fn evaluates<'a>(&mut self, expressions: impl IntoIterator<Item = &'a Expression>) {
        expressions.into_iter().for_each(|expression| self.reads(&expression.mentioned, expression.volatile));
    }

    fn derive(&mut self, op: &LogicalOp) {
        match op {
            LogicalOp::Quad(quad) => self.binds(quad.vars(), true),
            LogicalOp::Path(path) => {
                self.binds(path.ends.into_iter().chain(path.graph).filter_map(VarOrTerm::var), true)
            }
            LogicalOp::NamedGraph(graph) => self.binds(graph.var(), true),
            LogicalOp::Values(Values { vars, rows }) => {
                for (column, var) in vars.iter().enumerate() {
                    // A column with `UNDEF` in it is not always bound.
                    self.binds([*var], rows.iter().all(|row| !row[column].is_none()));
                }
            }
            LogicalOp::Service(service) => {
                self.binds(service.vars(), false);
                self.mentioned.extend(service.endpoint.var());
            }
            LogicalOp::Join(members) => members.iter().for_each(|member| self.include(member)),
            LogicalOp::Union(branches) => {
                branches.iter().for_each(|branch| self.include(branch));
                // Only what every branch binds is certain.
                branches.iter().for_each(|branch| self.certain = &self.certain & &branch.certain);
            }
            LogicalOp::Optional { left, right, conditions } => {
                self.include(left);
                // A binding from outside could turn a match of the right side into none, and so bring a row back
                // unextended.
                self.reads(&right.mentioned, right.volatile);
                self.evaluates(conditions);
                self.possible |= &right.possible;
            }
            LogicalOp::Minus { left, right } => {
                self.include(left);
                self.reads(&right.mentioned, right.volatile);
            }
            LogicalOp::Filter { inner, conditions } => {
                self.include(inner);
                self.evaluates(conditions);
            }
            LogicalOp::Bind { inner, var, expression } => {
                self.include(inner);
                self.evaluates([expression]);
                self.binds([*var], expression.tree.never_fails(&inner.certain));
            }
            LogicalOp::Graph { inner, name, active } => {
                self.include(inner);
                self.binds([*name, *active], true);
            }
            LogicalOp::Modified { inner, modifier } => {
                self.include(inner);
                // The planner gives a modifier's input no bindings from outside.
                self.hazards = VarSet::default();
                if let Modifier::Group(GroupBy { keys, aggregates, .. }) = modifier {
                    // Only the keys and the aggregates come out of a grouping.
                    let keys = keys.iter().copied().collect();
                    self.certain = &self.certain & &keys;
                    self.possible = &self.possible & &keys;
                    for aggregate in aggregates {
                        self.binds([aggregate.target], aggregate.kind == AggregateKind::Count);
                    }
                }
            }
        }
    }
}
