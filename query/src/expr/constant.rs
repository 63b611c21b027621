//! Evaluates an expression while its query is planned.

use tropism_storage::TermId;

use super::regexes::Regexes;
use super::row::{RowEvaluator, VarText};
use crate::algebra::{Expr, Var};
use crate::context::Context;
use crate::error::Result;
use crate::rows::batch::Batch;
use crate::value::Value;

/// The value of `expr` where its variables have these terms. `None` is the expression's own error.
pub(crate) fn evaluate_constant(
    expr: &Expr,
    bindings: &[(Var, TermId)],
    context: &Context<'_>,
) -> Result<Option<Value<'static>>> {
    let mut batch = Batch::with_len(1);
    let mut texts = Vec::new();
    for &(var, term) in bindings {
        batch.set(var, vec![term]);
        texts.push(VarText { var, text: context.reader().get(term)?.to_owned() });
    }
    let row = RowEvaluator { context, batch: &batch, index: 0, texts: &texts };
    Ok(row.value(expr, &mut Regexes::default()).map(Value::into_owned))
}
