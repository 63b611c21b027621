//! Lowers projection, `ORDER BY` and `GROUP BY`.

use oxrdf::Variable;
use spargebra::algebra::{
    AggregateExpression, AggregateFunction, Expression as SparqlExpression, GraphPattern, OrderExpression,
};

use super::Lowering;
use crate::algebra::{Aggregate, AggregateKind, GroupBy, LogicalNode, LogicalOp, Modifier, OrderKey, Var};
use crate::error::{Error, Result};

impl Lowering<'_> {
    /// Projection needs no operator: a variable that is not projected is simply not the one of that name outside.
    pub(super) fn project(&mut self, inner: &GraphPattern, variables: &[Variable]) -> Result<LogicalNode> {
        let visible: Vec<Var> = variables.iter().map(|variable| self.declare(variable)).collect();
        // The subquery starts with just the projected names, and any other that it mentions is a new variable.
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

    pub(super) fn order(&mut self, inner: &GraphPattern, order: &[OrderExpression]) -> Result<LogicalNode> {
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

    pub(super) fn group(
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
                    // `COUNT(DISTINCT *)` tells solutions apart by the variables that the query names, and by no hidden
                    // one.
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
            // In a cluster, an average travels as a sum and a count.
            let tally = (kind == AggregateKind::Average).then(|| self.hidden());
            aggregates.push(Aggregate { kind, argument, distinct, target: self.var(target), tally });
        }
        let keys = keys.iter().map(|key| self.var(key)).collect();
        Ok(modified(node, Modifier::Group(GroupBy { keys, aggregates, is_partial: false })))
    }
}

pub(super) fn modified(inner: LogicalNode, modifier: Modifier) -> LogicalNode {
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
