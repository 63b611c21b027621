//! One expression over the rows of a batch.

use std::borrow::Cow;

use tropism_storage::TermId;

use super::constant::fold_constants;
use super::interner::ResultInterner;
use super::kernels::{Kernel, Scalar, compile};
use super::memo::Memo;
use super::regexes::Regexes;
use super::row::{RowEvaluator, VarText};
use crate::algebra::{Expr, Var, VarSet};
use crate::context::Context;
use crate::error::Result;
use crate::rows::batch::Batch;
use crate::terms::TermDecoder;
use crate::value::Value;

/// With a regular expression or a long text one row can take long, and then the deadline is looked at more often.
const ROWS_PER_CHECK: usize = 64;
const ROWS_PER_REGEX_CHECK: usize = 4;
const LONG_TEXT: usize = 4 << 10;

/// What becomes of an expression's results.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ResultUse {
    /// Only their effective boolean values count.
    Condition,
    Term,
    /// They go nowhere but into a `SUM` or an `AVG`.
    Summand,
}

pub(crate) struct Evaluator<'a> {
    context: &'a Context<'a>,
    tree: &'a Expr,
    result_use: ResultUse,
    /// The variables that decide the result, unless chance has a part in it.
    inputs: Option<Vec<Var>>,
    memo: Memo,
    /// Made for the first batch, since many operators get none.
    compiled: Option<CompiledExpression<'a>>,
}

struct CompiledExpression<'a> {
    context: &'a Context<'a>,
    /// With its constants folded.
    tree: Cow<'a, Expr>,
    kernel: Option<Kernel>,
    as_condition: bool,
    reader: TermDecoder<'a>,
    texts: Vec<VarText>,
    regexes: Regexes,
    interner: ResultInterner<'a>,
}

impl<'a> Evaluator<'a> {
    pub(crate) fn new(context: &'a Context<'a>, tree: &'a Expr, result_use: ResultUse) -> Self {
        let mut is_volatile = false;
        tree.visit(&mut |part| is_volatile |= part.is_volatile_call());
        let inputs = (!is_volatile).then(|| tree.vars().iter().collect());
        Self { context, tree, result_use, inputs, memo: Memo::default(), compiled: None }
    }

    /// One result per row, with [`TermId::NONE`] for an error.
    pub(crate) fn evaluate(&mut self, batch: &Batch) -> Result<Vec<TermId>> {
        let compile = || CompiledExpression::new(self.context, self.tree, self.result_use);
        let compiled = self.compiled.get_or_insert_with(compile);
        match self.inputs.as_deref() {
            Some([]) => Ok(compiled.evaluate(&Batch::with_len(1))?.repeat(batch.len())),
            Some(&[var]) if compiled.is_dearer_than_memo(batch.column(var)) => {
                self.memo.results(batch.column(var), |terms| {
                    let mut distinct = Batch::with_len(terms.len());
                    distinct.set(var, terms.to_vec());
                    compiled.evaluate(&distinct)
                })
            }
            _ => compiled.evaluate(batch),
        }
    }
}

impl<'a> CompiledExpression<'a> {
    fn new(context: &'a Context<'a>, tree: &'a Expr, result_use: ResultUse) -> Self {
        let tree = fold_constants(tree, context);
        let as_condition = result_use == ResultUse::Condition;
        let mut needed = VarSet::default();
        // Binding one variable to another copies ids, and reads no text.
        if as_condition || !matches!(*tree, Expr::Var(_)) {
            add_decoded_vars(&tree, &mut needed);
        }
        Self {
            context,
            kernel: compile(&tree, as_condition, context),
            tree,
            as_condition,
            reader: context.reader(),
            texts: needed.iter().map(|var| VarText { var, text: String::new() }).collect(),
            regexes: Regexes::default(),
            interner: ResultInterner::new(context, result_use == ResultUse::Summand),
        }
    }

    /// Whether to look each term of its one variable up among the recent ones. A kernel is as quick on inline ids.
    fn is_dearer_than_memo(&self, column: &[TermId]) -> bool {
        let is_dear = |first: &TermId| self.kernel.is_none() || first.is_in_dictionary();
        !self.texts.is_empty() && column.first().is_some_and(is_dear)
    }

    /// The results, if it only passes on or negates a column of booleans, such as the outcomes of an `EXISTS`.
    fn copied_flags(&self, batch: &Batch) -> Option<Vec<TermId>> {
        let (operand, negates) =
            if let Expr::Not(operand) = &*self.tree { (&**operand, true) } else { (&*self.tree, false) };
        let Expr::Var(var) = operand else { return None };
        let flags = batch.column(*var);
        let are_flags = !flags.is_empty() && flags.iter().all(|flag| flag.as_boolean().is_some());
        are_flags
            .then(|| flags.iter().map(|flag| TermId::boolean((*flag == TermId::boolean(true)) != negates)).collect())
    }

    fn evaluate(&mut self, batch: &Batch) -> Result<Vec<TermId>> {
        if let Some(results) = self.copied_flags(batch) {
            return Ok(results);
        }
        self.reader.fetch(batch, self.texts.iter().map(|text| text.var))?;
        let scalars = match &mut self.kernel {
            Some(kernel) => kernel.evaluate(batch, &mut self.reader, self.context)?,
            None => vec![Scalar::Undecided; batch.len()],
        };
        let mut results = Vec::with_capacity(batch.len());
        for (index, scalar) in scalars.into_iter().enumerate() {
            let is_final = !self.as_condition || matches!(scalar, Scalar::Boolean(_));
            results.push(match if is_final { scalar } else { scalar.truth() } {
                Scalar::Error => TermId::NONE,
                Scalar::Boolean(value) => TermId::boolean(value),
                Scalar::Instant(id) | Scalar::Opaque(id, _) | Scalar::Term(id) => id,
                Scalar::Number(number) => self.interner.id(index, &Value::Number(number))?,
                Scalar::Undecided => self.interpret(batch, index)?,
            });
        }
        self.interner.finish(&mut results)?;
        Ok(results)
    }

    #[inline(never)]
    fn interpret(&mut self, batch: &Batch, index: usize) -> Result<TermId> {
        let rows_per_check = if self.regexes.is_unused() { ROWS_PER_CHECK } else { ROWS_PER_REGEX_CHECK };
        if (index + 1).is_multiple_of(rows_per_check) {
            self.context.check()?;
        }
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
            return Ok(row.truth(&self.tree, &mut self.regexes).map_or(TermId::NONE, TermId::boolean));
        } else if let Some(id) = row.id(&self.tree) {
            return Ok(id);
        }
        row.value(&self.tree, &mut self.regexes).map_or(Ok(TermId::NONE), |value| self.interner.id(index, &value))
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
    use crate::expr::memo::MEMO_SLOTS;
    use crate::testing::TestStore;

    #[test]
    fn a_constant_that_passes_a_limit_fails_no_query_whose_rows_do_not_need_it() {
        let query = "SELECT ?x { VALUES ?x { 1 } FILTER (?x > 2 - 2 || REGEX('a', '((a{100}){100}){1000}')) }";
        assert_eq!(TestStore::new().select(query), ["1"]);
    }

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
