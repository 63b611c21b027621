//! Interprets an expression's tree for one row.

use spargebra::algebra::Function;
use tropism_storage::TermId;

use super::functions;
use super::regexes::Regexes;
use super::strings;
use crate::algebra::{Expr, Var};
use crate::context::Context;
use crate::error::Result;
use crate::rows::batch::Batch;
use crate::terms::TermDecoder;
use crate::value::Value;
use crate::value::calendar;
use crate::value::compare::Comparison;

/// A variable whose term is needed, with the current row's encoded term.
pub(super) struct VarText {
    pub var: Var,
    pub text: String,
}

pub(super) struct RowEvaluator<'r> {
    pub context: &'r Context<'r>,
    pub batch: &'r Batch,
    pub index: usize,
    pub texts: &'r [VarText],
}

impl<'r> RowEvaluator<'r> {
    /// The id of a variable or a constant.
    pub(super) fn id(&self, expr: &Expr) -> Option<TermId> {
        match expr {
            Expr::Var(var) => Some(self.batch.get(*var, self.index)),
            Expr::Constant(id, _) => Some(*id),
            _ => None,
        }
    }

    pub(super) fn truth(&self, expr: &'r Expr, regexes: &mut Regexes) -> Option<bool> {
        self.value(expr, regexes)?.truth()
    }

    /// `None` is an error.
    pub(super) fn value(&self, expr: &'r Expr, regexes: &mut Regexes) -> Option<Value<'r>> {
        let mut value = |expr: &'r Expr| self.value(expr, regexes);
        Some(match expr {
            Expr::Constant(id, constant) => Value::of_id(*id).unwrap_or_else(|| constant.borrowed()),
            Expr::Var(var) => {
                let id = self.id(expr).filter(|id| !id.is_none())?;
                Value::of_id(id).or_else(|| Some(Value::of(&self.texts.iter().find(|text| text.var == *var)?.text)))?
            }
            Expr::Bound(var) => Value::Boolean(!self.batch.get(*var, self.index).is_none()),
            Expr::And(list) => Value::Boolean(connect(list.iter().map(|operand| value(operand)?.truth()), false)?),
            Expr::Or(list) => Value::Boolean(connect(list.iter().map(|operand| value(operand)?.truth()), true)?),
            Expr::Not(operand) => Value::Boolean(!value(operand)?.truth()?),
            Expr::SameTerm(pair) => Value::Boolean(match (self.id(&pair[0]), self.id(&pair[1])) {
                (Some(a), Some(b)) if a.is_none() || b.is_none() => return None,
                (Some(a), Some(b)) => a == b,
                _ => value(&pair[0])?.encoded() == value(&pair[1])?.encoded(),
            }),
            Expr::Compare(comparison, pair) => Value::Boolean(comparison.test(&value(&pair[0])?, &value(&pair[1])?)?),
            // Nothing is in an empty list, not even an error.
            Expr::In(_, list) if list.is_empty() => Value::Boolean(false),
            Expr::In(needle, list) => {
                let needle = value(needle)?;
                Value::Boolean(connect(list.iter().map(|other| Comparison::Equal.test(&needle, &value(other)?)), true)?)
            }
            Expr::Arithmetic(operator, pair) => {
                let a = value(&pair[0])?;
                let b = value(&pair[1])?;
                match a.as_number() {
                    Some(number) => Value::Number(number.calculate(*operator, &b.as_number()?)?),
                    None => calendar::calculate(&a, *operator, &b)?,
                }
            }
            Expr::Sign { negative: true, operand } => Value::Number(value(operand)?.as_number()?.negate()?),
            Expr::Sign { negative: false, operand } => Value::Number(value(operand)?.as_number()?),
            Expr::If(parts) => {
                let [condition, then, otherwise] = &**parts;
                if value(condition)?.truth()? { value(then)? } else { value(otherwise)? }
            }
            Expr::Coalesce(list) => list.iter().find_map(value)?,
            Expr::Cast(cast, operand) => cast.apply(value(operand)?)?,
            Expr::Call(Function::Concat, list) => strings::concat(list.iter().map(value), self.context)?,
            Expr::Call(function, list) => {
                let first = match list.first() {
                    Some(first) => Some(value(first)?),
                    None => None,
                };
                // No function has more than four arguments, and this spares an allocation per call.
                let mut rest = [const { Value::Boolean(false) }; 3];
                for (place, argument) in rest.iter_mut().zip(list.iter().skip(1)) {
                    *place = value(argument)?;
                }
                let rest = &rest[..list.len().saturating_sub(1)];
                functions::call(function, first, rest, self.context, self.batch.solution(self.index), regexes)?
            }
        })
    }
}

/// Interprets expressions of one variable for one term after another, and gives their values no ids.
pub(crate) struct TermEvaluator<'a> {
    context: &'a Context<'a>,
    reader: TermDecoder<'a>,
    text: [VarText; 1],
    row: Batch,
    regexes: Regexes,
}

impl<'a> TermEvaluator<'a> {
    pub(crate) fn new(context: &'a Context<'a>, var: Var) -> Self {
        let text = [VarText { var, text: String::new() }];
        Self { context, reader: context.reader(), text, row: Batch::with_len(1), regexes: Regexes::default() }
    }

    /// What `read` makes of the value of `expr` for `term`, unless that is an error.
    pub(crate) fn with_value<T>(
        &mut self,
        expr: &Expr,
        term: TermId,
        read: impl FnOnce(Value<'_>) -> T,
    ) -> Result<Option<T>> {
        if let Expr::Var(_) = expr {
            return Ok(Some(read(self.reader.value(term)?)));
        }
        self.context.check()?;
        let [VarText { var, text }] = &mut self.text;
        self.reader.get(term)?.clone_into(text);
        self.row.set(*var, vec![term]);
        let row = RowEvaluator { context: self.context, batch: &self.row, index: 0, texts: &self.text };
        Ok(row.value(expr, &mut self.regexes).map(read))
    }
}

/// Three-valued `||` when `decisive` is true, and `&&` when it is false.
fn connect(outcomes: impl Iterator<Item = Option<bool>>, decisive: bool) -> Option<bool> {
    let mut result = Some(!decisive);
    for outcome in outcomes {
        match outcome {
            Some(value) if value == decisive => return outcome,
            Some(_) => {}
            None => result = None,
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use crate::testing::TestStore;

    /// The expression's value as CSV spells it, which for an error is the empty string.
    fn value_of(store: &TestStore, expression: &str) -> String {
        store.select(&format!("SELECT ({expression} AS ?value) {{}}")).remove(0)
    }

    #[test]
    fn and_and_or_have_an_answer_despite_an_error_if_the_other_operand_decides() {
        let store = TestStore::new();
        // In this order, `&&` is the least of its operands and `||` the greatest.
        let operands = ["false", "1/0", "true"];
        let results = ["false", "", "true"];
        for (a, b) in (0..3).flat_map(|a| (0..3).map(move |b| (a, b))) {
            assert_eq!(value_of(&store, &format!("{} && {}", operands[a], operands[b])), results[a.min(b)]);
            assert_eq!(value_of(&store, &format!("{} || {}", operands[a], operands[b])), results[a.max(b)]);
        }
    }

    #[test]
    fn an_error_counts_only_in_an_operand_that_is_needed() {
        let store = TestStore::new();
        assert_eq!(value_of(&store, "IF(true, 1, 1/0)"), "1");
        assert_eq!(value_of(&store, "IF(1/0, 1, 2)"), "");
        assert_eq!(value_of(&store, "COALESCE(1/0, ?unbound, 2)"), "2");
        assert_eq!(value_of(&store, "2 IN (1/0, 2)"), "true");
        assert_eq!(value_of(&store, "2 IN (1/0, 3)"), "");
        assert_eq!(value_of(&store, "sameTerm(?unbound, ?unbound)"), "");
    }
}
