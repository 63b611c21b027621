//! One expression over the rows of a batch.

use spargebra::algebra::Function;
use tropism_storage::TermId;

use super::functions;
use super::regexes::Regexes;
use super::strings;
use crate::algebra::{Expr, Expression, Var, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::rows::batch::Batch;
use crate::terms::TermDecoder;
use crate::value::Value;
use crate::value::calendar;
use crate::value::compare::Comparison;

/// The size of the table of recent results. It is made once an evaluator has seen this many rows.
const MEMO: usize = 4096;
/// With a regular expression or a long text one row can take long, and then the deadline is looked at more often.
const ROWS_PER_CHECK: usize = 64;
const ROWS_PER_REGEX_CHECK: usize = 4;
const LONG_TEXT: usize = 4 << 10;

pub(crate) struct Evaluator<'a> {
    context: &'a Context<'a>,
    tree: &'a Expr,
    /// Whether the result is the expression's effective boolean value.
    as_condition: bool,
    reader: TermDecoder<'a>,
    /// The variables whose terms are needed, each with the current row's encoded term.
    texts: Vec<(Var, String)>,
    /// The variable that alone decides the result, if there is one.
    sole: Option<Var>,
    /// Recent values of that variable, with their results.
    memo: Vec<(TermId, TermId)>,
    rows_seen: usize,
    regexes: Regexes,
    /// In a cluster, the rows whose results are new terms, and those terms. The other nodes are asked about all at once.
    deferred: Option<(Vec<usize>, Vec<String>)>,
}

struct RowEvaluator<'r> {
    context: &'r Context<'r>,
    batch: &'r Batch,
    index: usize,
    texts: &'r [(Var, String)],
}

impl<'a> Evaluator<'a> {
    pub(crate) fn new(context: &'a Context<'a>, expression: &'a Expression, as_condition: bool) -> Self {
        let tree = &expression.tree;
        let mut needed = VarSet::default();
        if as_condition || !matches!(tree, Expr::Var(_)) {
            note_texts(tree, &mut needed);
        }
        let vars: Vec<Var> = tree.vars().iter().collect();
        let deferred = (context.options.peers.is_some() && !as_condition).then(Default::default);
        let sole = vars
            .first()
            .copied()
            .filter(|_| vars.len() == 1 && !expression.volatile && !needed.is_empty() && deferred.is_none());
        let texts = needed.iter().map(|var| (var, String::new())).collect();
        let reader = context.reader();
        let memo = Vec::new();
        let regexes = Regexes::default();
        Self { context, tree, as_condition, reader, texts, sole, memo, rows_seen: 0, regexes, deferred }
    }

    /// One result per row, with [`TermId::NONE`] for an error.
    pub(crate) fn evaluate(&mut self, batch: &Batch) -> Result<Vec<TermId>> {
        self.rows_seen += batch.len();
        self.reader.fetch(batch, self.texts.iter().map(|(var, _)| *var))?;
        if self.sole.is_some() && self.memo.is_empty() && self.rows_seen >= MEMO / 4 {
            self.memo = vec![(TermId::NONE, TermId::NONE); MEMO];
        }
        let mut results = Vec::with_capacity(batch.len());
        for index in 0..batch.len() {
            if (index + 1) % ROWS_PER_CHECK == 0
                || ((index + 1) % ROWS_PER_REGEX_CHECK == 0 && !self.regexes.is_unused())
            {
                self.context.check()?;
            }
            let key = self.sole.map(|var| batch.get(var, index)).filter(|key| !key.is_none() && !self.memo.is_empty());
            let place = key.map(|key| (key, (key.bits().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % MEMO));
            let result = match place {
                Some((key, at)) if self.memo[at].0 == key => self.memo[at].1,
                _ => self.row(batch, index)?,
            };
            if let Some((key, at)) = place {
                self.memo[at] = (key, result);
            }
            results.push(result);
        }
        if let Some((rows, terms)) = self.deferred.as_mut().map(std::mem::take) {
            rows.into_iter().zip(self.context.intern_all(&terms)?).for_each(|(row, id)| results[row] = id);
        }
        Ok(results)
    }

    fn row(&mut self, batch: &Batch, index: usize) -> Result<TermId> {
        for (var, text) in &mut self.texts {
            let id = batch.get(*var, index);
            if !id.is_none() && Value::of_id(id).is_none() {
                text.clear();
                text.push_str(self.reader.get(id)?);
                if text.len() > LONG_TEXT {
                    self.context.check()?;
                }
            }
        }
        let row = RowEvaluator { context: self.context, batch, index, texts: &self.texts };
        if self.as_condition {
            return Ok(row.truth(self.tree, &mut self.regexes).map_or(TermId::NONE, TermId::boolean));
        }
        if let Some(id) = row.id(self.tree) {
            return Ok(id);
        }
        match (row.value(self.tree, &mut self.regexes), &mut self.deferred) {
            (None, _) => {}
            (Some(value), None) => return self.context.intern_value(&value),
            (Some(value), Some((rows, terms))) => {
                rows.push(index);
                terms.push(value.encoded());
            }
        }
        Ok(TermId::NONE)
    }
}

fn note_texts(expr: &Expr, needed: &mut VarSet) {
    match expr {
        Expr::Var(var) => needed.insert(*var),
        Expr::SameTerm(pair) if pair.iter().all(|side| matches!(side, Expr::Var(_) | Expr::Constant(..))) => {}
        _ => expr.operands().for_each(|operand| note_texts(operand, needed)),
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

impl<'r> RowEvaluator<'r> {
    /// The id of a variable or a constant.
    fn id(&self, expr: &Expr) -> Option<TermId> {
        match expr {
            Expr::Var(var) => Some(self.batch.get(*var, self.index)),
            Expr::Constant(id, _) => Some(*id),
            _ => None,
        }
    }

    fn truth(&self, expr: &'r Expr, regexes: &mut Regexes) -> Option<bool> {
        self.value(expr, regexes)?.truth()
    }

    fn value(&self, expr: &'r Expr, regexes: &mut Regexes) -> Option<Value<'r>> {
        let mut value = |expr: &'r Expr| self.value(expr, regexes);
        Some(match expr {
            Expr::Constant(id, constant) => Value::of_id(*id).unwrap_or_else(|| constant.borrowed()),
            Expr::Var(var) => {
                let id = self.id(expr).filter(|id| !id.is_none())?;
                Value::of_id(id).or_else(|| Some(Value::of(&self.texts.iter().find(|(other, _)| other == var)?.1)))?
            }
            Expr::Bound(var) => Value::Boolean(!self.batch.get(*var, self.index).is_none()),
            Expr::And(list) => Value::Boolean(connect(list.iter().map(|operand| value(operand)?.truth()), false)?),
            Expr::Or(list) => Value::Boolean(connect(list.iter().map(|operand| value(operand)?.truth()), true)?),
            Expr::Not(operand) => Value::Boolean(!value(operand)?.truth()?),
            Expr::SameTerm(pair) => Value::Boolean(match (self.id(&pair[0]), self.id(&pair[1])) {
                (Some(a), Some(b)) => Some(a == b).filter(|_| !a.is_none() && !b.is_none())?,
                _ => value(&pair[0])?.encoded() == value(&pair[1])?.encoded(),
            }),
            Expr::Compare(comparison, pair) => Value::Boolean(comparison.test(&value(&pair[0])?, &value(&pair[1])?)?),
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
                let branch = if value(&parts[0])?.truth()? { 1 } else { 2 };
                value(&parts[branch])?
            }
            Expr::Coalesce(list) => list.iter().find_map(value)?,
            Expr::Cast(cast, operand) => cast.apply(value(operand)?)?,
            Expr::Call(Function::Concat, list) => strings::concat(list.iter().map(value), self.context)?,
            Expr::Call(function, list) => {
                let first = list.first().map_or(Some(None), |first| value(first).map(Some))?;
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
