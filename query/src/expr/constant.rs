//! Evaluates an expression, or a part of one, that is the same for every row.

use std::borrow::Cow;

use spargebra::algebra::Function;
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

/// Constant folding: the same expression, with a constant in the place of each operation on constants.
pub(super) fn fold_constants<'e>(expr: &'e Expr, context: &Context<'_>) -> Cow<'e, Expr> {
    let mut can_fold = false;
    let mut varies = false;
    expr.visit(&mut |part| {
        can_fold |= is_foldable(part);
        varies |= matches!(part, Expr::Var(_) | Expr::Bound(_)) || part.is_volatile_call();
    });
    // An expression that does not vary is evaluated once as a whole, which skips the operands that are not needed.
    if !can_fold || !varies {
        return Cow::Borrowed(expr);
    }
    let mut folded = expr.clone();
    fold_in_place(&mut folded, context);
    Cow::Owned(folded)
}

fn is_foldable(expr: &Expr) -> bool {
    let is_leaf = matches!(expr, Expr::Constant(..) | Expr::Var(_) | Expr::Bound(_));
    // These fail the whole query when they pass a limit, which they must not do unless some row needs them.
    let has_limit = matches!(expr, Expr::Call(Function::Regex | Function::Replace | Function::Concat, _));
    !is_leaf
        && !has_limit
        && !expr.is_volatile_call()
        && expr.operands().all(|operand| matches!(operand, Expr::Constant(..)))
}

fn fold_in_place(expr: &mut Expr, context: &Context<'_>) {
    expr.operands_mut().for_each(|operand| fold_in_place(operand, context));
    // An operation that fails stays, and fails for each row that needs it.
    if is_foldable(expr)
        && context.check().is_ok()
        && let Ok(Some(value)) = evaluate_constant(expr, &[], context)
        && let Ok(id) = context.intern_value(&value)
    {
        *expr = Expr::Constant(id, value);
    }
}
