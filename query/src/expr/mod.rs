//! Evaluates the expressions of `FILTER` and `BIND` over batches.
//!
//! The [`evaluator`] interprets an expression's tree for each `row`. It decodes only the terms whose text is needed,
//! and remembers recent results where one variable decides them. An expression's error is `None`, which leaves a
//! variable unbound or drops a row, and does not fail the query. `functions` and `strings` are SPARQL's built-in
//! functions, and `regexes` translates and caches XPath's regular expressions. `constant` evaluates for the planner.

pub(crate) mod constant;
pub(crate) mod evaluator;
mod functions;
pub(crate) mod regexes;
mod row;
mod strings;
