//! A query in the engine's own terms: numbered variables, ids for constants, flat joins and unions.
//!
//! Each [`Node`] knows which variables it binds. From that the planner can tell when a pattern may be evaluated with
//! the rows found so far as its input, which is the fast way, and when SPARQL's bottom-up semantics forbid it.

mod lower;
mod lower_expression;
mod vars;

pub(crate) use lower::{Lowering, in_scope};
use tropism_storage::{Side, TermId};
pub(crate) use vars::{Var, VarSet, Variables};

use crate::expr::Expr;

/// A position in a pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum Item {
    Var(Var),
    Term(TermId),
}

impl Item {
    pub(crate) fn var(self) -> Option<Var> {
        match self {
            Self::Var(var) => Some(var),
            Self::Term(_) => None,
        }
    }

    pub(crate) fn term(self) -> Option<TermId> {
        match self {
            Self::Var(_) => None,
            Self::Term(term) => Some(term),
        }
    }
}

#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct QuadPattern {
    /// The subject and the object.
    pub ends: [Item; 2],
    pub predicate: Item,
    /// `None` is the default graph.
    pub graph: Option<Item>,
}

impl QuadPattern {
    pub(crate) fn vars(&self) -> impl Iterator<Item = Var> + Clone + use<> {
        [self.ends[0], self.predicate, self.ends[1]].into_iter().chain(self.graph).filter_map(Item::var)
    }
}

/// A property path with its inverses pushed down to the predicates. Each side is the one that a step leaves from.
pub(crate) enum Path {
    Predicate(TermId, Side),
    AnyBut(Vec<TermId>, Side),
    Sequence(Vec<Path>),
    Alternative(Vec<Path>),
    /// `?`, `+` or `*`.
    Repeat {
        path: Box<Path>,
        zero: bool,
        many: bool,
    },
}

/// A path that relates each pair of ends at most once. Plain sequences and alternatives become joins and unions.
pub(crate) struct PathPattern {
    pub ends: [Item; 2],
    pub path: Path,
    pub graph: Option<Item>,
}

pub(crate) struct Expression {
    pub tree: Expr,
    /// The patterns of its `EXISTS` tests. The tree reads each one's outcome from the variable beside it.
    pub exists: Vec<(Var, Node)>,
    /// The variables that it reads, those of the tests' patterns included.
    pub mentioned: VarSet,
    /// Whether it can give different results for equal rows.
    pub volatile: bool,
}

pub(crate) struct Values {
    pub vars: Vec<Var>,
    pub rows: Vec<Vec<TermId>>,
}

pub(crate) struct Service {
    pub endpoint: Item,
    /// The declarations that the pattern needs, the pattern in its braces, and the names that its variables have there.
    pub prologue: String,
    pub text: String,
    pub vars: Vec<(String, Var)>,
    pub silent: bool,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum AggregateKind {
    Count,
    Sum,
    Average,
    /// The average of values that other nodes have summed and counted.
    AverageOfSums,
    Min,
    Max,
    Sample,
    Concat(String),
}

#[derive(Clone)]
pub(crate) struct Aggregate {
    pub kind: AggregateKind,
    /// `None` is `COUNT(*)`.
    pub argument: Option<Var>,
    /// If given, only rows that differ in these variables count.
    pub distinct: Option<Vec<Var>>,
    pub target: Var,
    /// For an average, where another node puts its count.
    pub tally: Option<Var>,
}

#[derive(Clone)]
pub(crate) struct Group {
    pub keys: Vec<Var>,
    pub aggregates: Vec<Aggregate>,
    /// Whether it is one node's share, which makes no group of no rows.
    pub is_partial: bool,
}

impl Group {
    /// Whether its rows may come in any order.
    pub(crate) fn ignores_order(&self) -> bool {
        !self.aggregates.iter().any(|one| matches!(one.kind, AggregateKind::Concat(_)))
    }

    /// Whether its result is the same however often each row occurs.
    pub(crate) fn ignores_repeats(&self) -> bool {
        let picks =
            |kind: &AggregateKind| matches!(kind, AggregateKind::Min | AggregateKind::Max | AggregateKind::Sample);
        self.aggregates.iter().all(|one| one.distinct.is_some() || picks(&one.kind))
    }
}

/// An operation on a whole sequence of solutions.
pub(crate) enum Modifier {
    Group(Group),
    /// Each key, and whether it descends.
    Order(Vec<(Var, bool)>),
    Distinct(Vec<Var>),
    Slice {
        offset: u64,
        limit: Option<u64>,
    },
}

pub(crate) enum Pattern {
    Quad(QuadPattern),
    Path(PathPattern),
    /// Each named graph, or a check that a term names one.
    NamedGraph(Item),
    Values(Values),
    Service(Service),
    Join(Vec<Node>),
    Union(Vec<Node>),
    Optional {
        left: Box<Node>,
        right: Box<Node>,
        conditions: Vec<Expression>,
    },
    Minus {
        left: Box<Node>,
        right: Box<Node>,
    },
    Filter {
        inner: Box<Node>,
        conditions: Vec<Expression>,
    },
    Bind {
        inner: Box<Node>,
        var: Var,
        expression: Expression,
    },
    /// `GRAPH ?name`. Inside, the graph is the variable `active`, which the query cannot mention.
    Graph {
        inner: Box<Node>,
        name: Var,
        active: Var,
    },
    Modified {
        inner: Box<Node>,
        modifier: Modifier,
    },
}

impl Pattern {
    fn children(&self) -> impl Iterator<Item = &Node> {
        let (list, last): (&[Node], Option<&Node>) = match self {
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

pub(crate) struct Node {
    pub pattern: Pattern,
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

impl Node {
    pub(crate) fn new(pattern: Pattern) -> Self {
        let mut facts = Facts::default();
        facts.gather(&pattern);
        let Facts { certain, possible, mentioned, hazards, volatile } = facts;
        let is_collective = matches!(pattern, Pattern::Modified { .. } | Pattern::Service(_))
            || pattern.children().any(|child| child.is_collective);
        Self { pattern, certain, possible, mentioned, hazards, volatile, is_collective }
    }

    /// This node and all below it, other than those in expressions, in an order that depends only on the query.
    pub(crate) fn walk(&self) -> impl Iterator<Item = &Self> {
        let mut pending = vec![self];
        std::iter::from_fn(move || pending.pop().inspect(|node| pending.extend(node.pattern.children())))
    }

    pub(crate) fn join(members: impl IntoIterator<Item = Self>) -> Self {
        let mut flat = Vec::new();
        for member in members {
            match member.pattern {
                Pattern::Join(members) => flat.extend(members),
                _ => flat.push(member),
            }
        }
        match <[Self; 1]>::try_from(flat) {
            Ok([only]) => only,
            Err(members) => Self::new(Pattern::Join(members)),
        }
    }
}

#[derive(Default)]
struct Facts {
    certain: VarSet,
    possible: VarSet,
    mentioned: VarSet,
    hazards: VarSet,
    volatile: bool,
}

impl Facts {
    fn binds(&mut self, vars: impl IntoIterator<Item = Var>, always: bool) {
        for var in vars {
            self.possible.insert(var);
            self.mentioned.insert(var);
            if always {
                self.certain.insert(var);
            }
        }
    }

    fn include(&mut self, node: &Node) {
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

    fn gather(&mut self, pattern: &Pattern) {
        match pattern {
            Pattern::Quad(quad) => self.binds(quad.vars(), true),
            Pattern::Path(path) => self.binds(path.ends.into_iter().chain(path.graph).filter_map(Item::var), true),
            Pattern::NamedGraph(graph) => self.binds(graph.var(), true),
            Pattern::Values(Values { vars, rows }) => {
                for (column, var) in vars.iter().enumerate() {
                    self.binds([*var], rows.iter().all(|row| !row[column].is_none()));
                }
            }
            Pattern::Service(service) => {
                self.binds(service.vars.iter().map(|(_, var)| *var), false);
                self.mentioned.extend(service.endpoint.var());
            }
            Pattern::Join(members) => members.iter().for_each(|member| self.include(member)),
            Pattern::Union(branches) => {
                branches.iter().for_each(|branch| self.include(branch));
                branches.iter().for_each(|branch| self.certain = &self.certain & &branch.certain);
            }
            Pattern::Optional { left, right, conditions } => {
                self.include(left);
                self.reads(&right.mentioned, right.volatile);
                self.evaluates(conditions);
                self.possible |= &right.possible;
            }
            Pattern::Minus { left, right } => {
                self.include(left);
                self.reads(&right.mentioned, right.volatile);
            }
            Pattern::Filter { inner, conditions } => {
                self.include(inner);
                self.evaluates(conditions);
            }
            Pattern::Bind { inner, var, expression } => {
                self.include(inner);
                self.evaluates([expression]);
                self.binds([*var], expression.tree.never_fails(&inner.certain));
            }
            Pattern::Graph { inner, name, active } => {
                self.include(inner);
                self.binds([*name, *active], true);
            }
            Pattern::Modified { inner, modifier } => {
                self.include(inner);
                // The planner gives a modifier's input no bindings from outside.
                self.hazards = VarSet::default();
                if let Modifier::Group(Group { keys, aggregates, .. }) = modifier {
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
