//! Lowers graph patterns.

use oxrdf::{Term, Variable};
use spargebra::algebra::GraphPattern;
use spargebra::term::{GroundTerm, NamedNodePattern, TermPattern, TriplePattern};
use tropism_storage::{Side, TermId};

use super::modifiers::modified;
use super::{Lowering, NestedTriple, in_scope, operands};
use crate::algebra::{LogicalNode, LogicalOp, Modifier, QuadPattern, ServicePattern, ServiceVar, Values, VarOrTerm};
use crate::error::{Error, Result};
use crate::syntax::rewrite::{ServiceText, service_text};

impl Lowering<'_> {
    /// A triple term with variables in it becomes a new variable, and is added to `nested` to be taken apart.
    pub(super) fn item<'p>(
        &mut self,
        pattern: &'p TermPattern,
        nested: &mut Vec<NestedTriple<'p>>,
    ) -> Result<VarOrTerm> {
        Ok(match pattern {
            TermPattern::NamedNode(node) => VarOrTerm::Term(self.term(node)?),
            TermPattern::Literal(literal) => VarOrTerm::Term(self.term(literal)?),
            TermPattern::Variable(variable) => VarOrTerm::Var(self.var(variable)),
            TermPattern::BlankNode(node) => {
                // In a pattern, a blank node is a variable that cannot be projected.
                let var = *self.scope.entry(node.to_string()).or_insert_with(|| self.variables.add(None));
                VarOrTerm::Var(self.variables.note_use(var))
            }
            TermPattern::Triple(triple) => match ground(pattern) {
                Some(term) => VarOrTerm::Term(self.term(&term)?),
                None => {
                    let var = self.hidden();
                    nested.push(NestedTriple { var, triple });
                    VarOrTerm::Var(var)
                }
            },
        })
    }

    pub(super) fn count_pattern(&mut self) -> Result<()> {
        self.patterns += 1;
        let limit = self.context.options.limits.patterns;
        if self.patterns > limit { Err(Error::TooLarge { what: "patterns (max-patterns)", limit }) } else { Ok(()) }
    }

    pub(super) fn quad(&mut self, ends: [VarOrTerm; 2], predicate: VarOrTerm) -> Result<LogicalNode> {
        self.count_pattern()?;
        // Each quad in a `GRAPH ?g` is a use of `?g`.
        if let Some(VarOrTerm::Var(graph)) = self.graph {
            self.variables.note_use(graph);
        }
        Ok(LogicalNode::new(LogicalOp::Quad(QuadPattern { ends, predicate, graph: self.graph })))
    }

    pub(crate) fn pattern(&mut self, pattern: &GraphPattern) -> Result<LogicalNode> {
        Ok(match pattern {
            GraphPattern::Bgp { patterns } => self.basic_pattern(patterns)?,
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
            GraphPattern::Values { variables, bindings } => self.values(variables, bindings)?,
            GraphPattern::Graph { name, inner } => self.in_graph(name, inner)?,
            GraphPattern::Service { name, inner, silent } => self.service(name, inner, *silent)?,
            GraphPattern::Project { inner, variables } => self.project(inner, variables)?,
            // `REDUCED` allows repeats to be dropped, and does not demand it.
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

    fn values(&mut self, variables: &[Variable], bindings: &[Vec<Option<GroundTerm>>]) -> Result<LogicalNode> {
        // All the terms are looked up at once, which in a cluster takes one round trip.
        let encode = |term: &GroundTerm| self.encoded(Term::from(term.clone()).as_ref()).into_owned();
        let terms: Vec<String> = bindings.iter().flatten().flatten().map(encode).collect();
        let mut ids = self.context.intern_all(&terms)?.into_iter();
        let mut cell = |term: &Option<_>| if term.is_some() { ids.next().unwrap_or_default() } else { TermId::NONE };
        let rows = bindings.iter().map(|row| row.iter().map(&mut cell).collect()).collect();
        let vars = variables.iter().map(|variable| self.var(variable)).collect();
        Ok(LogicalNode::new(LogicalOp::Values(Values { vars, rows })))
    }

    fn boxed(&mut self, pattern: &GraphPattern) -> Result<Box<LogicalNode>> {
        self.pattern(pattern).map(Box::new)
    }

    fn each(&mut self, patterns: Vec<&GraphPattern>) -> Result<Vec<LogicalNode>> {
        patterns.into_iter().map(|pattern| self.pattern(pattern)).collect()
    }

    fn basic_pattern(&mut self, triples: &[TriplePattern]) -> Result<LogicalNode> {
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

    fn in_graph(&mut self, name: &NamedNodePattern, inner: &GraphPattern) -> Result<LogicalNode> {
        // Triple patterns bind or check the graph themselves. Anything else needs the graph to be settled for it.
        let is_basic = matches!(inner, GraphPattern::Bgp { patterns } if !patterns.is_empty());
        let name = match name {
            NamedNodePattern::Variable(variable) if is_basic => VarOrTerm::Var(self.declare(variable)),
            _ => self.iri_item(name)?,
        };
        // A hidden variable carries the graph, so that the pattern inside still sees the named one as unbound.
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
        let ServiceText { prefixes, pattern: text } =
            service_text(inner).ok_or_else(|| Error::Invalid("a SERVICE has no pattern".into()))?;
        let prologue = self.context.base.map_or(String::new(), |base| format!("BASE <{base}> ")) + &prefixes;
        Ok(LogicalNode::new(LogicalOp::Service(ServicePattern {
            endpoint: self.iri_item(name)?,
            prologue,
            text,
            columns,
            silent,
        })))
    }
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
