//! From spargebra's expressions to [`Expr`]s, and the patterns that are written with them.

use oxrdf::vocab::xsd;
use oxrdf::{Literal, NamedNode, TermRef};
use spargebra::algebra::{Expression as Sparql, Function};
use tropism_storage::{TermId, TermView};

use super::{Lowering, NestedTriple, operands};
use crate::algebra::{ExistsTest, Expr, Expression, ListedTerms, LogicalNode, LogicalOp, Values, VarOrTerm, VarSet};
use crate::error::{Error, Result};
use crate::syntax::edit::MARKER;
use crate::value::Value;
use crate::value::cast::Cast;
use crate::value::compare::Comparison;
use crate::value::number::ArithmeticOp;

/// The operands of a chain of `&&`.
fn conjuncts(expression: &Sparql) -> Vec<&Sparql> {
    operands(expression, |expression| match expression {
        Sparql::And(left, right) => Some((left, right)),
        _ => None,
    })
}

impl Expression {
    fn new(tree: Expr, exists: Vec<ExistsTest>) -> Self {
        let mut mentioned = VarSet::default();
        let mut volatile = false;
        tree.visit(&mut |expr| match expr {
            // The flag of an `EXISTS` is the expression's own, and no variable of the query.
            Expr::Var(var) | Expr::Bound(var) if !exists.iter().any(|test| test.flag == *var) => mentioned.insert(*var),
            _ => volatile |= expr.is_volatile_call(),
        });
        for ExistsTest { node, .. } in &exists {
            mentioned |= &node.mentioned;
            volatile |= node.volatile;
        }
        Self { tree, exists, mentioned, volatile }
    }
}

impl Lowering<'_> {
    pub(super) fn expression(&mut self, expression: &Sparql) -> Result<Expression> {
        let mut exists = Vec::new();
        Ok(Expression::new(self.tree(expression, &mut exists)?, exists))
    }

    /// The parts of a filter's conjunction, so that each can be applied as early as it may.
    pub(super) fn conditions(&mut self, expression: &Sparql) -> Result<Vec<Expression>> {
        conjuncts(expression).into_iter().map(|conjunct| self.expression(conjunct)).collect()
    }

    /// A condition that only lists the terms that a variable may have becomes `VALUES`, which lookups can start from.
    pub(super) fn filter(&mut self, inner: LogicalNode, expression: &Sparql) -> Result<LogicalNode> {
        let mut members = Vec::new();
        let mut conditions = Vec::new();
        for condition in self.conditions(expression)? {
            // Were the variable unbound, the join would bind it, where the filter must drop the row.
            match condition.tree.listed_terms().filter(|listed| inner.certain.contains(listed.var)) {
                Some(ListedTerms { var, terms }) => {
                    let rows = terms.into_iter().map(|term| vec![term]).collect();
                    members.push(LogicalNode::new(LogicalOp::Values(Values { vars: vec![var], rows })));
                }
                None => conditions.push(condition),
            }
        }
        members.push(inner);
        let inner = LogicalNode::join(members);
        Ok(if conditions.is_empty() {
            inner
        } else {
            LogicalNode::new(LogicalOp::Filter { inner: Box::new(inner), conditions })
        })
    }

    /// Takes each triple term in `nested` apart, and matches its parts against their patterns.
    pub(super) fn unpack(&mut self, mut node: LogicalNode, mut nested: Vec<NestedTriple<'_>>) -> Result<LogicalNode> {
        while let Some(NestedTriple { var: whole, triple }) = nested.pop() {
            let subject = self.item(&triple.subject, &mut nested)?;
            let predicate = self.iri_item(&triple.predicate)?;
            let object = self.item(&triple.object, &mut nested)?;
            let mut conditions = vec![Expr::Call(Function::IsTriple, vec![Expr::Var(whole)])];
            for (item, function) in
                [(subject, Function::Subject), (predicate, Function::Predicate), (object, Function::Object)]
            {
                let part = Expr::Call(function, vec![Expr::Var(whole)]);
                match item {
                    VarOrTerm::Term(term) => conditions.push(Expr::SameTerm(Box::new([part, self.constant_id(term)?]))),
                    // Binding a variable that is already bound keeps just the rows that agree.
                    VarOrTerm::Var(var) => {
                        node = LogicalNode::new(LogicalOp::Bind {
                            inner: Box::new(node),
                            var,
                            expression: Expression::new(part, Vec::new()),
                        });
                    }
                }
            }
            let conditions = conditions.into_iter().map(|tree| Expression::new(tree, Vec::new())).collect();
            node = LogicalNode::new(LogicalOp::Filter { inner: Box::new(node), conditions });
        }
        Ok(node)
    }

    fn constant_id(&self, id: TermId) -> Result<Expr> {
        Ok(Expr::Constant(id, Value::of(self.context.reader().get(id)?).into_owned()))
    }

    fn constant<'t>(&self, term: impl Into<TermRef<'t>>) -> Result<Expr> {
        self.constant_id(self.term(term)?)
    }

    /// The literal that an expression is, or that it is the placeholder of.
    fn literal(&self, expression: &Sparql) -> Option<Literal> {
        let Sparql::Literal(literal) = expression else { return None };
        TermView::of(&self.encoded(literal.into())).to_term().try_into().ok()
    }

    fn trees<'e>(
        &mut self,
        list: impl IntoIterator<Item = &'e Sparql>,
        exists: &mut Vec<ExistsTest>,
    ) -> Result<Vec<Expr>> {
        list.into_iter().map(|expression| self.tree(expression, exists)).collect()
    }

    fn tree(&mut self, expression: &Sparql, exists: &mut Vec<ExistsTest>) -> Result<Expr> {
        let mut pair =
            |a: &Sparql, b: &Sparql| Ok::<_, Error>(Box::new([self.tree(a, exists)?, self.tree(b, exists)?]));
        Ok(match expression {
            Sparql::Equal(a, b) => Expr::equal(*pair(a, b)?),
            Sparql::SameTerm(a, b) => Expr::SameTerm(pair(a, b)?),
            Sparql::Less(a, b) => Expr::Compare(Comparison::Less, pair(a, b)?),
            Sparql::LessOrEqual(a, b) => Expr::Compare(Comparison::LessOrEqual, pair(a, b)?),
            Sparql::Greater(a, b) => Expr::Compare(Comparison::Greater, pair(a, b)?),
            Sparql::GreaterOrEqual(a, b) => Expr::Compare(Comparison::GreaterOrEqual, pair(a, b)?),
            Sparql::Add(a, b) => Expr::Arithmetic(ArithmeticOp::Add, pair(a, b)?),
            Sparql::Subtract(a, b) => Expr::Arithmetic(ArithmeticOp::Subtract, pair(a, b)?),
            Sparql::Multiply(a, b) => Expr::Arithmetic(ArithmeticOp::Multiply, pair(a, b)?),
            Sparql::Divide(a, b) => Expr::Arithmetic(ArithmeticOp::Divide, pair(a, b)?),
            Sparql::NamedNode(node) => self.constant(node)?,
            Sparql::Literal(literal) => self.constant(literal)?,
            Sparql::Variable(variable) => Expr::Var(self.var(variable)),
            Sparql::Bound(variable) => Expr::Bound(self.var(variable)),
            Sparql::And(..) => Expr::And(self.trees(conjuncts(expression), exists)?),
            Sparql::Or(..) => Expr::Or(self.trees(
                operands(expression, |expression| match expression {
                    Sparql::Or(left, right) => Some((left, right)),
                    _ => None,
                }),
                exists,
            )?),
            Sparql::In(needle, list) => Expr::In(Box::new(self.tree(needle, exists)?), self.trees(list, exists)?),
            Sparql::Not(inner) => Expr::Not(Box::new(self.tree(inner, exists)?)),
            Sparql::UnaryPlus(inner) | Sparql::UnaryMinus(inner) => {
                let negative = matches!(expression, Sparql::UnaryMinus(_));
                match self.literal(inner).and_then(|literal| signed_literal(negative, &literal)) {
                    Some(literal) => self.constant(&literal)?,
                    None => Expr::Sign { negative, operand: Box::new(self.tree(inner, exists)?) },
                }
            }
            Sparql::If(test, then, otherwise) => {
                Expr::If(Box::new([self.tree(test, exists)?, self.tree(then, exists)?, self.tree(otherwise, exists)?]))
            }
            Sparql::Coalesce(list) => Expr::Coalesce(self.trees(list, exists)?),
            Sparql::Exists(pattern) => {
                // The planner runs the pattern before the expression, and leaves the outcome in this variable.
                let flag = self.hidden();
                exists.push(ExistsTest { flag, node: self.pattern(pattern)? });
                Expr::Var(flag)
            }
            Sparql::FunctionCall(Function::Custom(name), arguments) => custom(name, self.trees(arguments, exists)?)?,
            Sparql::FunctionCall(function, arguments) => Expr::Call(function.clone(), self.trees(arguments, exists)?),
        })
    }
}

/// spargebra reads the sign of `-1.50` as an operator, which would lose the literal's spelling.
fn signed_literal(negative: bool, literal: &Literal) -> Option<Literal> {
    let is_number = [xsd::INTEGER, xsd::DECIMAL, xsd::DOUBLE].contains(&literal.datatype());
    (is_number && literal.value().starts_with(|first: char| first.is_ascii_digit() || first == '.')).then(|| {
        Literal::new_typed_literal(
            format!("{}{}", if negative { '-' } else { '+' }, literal.value()),
            literal.datatype(),
        )
    })
}

/// A cast, or a built-in function that the scan of the text disguised.
fn custom(name: &NamedNode, mut arguments: Vec<Expr>) -> Result<Expr> {
    let disguised = name.as_str().strip_prefix(MARKER);
    let count = arguments.len();
    let wrong_count =
        || Error::Invalid(format!("{} does not take {count} arguments", disguised.unwrap_or(name.as_str())));
    let mut only = || match arguments.pop() {
        Some(argument) if count == 1 => Ok(Box::new(argument)),
        _ => Err(wrong_count()),
    };
    let (function, least) = match (disguised, Cast::to(name.as_str())) {
        (Some("REGEX"), _) => (Function::Regex, 2),
        (Some("SUBSTR"), _) => (Function::SubStr, 2),
        (Some("REPLACE"), _) => (Function::Replace, 3),
        (Some("!"), _) => return Ok(Expr::Not(only()?)),
        (_, Some(cast)) => return Ok(Expr::Cast(cast, only()?)),
        _ => return Err(Error::Invalid(format!("the function {name} is not supported"))),
    };
    // Each of these has one optional argument.
    if (least..=least + 1).contains(&count) { Ok(Expr::Call(function, arguments)) } else { Err(wrong_count()) }
}
