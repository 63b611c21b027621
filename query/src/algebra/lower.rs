//! From spargebra's patterns to [`Node`]s.

use foldhash::HashMap;
use oxrdf::{Term, TermRef, Variable};
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression as SparqlExpression, GraphPattern, OrderExpression,
    PropertyPathExpression as SparqlPath,
};
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern};
use tropism_storage::term::encode;
use tropism_storage::{Side, TermId};

use super::{
    Aggregate, AggregateKind, Group, Item, Modifier, Node, Path, PathPattern, Pattern, QuadPattern, Service, Values,
    Var, Variables,
};
use crate::context::Context;
use crate::{Error, Result, syntax};

pub(crate) struct Lowering<'a> {
    pub(super) context: &'a Context<'a>,
    pub variables: Variables,
    /// The variables and blank nodes of the subquery being lowered, by name.
    scope: HashMap<String, Var>,
    /// The variables of that scope that the query names.
    named: Vec<Var>,
    graph: Option<Item>,
    patterns: u64,
}

/// The operands of a chain of one binary operator, from left to right.
pub(super) fn operands<T>(root: &T, split: impl Fn(&T) -> Option<(&T, &T)>) -> Vec<&T> {
    let mut pending = vec![root];
    let mut leaves = Vec::new();
    while let Some(next) = pending.pop() {
        match split(next) {
            Some((left, right)) => pending.extend([right, left]),
            None => leaves.push(next),
        }
    }
    leaves
}

impl<'a> Lowering<'a> {
    pub(crate) fn new(context: &'a Context<'a>) -> Self {
        Self {
            context,
            variables: Variables::default(),
            scope: HashMap::default(),
            named: Vec::new(),
            graph: None,
            patterns: 0,
        }
    }

    /// The variable with this name, without counting a use of it.
    fn declare(&mut self, variable: &Variable) -> Var {
        let name = variable.as_str();
        self.scope.get(name).copied().unwrap_or_else(|| {
            let var = self.variables.add(Some(name).filter(|_| !syntax::is_made_up(variable)));
            self.scope.insert(name.to_owned(), var);
            self.named.push(var);
            var
        })
    }

    pub(crate) fn var(&mut self, variable: &Variable) -> Var {
        let var = self.declare(variable);
        self.variables.note_use(var)
    }

    /// A variable for the engine's own use, in more than one place.
    pub(super) fn hidden(&mut self) -> Var {
        self.variables.add_hidden()
    }

    pub(crate) fn term<'t>(&self, term: impl Into<TermRef<'t>>) -> Result<TermId> {
        self.context.intern(&encode(term))
    }

    pub(crate) fn iri_item(&mut self, pattern: &NamedNodePattern) -> Result<Item> {
        Ok(match pattern {
            NamedNodePattern::NamedNode(node) => Item::Term(self.term(node)?),
            NamedNodePattern::Variable(variable) => Item::Var(self.var(variable)),
        })
    }

    /// A triple term with variables in it becomes a new variable, and is added to `nested` to be taken apart.
    pub(super) fn item<'p>(
        &mut self,
        pattern: &'p TermPattern,
        nested: &mut Vec<(Var, &'p TriplePattern)>,
    ) -> Result<Item> {
        Ok(match pattern {
            TermPattern::NamedNode(node) => Item::Term(self.term(node)?),
            TermPattern::Literal(literal) => Item::Term(self.term(literal)?),
            TermPattern::Variable(variable) => Item::Var(self.var(variable)),
            TermPattern::BlankNode(node) => {
                let var = *self.scope.entry(node.to_string()).or_insert_with(|| self.variables.add(None));
                Item::Var(self.variables.note_use(var))
            }
            TermPattern::Triple(triple) => match ground(pattern) {
                Some(term) => Item::Term(self.term(&term)?),
                None => {
                    let var = self.hidden();
                    nested.push((var, triple));
                    Item::Var(var)
                }
            },
        })
    }

    fn count_pattern(&mut self) -> Result<()> {
        self.patterns += 1;
        let limit = self.context.options.limits.patterns;
        if self.patterns > limit { Err(Error::TooLarge { what: "patterns (max-patterns)", limit }) } else { Ok(()) }
    }

    fn quad(&mut self, ends: [Item; 2], predicate: Item) -> Result<Node> {
        self.count_pattern()?;
        if let Some(Item::Var(graph)) = self.graph {
            self.variables.note_use(graph);
        }
        Ok(Node::new(Pattern::Quad(QuadPattern { ends, predicate, graph: self.graph })))
    }

    pub(crate) fn pattern(&mut self, pattern: &GraphPattern) -> Result<Node> {
        Ok(match pattern {
            GraphPattern::Bgp { patterns } => self.basic(patterns)?,
            GraphPattern::Path { subject, path, object } => {
                let mut nested = Vec::new();
                let ends = [self.item(subject, &mut nested)?, self.item(object, &mut nested)?];
                let node = self.path_pattern(ends, self.path(path, Side::Subject)?)?;
                self.unpack(node, nested)?
            }
            GraphPattern::Join { .. } => Node::join(self.each(operands(pattern, |pattern| match pattern {
                GraphPattern::Join { left, right } => Some((left, right)),
                _ => None,
            }))?),
            GraphPattern::Union { .. } => {
                Node::new(Pattern::Union(self.each(operands(pattern, |pattern| match pattern {
                    GraphPattern::Union { left, right } => Some((left, right)),
                    _ => None,
                }))?))
            }
            GraphPattern::LeftJoin { left, right, expression } => {
                let left = self.boxed(left)?;
                let right = self.boxed(right)?;
                let conditions =
                    expression.as_ref().map_or(Ok(Vec::new()), |expression| self.conditions(expression))?;
                Node::new(Pattern::Optional { left, right, conditions })
            }
            GraphPattern::Minus { left, right } => {
                Node::new(Pattern::Minus { left: self.boxed(left)?, right: self.boxed(right)? })
            }
            GraphPattern::Filter { expr, inner } => {
                let inner = self.pattern(inner)?;
                self.filter(inner, expr)?
            }
            GraphPattern::Extend { inner, variable, expression } => {
                let inner = self.boxed(inner)?;
                let expression = self.expression(expression)?;
                Node::new(Pattern::Bind { inner, var: self.var(variable), expression })
            }
            GraphPattern::Values { variables, bindings } => {
                let terms: Vec<String> =
                    bindings.iter().flatten().flatten().map(|term| encode(&Term::from(term.clone()))).collect();
                let mut ids = self.context.intern_all(&terms)?.into_iter();
                let mut cell = |term: &Option<_>| term.as_ref().and_then(|_| ids.next()).unwrap_or_default();
                let rows = bindings.iter().map(|row| row.iter().map(&mut cell).collect()).collect();
                Node::new(Pattern::Values(Values {
                    vars: variables.iter().map(|variable| self.var(variable)).collect(),
                    rows,
                }))
            }
            GraphPattern::Graph { name, inner } => self.in_graph(name, inner)?,
            GraphPattern::Service { name, inner, silent } => self.service(name, inner, *silent)?,
            GraphPattern::Project { inner, variables } => self.project(inner, variables)?,
            GraphPattern::Reduced { inner } => self.pattern(inner)?,
            GraphPattern::Distinct { inner } => {
                let vars = in_scope(inner).iter().map(|variable| self.var(variable)).collect();
                modified(self.pattern(inner)?, Modifier::Distinct(vars))
            }
            GraphPattern::Slice { inner, start, length } => modified(
                self.pattern(inner)?,
                Modifier::Slice { offset: *start as u64, limit: length.map(|limit| limit as u64) },
            ),
            GraphPattern::OrderBy { inner, expression } => self.order(inner, expression)?,
            GraphPattern::Group { inner, variables, aggregates } => self.group(inner, variables, aggregates)?,
        })
    }

    fn boxed(&mut self, pattern: &GraphPattern) -> Result<Box<Node>> {
        self.pattern(pattern).map(Box::new)
    }

    fn each(&mut self, patterns: Vec<&GraphPattern>) -> Result<Vec<Node>> {
        patterns.into_iter().map(|pattern| self.pattern(pattern)).collect()
    }

    fn basic(&mut self, triples: &[TriplePattern]) -> Result<Node> {
        let mut quads = Vec::new();
        let mut nested = Vec::new();
        for triple in triples {
            let subject = self.item(&triple.subject, &mut nested)?;
            let predicate = self.iri_item(&triple.predicate)?;
            let object = self.item(&triple.object, &mut nested)?;
            quads.push(self.quad([subject, object], predicate)?);
        }
        self.unpack(Node::join(quads), nested)
    }

    fn path(&self, path: &SparqlPath, from: Side) -> Result<Path> {
        let each =
            |parts: Vec<&SparqlPath>| parts.into_iter().map(|part| self.path(part, from)).collect::<Result<Vec<_>>>();
        let repeat = |path, zero, many| Ok(Path::Repeat { path: Box::new(self.path(path, from)?), zero, many });
        match path {
            SparqlPath::NamedNode(node) => Ok(Path::Predicate(self.term(node)?, from)),
            SparqlPath::NegatedPropertySet(nodes) => {
                Ok(Path::AnyBut(nodes.iter().map(|node| self.term(node)).collect::<Result<_>>()?, from))
            }
            SparqlPath::Reverse(path) => self.path(path, from.other()),
            SparqlPath::Sequence(..) => {
                let mut parts = each(operands(path, |path| match path {
                    SparqlPath::Sequence(first, second) => Some((first, second)),
                    _ => None,
                }))?;
                if from == Side::Object {
                    parts.reverse();
                }
                Ok(Path::Sequence(parts))
            }
            SparqlPath::Alternative(..) => Ok(Path::Alternative(each(operands(path, |path| match path {
                SparqlPath::Alternative(one, other) => Some((one, other)),
                _ => None,
            }))?)),
            SparqlPath::ZeroOrMore(path) => repeat(path, true, true),
            SparqlPath::OneOrMore(path) => repeat(path, false, true),
            SparqlPath::ZeroOrOne(path) => repeat(path, true, false),
        }
    }

    fn path_pattern(&mut self, ends: [Item; 2], path: Path) -> Result<Node> {
        match path {
            Path::Predicate(predicate, from) => {
                self.quad([ends[from as usize], ends[from.other() as usize]], Item::Term(predicate))
            }
            Path::Sequence(parts) => {
                let mut stops = vec![ends[0]];
                stops.extend((1..parts.len()).map(|_| Item::Var(self.hidden())).chain([ends[1]]));
                let steps =
                    parts.into_iter().zip(stops.array_windows()).map(|(part, ends)| self.path_pattern(*ends, part));
                Ok(Node::join(steps.collect::<Result<Vec<_>>>()?))
            }
            Path::Alternative(parts) => {
                let branches = parts.into_iter().map(|part| self.path_pattern(ends, part));
                Ok(Node::new(Pattern::Union(branches.collect::<Result<_>>()?)))
            }
            Path::AnyBut(..) | Path::Repeat { .. } => {
                self.count_pattern()?;
                Ok(Node::new(Pattern::Path(PathPattern { ends, path, graph: self.graph })))
            }
        }
    }

    fn in_graph(&mut self, name: &NamedNodePattern, inner: &GraphPattern) -> Result<Node> {
        // Triple patterns bind or check the graph themselves. Anything else needs the graph to be settled for it.
        let is_basic = matches!(inner, GraphPattern::Bgp { patterns } if !patterns.is_empty());
        let name = match name {
            NamedNodePattern::Variable(variable) if is_basic => Item::Var(self.declare(variable)),
            _ => self.iri_item(name)?,
        };
        let active = if is_basic || name.var().is_none() { name } else { Item::Var(self.hidden()) };
        let outer = self.graph.replace(active);
        let inner = self.pattern(inner)?;
        self.graph = outer;
        Ok(match (name, active) {
            _ if is_basic => inner,
            (Item::Var(name), Item::Var(active)) => Node::new(Pattern::Graph { inner: Box::new(inner), name, active }),
            _ => Node::join([Node::new(Pattern::NamedGraph(name)), inner]),
        })
    }

    fn service(&mut self, name: &NamedNodePattern, inner: &GraphPattern, silent: bool) -> Result<Node> {
        let vars = in_scope(inner).iter().map(|variable| (variable.as_str().to_owned(), self.var(variable))).collect();
        let (prefixes, text) =
            syntax::service_text(inner).ok_or_else(|| Error::Invalid("a SERVICE has no pattern".into()))?;
        let prologue = self.context.base.map_or(String::new(), |base| format!("BASE <{base}> ")) + &prefixes;
        Ok(Node::new(Pattern::Service(Service { endpoint: self.iri_item(name)?, prologue, text, vars, silent })))
    }

    /// Projection needs no operator: a variable that is not projected is simply not the one of that name outside.
    fn project(&mut self, inner: &GraphPattern, variables: &[Variable]) -> Result<Node> {
        let visible: Vec<Var> = variables.iter().map(|variable| self.declare(variable)).collect();
        let names = variables.iter().map(|variable| variable.as_str().to_owned());
        let scope = std::mem::replace(&mut self.scope, names.zip(visible.iter().copied()).collect());
        let named = std::mem::replace(&mut self.named, visible);
        let inner = self.pattern(inner);
        self.scope = scope;
        self.named = named;
        inner
    }

    /// A variable that holds the expression's value in the solutions of `node`, which is extended if need be.
    fn column(&mut self, node: Node, expression: &SparqlExpression) -> Result<(Node, Var)> {
        if let SparqlExpression::Variable(variable) = expression {
            return Ok((node, self.var(variable)));
        }
        let var = self.hidden();
        let expression = self.expression(expression)?;
        Ok((Node::new(Pattern::Bind { inner: Box::new(node), var, expression }), var))
    }

    fn order(&mut self, inner: &GraphPattern, order: &[OrderExpression]) -> Result<Node> {
        let mut node = self.pattern(inner)?;
        let mut keys = Vec::new();
        for key in order {
            let (OrderExpression::Asc(expression) | OrderExpression::Desc(expression)) = key;
            let var;
            (node, var) = self.column(node, expression)?;
            keys.push((var, matches!(key, OrderExpression::Desc(_))));
        }
        Ok(modified(node, Modifier::Order(keys)))
    }

    fn group(
        &mut self,
        inner: &GraphPattern,
        keys: &[Variable],
        listed: &[(Variable, AggregateExpression)],
    ) -> Result<Node> {
        let mut node = self.pattern(inner)?;
        let mut aggregates = Vec::new();
        for (target, aggregate) in listed {
            let (kind, argument, distinct) = match aggregate {
                AggregateExpression::CountSolutions { distinct: false } => (AggregateKind::Count, None, None),
                AggregateExpression::CountSolutions { distinct: true } => {
                    let vars = self.named.iter().filter(|var| node.possible.contains(**var));
                    (AggregateKind::Count, None, Some(vars.map(|var| self.variables.note_use(*var)).collect()))
                }
                // Counting a variable that is always bound is counting rows, and leaves the variable unused.
                AggregateExpression::FunctionCall {
                    name: AggregateFunction::Count,
                    expr: SparqlExpression::Variable(variable),
                    distinct: false,
                } if node.certain.contains(self.declare(variable)) => (AggregateKind::Count, None, None),
                AggregateExpression::FunctionCall { name, expr, distinct } => {
                    let var;
                    (node, var) = self.column(node, expr)?;
                    (aggregate_kind(name)?, Some(var), distinct.then(|| vec![var]))
                }
            };
            let tally = (kind == AggregateKind::Average).then(|| self.hidden());
            aggregates.push(Aggregate { kind, argument, distinct, target: self.var(target), tally });
        }
        let keys = keys.iter().map(|key| self.var(key)).collect();
        Ok(modified(node, Modifier::Group(Group { keys, aggregates, is_partial: false })))
    }
}

fn modified(inner: Node, modifier: Modifier) -> Node {
    Node::new(Pattern::Modified { inner: Box::new(inner), modifier })
}

fn aggregate_kind(function: &AggregateFunction) -> Result<AggregateKind> {
    Ok(match function {
        AggregateFunction::Count => AggregateKind::Count,
        AggregateFunction::Sum => AggregateKind::Sum,
        AggregateFunction::Avg => AggregateKind::Average,
        AggregateFunction::Min => AggregateKind::Min,
        AggregateFunction::Max => AggregateKind::Max,
        AggregateFunction::Sample => AggregateKind::Sample,
        AggregateFunction::GroupConcat { separator } => AggregateKind::Concat(separator.clone().unwrap_or(" ".into())),
        AggregateFunction::Custom(name) => {
            return Err(Error::Invalid(format!("the aggregate {name} is not supported")));
        }
    })
}

/// The variables that a pattern's solutions may bind, each once, in the pattern's order.
pub(crate) fn in_scope(pattern: &GraphPattern) -> Vec<Variable> {
    let mut variables = indexmap::IndexSet::<_, foldhash::fast::RandomState>::default();
    pattern.on_in_scope_variable(|variable| _ = variables.insert(variable));
    variables.into_iter().cloned().collect()
}

/// The term, if the pattern has neither variables nor blank nodes and is a legal term.
fn ground(pattern: &TermPattern) -> Option<Term> {
    match pattern {
        TermPattern::NamedNode(node) => Some(node.clone().into()),
        TermPattern::Literal(literal) => Some(literal.clone().into()),
        TermPattern::Triple(triple) => match (&triple.subject, &triple.predicate) {
            (TermPattern::NamedNode(subject), NamedNodePattern::NamedNode(predicate)) => {
                Some(oxrdf::Triple::new(subject.clone(), predicate.clone(), ground(&triple.object)?).into())
            }
            _ => None,
        },
        TermPattern::BlankNode(_) | TermPattern::Variable(_) => None,
    }
}
