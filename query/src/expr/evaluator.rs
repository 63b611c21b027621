//! One expression over the rows of a batch.

use tropism_storage::TermId;

use super::regexes::Regexes;
use super::row::{RowEvaluator, VarText};
use crate::algebra::{Expr, Expression, Var, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::rows::batch::Batch;
use crate::terms::TermDecoder;
use crate::value::Value;

/// The size of the table of recent results. It is made once an evaluator has seen a quarter as many rows.
const MEMO_SLOTS: usize = 4096;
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
    texts: Vec<VarText>,
    /// The variable that alone decides the result, if there is one.
    sole: Option<Var>,
    /// A direct-mapped cache of recent values of that variable, with their results.
    memo: Vec<MemoSlot>,
    rows_seen: usize,
    regexes: Regexes,
    /// Only in a cluster.
    deferred: Option<DeferredTerms>,
}

#[derive(Clone, Copy, Default)]
struct MemoSlot {
    key: TermId,
    result: TermId,
}

/// The results of a batch that have no ids yet, so that the other nodes can be asked about all at once.
#[derive(Default)]
struct DeferredTerms {
    rows: Vec<usize>,
    terms: Vec<String>,
}

impl<'a> Evaluator<'a> {
    pub(crate) fn new(context: &'a Context<'a>, expression: &'a Expression, as_condition: bool) -> Self {
        let tree = &expression.tree;
        let mut needed = VarSet::default();
        // Binding one variable to another copies ids, and reads no text.
        if as_condition || !matches!(tree, Expr::Var(_)) {
            add_decoded_vars(tree, &mut needed);
        }
        let vars: Vec<Var> = tree.vars().iter().collect();
        let deferred = (context.options.peers.is_some() && !as_condition).then(Default::default);
        // A memo saves nothing where no term is decoded, and cannot hold a result that has no id yet.
        let can_memoize = !expression.volatile && !needed.is_empty() && deferred.is_none();
        let sole = match vars[..] {
            [var] if can_memoize => Some(var),
            _ => None,
        };
        let texts = needed.iter().map(|var| VarText { var, text: String::new() }).collect();
        let reader = context.reader();
        let memo = Vec::new();
        let regexes = Regexes::default();
        Self { context, tree, as_condition, reader, texts, sole, memo, rows_seen: 0, regexes, deferred }
    }

    /// One result per row, with [`TermId::NONE`] for an error.
    pub(crate) fn evaluate(&mut self, batch: &Batch) -> Result<Vec<TermId>> {
        self.rows_seen += batch.len();
        self.reader.fetch(batch, self.texts.iter().map(|text| text.var))?;
        if self.sole.is_some() && self.memo.is_empty() && self.rows_seen >= MEMO_SLOTS / 4 {
            self.memo = vec![MemoSlot::default(); MEMO_SLOTS];
        }
        let mut results = Vec::with_capacity(batch.len());
        for index in 0..batch.len() {
            if (index + 1) % ROWS_PER_CHECK == 0
                || ((index + 1) % ROWS_PER_REGEX_CHECK == 0 && !self.regexes.is_unused())
            {
                self.context.check()?;
            }
            let key = match self.sole {
                Some(var) if !self.memo.is_empty() => batch.get(var, index),
                _ => TermId::NONE,
            };
            // Fibonacci hashing spreads ids that are close together.
            let slot = (key.bits().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40) as usize % MEMO_SLOTS;
            let is_memoized = !key.is_none();
            let result = if is_memoized && self.memo[slot].key == key {
                self.memo[slot].result
            } else {
                self.row(batch, index)?
            };
            if is_memoized {
                self.memo[slot] = MemoSlot { key, result };
            }
            results.push(result);
        }
        if let Some(DeferredTerms { rows, terms }) = self.deferred.as_mut().map(std::mem::take) {
            for (row, id) in rows.into_iter().zip(self.context.intern_all(&terms)?) {
                results[row] = id;
            }
        }
        Ok(results)
    }

    fn row(&mut self, batch: &Batch, index: usize) -> Result<TermId> {
        for VarText { var, text } in &mut self.texts {
            let id = batch.get(*var, index);
            // The decoder lends one term at a time, so each is copied. An inline value has no text to read.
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
            (Some(value), Some(DeferredTerms { rows, terms })) => {
                rows.push(index);
                terms.push(value.encoded());
            }
        }
        Ok(TermId::NONE)
    }
}

/// Adds the variables whose terms must be decoded. `BOUND`, and `sameTerm` of plain operands, need only ids.
fn add_decoded_vars(expr: &Expr, needed: &mut VarSet) {
    match expr {
        Expr::Var(var) => needed.insert(*var),
        Expr::SameTerm(pair) if pair.iter().all(|side| matches!(side, Expr::Var(_) | Expr::Constant(..))) => {}
        _ => expr.operands().for_each(|operand| add_decoded_vars(operand, needed)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::TestStore;

    #[test]
    fn remembered_results_are_those_that_evaluating_again_would_give() {
        let store = TestStore::new();
        // More values than the memo has slots, each of them more than once.
        let numbers = Vec::from_iter((0..3 * MEMO_SLOTS).map(|row| row * 7 % (MEMO_SLOTS + 500)));
        let values = String::from_iter(numbers.iter().map(|number| format!("'{number}' ")));
        let rows = store.select(&format!("SELECT (xsd:integer(?x) + 1 AS ?y) {{ VALUES ?x {{ {values} }} }}"));
        assert!(rows == Vec::from_iter(numbers.iter().map(|number| (number + 1).to_string())));
    }
}
