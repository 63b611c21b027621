//! Evaluates the expressions of `FILTER` and `BIND` over batches.
//!
//! The [`evaluator`] folds an expression's `constant`s, and runs it on whole columns if it has `kernels` for it. What
//! those leave undecided, and any other expression, is interpreted for each `row`. Where one variable decides the
//! result, a `memo` spares the terms that repeat. The `interner` gives the results their ids.
//!
//! An expression's error is `None`, which leaves a variable unbound or drops a row, and does not fail the query.
//! `functions` and `strings` are SPARQL's built-in functions, and `regexes` translates and caches XPath's regular
//! expressions.

pub(crate) mod constant;
pub(crate) mod evaluator;
mod functions;
mod interner;
pub(crate) mod kernels;
mod memo;
pub(crate) mod regexes;
pub(crate) mod row;
mod strings;
