//! From spargebra's patterns to [`LogicalNode`]s.

use oxrdf::{Term, Variable};
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression as SparqlExpression, GraphPattern, OrderExpression,
    PropertyPathExpression as SparqlPath,
};
use spargebra::term::{NamedNodePattern, TermPattern, TriplePattern};
use tropism_storage::Side;
use tropism_storage::term::encode;

use super::{Lowering, in_scope, operands};
use crate::algebra::{
    Aggregate, AggregateKind, GroupBy, LogicalNode, LogicalOp, Modifier, OrderKey, Path, PathPattern, QuadPattern,
    ServicePattern, ServiceVar, Values, Var, VarOrTerm,
};
use crate::error::{Error, Result};
use crate::syntax::rewrite::service_text;

impl Lowering<'_> {
    /// A triple term with variables in it becomes a new variable, and is added to `nested` to be taken apart.
    pub(super) fn item<'p>(
        &mut self,
        pattern: &'p TermPattern,
        nested: &mut Vec<(Var, &'p TriplePattern)>,
    ) -> Result<VarOrTerm> {
        Ok(match pattern {
            TermPattern::NamedNode(node) => VarOrTerm::Term(self.term(node)?),
            TermPattern::Literal(literal) => VarOrTerm::Term(self.term(literal)?),
            TermPattern::Variable(variable) => VarOrTerm::Var(self.var(variable)),
            TermPattern::BlankNode(node) => {
                let var = *self.scope.entry(node.to_string()).or_insert_with(|| self.variables.add(None));
                VarOrTerm::Var(self.variables.note_use(var))
            }
            TermPattern::Triple(triple) => match ground(pattern) {
                Some(term) => VarOrTerm::Term(self.term(&term)?),
                None => {
                    let var = self.hidden();
                    nested.push((var, triple));
                    VarOrTerm::Var(var)
                }
            },
        })
    }

    fn count_pattern(&mut self) -> Result<()> {
        self.patterns += 1;
        let limit = self.context.options.limits.patterns;
        if self.patterns > limit { Err(Error::TooLarge { what: "patterns (max-patterns)", limit }) } else { Ok(()) }
    }

    fn quad(&mut self, ends: [VarOrTerm; 2], predicate: VarOrTerm) -> Result<LogicalNode> {
        self.count_pattern()?;
        if let Some(VarOrTerm::Var(graph)) = self.graph {
            self.variables.note_use(graph);
        }
        Ok(LogicalNode::new(LogicalOp::Quad(QuadPattern { ends, predicate, graph: self.graph })))
    }

    pub(crate) fn pattern(&mut self, pattern: &GraphPattern) -> Result<LogicalNode> {
        Ok(match pattern {
            GraphPattern::Bgp { patterns } => self.basic(patterns)?,
            GraphPattern::Path { subject, path, object } => {
                let mut nested = Vec::new();
                let ends = [self.item(subject, &mut nested)?, self.item(object, &mut nested)?];
                let node = self.path_pattern(ends, self.path(path, Side::Subject)?)?;
                self.unpack(node, nested)?
            }
            GraphPattern::Join { .. } => LogicalNode::join(self.each(operands(pattern, |pattern| match pattern {
                GraphPattern::Join { left, right } => Some((left, right)),
                _ => None,
            }))?),
            GraphPattern::Union { .. } => {
                LogicalNode::new(LogicalOp::Union(self.each(operands(pattern, |pattern| match pattern {
                    GraphPattern::Union { left, right } => Some((left, right)),
                    _ => None,
                }))?))
            }
            GraphPattern::LeftJoin { left, right, expression } => {
                let left = self.boxed(left)?;
                let right = self.boxed(right)?;
                let conditions =
                    expression.as_ref().map_or(Ok(Vec::new()), |expression| self.conditions(expression))?;
                LogicalNode::new(LogicalOp::Optional { left, right, conditions })
            }
            GraphPattern::Minus { left, right } => {
                LogicalNode::new(LogicalOp::Minus { left: self.boxed(left)?, right: self.boxed(right)? })
            }
            GraphPattern::Filter { expr, inner } => {
                let inner = self.pattern(inner)?;
                self.filter(inner, expr)?
            }
            GraphPattern::Extend { inner, variable, expression } => {
                let inner = self.boxed(inner)?;
                let expression = self.expression(expression)?;
                LogicalNode::new(LogicalOp::Bind { inner, var: self.var(variable), expression })
            }
            GraphPattern::Values { variables, bindings } => {
                let terms: Vec<String> =
                    bindings.iter().flatten().flatten().map(|term| encode(&Term::from(term.clone()))).collect();
                let mut ids = self.context.intern_all(&terms)?.into_iter();
                let mut cell = |term: &Option<_>| term.as_ref().and_then(|_| ids.next()).unwrap_or_default();
                let rows = bindings.iter().map(|row| row.iter().map(&mut cell).collect()).collect();
                LogicalNode::new(LogicalOp::Values(Values {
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

    fn boxed(&mut self, pattern: &GraphPattern) -> Result<Box<LogicalNode>> {
        self.pattern(pattern).map(Box::new)
    }

    fn each(&mut self, patterns: Vec<&GraphPattern>) -> Result<Vec<LogicalNode>> {
        patterns.into_iter().map(|pattern| self.pattern(pattern)).collect()
    }

    fn basic(&mut self, triples: &[TriplePattern]) -> Result<LogicalNode> {
        let mut quads = Vec::new();
        let mut nested = Vec::new();
        for triple in triples {
            let subject = self.item(&triple.subject, &mut nested)?;
            let predicate = self.iri_item(&triple.predicate)?;
            let object = self.item(&triple.object, &mut nested)?;
            quads.push(self.quad([subject, object], predicate)?);
        }
        self.unpack(LogicalNode::join(quads), nested)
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

    fn path_pattern(&mut self, ends: [VarOrTerm; 2], path: Path) -> Result<LogicalNode> {
        match path {
            Path::Predicate(predicate, from) => {
                self.quad([ends[from as usize], ends[from.other() as usize]], VarOrTerm::Term(predicate))
            }
            Path::Sequence(parts) => {
                let mut stops = vec![ends[0]];
                stops.extend((1..parts.len()).map(|_| VarOrTerm::Var(self.hidden())).chain([ends[1]]));
                let steps =
                    parts.into_iter().zip(stops.array_windows()).map(|(part, ends)| self.path_pattern(*ends, part));
                Ok(LogicalNode::join(steps.collect::<Result<Vec<_>>>()?))
            }
            Path::Alternative(parts) => {
                let branches = parts.into_iter().map(|part| self.path_pattern(ends, part));
                Ok(LogicalNode::new(LogicalOp::Union(branches.collect::<Result<_>>()?)))
            }
            Path::AnyBut(..) | Path::Repeat { .. } => {
                self.count_pattern()?;
                Ok(LogicalNode::new(LogicalOp::Path(PathPattern { ends, path, graph: self.graph })))
            }
        }
    }

    fn in_graph(&mut self, name: &NamedNodePattern, inner: &GraphPattern) -> Result<LogicalNode> {
        // Triple patterns bind or check the graph themselves. Anything else needs the graph to be into_result for it.
        let is_basic = matches!(inner, GraphPattern::Bgp { patterns } if !patterns.is_empty());
        let name = match name {
            NamedNodePattern::Variable(variable) if is_basic => VarOrTerm::Var(self.declare(variable)),
            _ => self.iri_item(name)?,
        };
        let active = if is_basic || name.var().is_none() { name } else { VarOrTerm::Var(self.hidden()) };
        let outer = self.graph.replace(active);
        let inner = self.pattern(inner)?;
        self.graph = outer;
        Ok(match (name, active) {
            _ if is_basic => inner,
            (VarOrTerm::Var(name), VarOrTerm::Var(active)) => {
                LogicalNode::new(LogicalOp::Graph { inner: Box::new(inner), name, active })
            }
            _ => LogicalNode::join([LogicalNode::new(LogicalOp::NamedGraph(name)), inner]),
        })
    }

    fn service(&mut self, name: &NamedNodePattern, inner: &GraphPattern, silent: bool) -> Result<LogicalNode> {
        let column = |variable: &Variable| ServiceVar { name: variable.as_str().to_owned(), var: self.var(variable) };
        let columns = in_scope(inner).iter().map(column).collect();
        let (prefixes, text) = service_text(inner).ok_or_else(|| Error::Invalid("a SERVICE has no pattern".into()))?;
        let prologue = self.context.base.map_or(String::new(), |base| format!("BASE <{base}> ")) + &prefixes;
        Ok(LogicalNode::new(LogicalOp::Service(ServicePattern {
            endpoint: self.iri_item(name)?,
            prologue,
            text,
            columns,
            silent,
        })))
    }

    /// Projection needs no operator: a variable that is not projected is simply not the one of that name outside.
    fn project(&mut self, inner: &GraphPattern, variables: &[Variable]) -> Result<LogicalNode> {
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
    fn column(&mut self, node: LogicalNode, expression: &SparqlExpression) -> Result<(LogicalNode, Var)> {
        if let SparqlExpression::Variable(variable) = expression {
            return Ok((node, self.var(variable)));
        }
        let var = self.hidden();
        let expression = self.expression(expression)?;
        Ok((LogicalNode::new(LogicalOp::Bind { inner: Box::new(node), var, expression }), var))
    }

    fn order(&mut self, inner: &GraphPattern, order: &[OrderExpression]) -> Result<LogicalNode> {
        let mut node = self.pattern(inner)?;
        let mut keys = Vec::new();
        for key in order {
            let (OrderExpression::Asc(expression) | OrderExpression::Desc(expression)) = key;
            let var;
            (node, var) = self.column(node, expression)?;
            keys.push(OrderKey { var, descending: matches!(key, OrderExpression::Desc(_)) });
        }
        Ok(modified(node, Modifier::Order(keys)))
    }

    fn group(
        &mut self,
        inner: &GraphPattern,
        keys: &[Variable],
        listed: &[(Variable, AggregateExpression)],
    ) -> Result<LogicalNode> {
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
        Ok(modified(node, Modifier::Group(GroupBy { keys, aggregates, is_partial: false })))
    }
}

fn modified(inner: LogicalNode, modifier: Modifier) -> LogicalNode {
    LogicalNode::new(LogicalOp::Modified { inner: Box::new(inner), modifier })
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
