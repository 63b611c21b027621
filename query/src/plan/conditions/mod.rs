//! Sargable predicates: what a filter implies about the terms of single variables, in a form that an index can search.
//!
//! The outcome is a list of [`Clause`]s. Every row that passes the filter satisfies them all, but a row that satisfies
//! them may still fail it. So an index can only spare the filter rows, and the filter is always applied.
//!
//! `operand` looks through `BIND`s and folds constants. `text` and `regex` find the pieces of text that a term must
//! have, and `ranges` the values that it must lie between. `clause` joins those findings under `&&`, `||` and `!`.

mod clause;
mod demand;
mod operand;
mod ranges;
mod regex;
#[cfg(test)]
mod tests;
mod text;

pub(super) use clause::{Clause, implied_clauses, merge_clauses};
pub(super) use demand::{TermDemand, TermTest};
pub(super) use operand::ConstantBinding;
