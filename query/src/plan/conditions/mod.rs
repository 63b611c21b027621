//! Sargable predicates: what a filter implies about the terms of single variables, in a form that can be searched for.
//!
//! The outcome is a list of [`Clause`]s. Every row that passes the filter satisfies them all, but a row that satisfies
//! them may still fail it. So an index or a scan can only spare the filter rows, and it is always applied.
//!
//! `operand` looks through `BIND`s and folds constants. `text` and `regex` find the pieces of text that a term must
//! have, `ranges` the values that it must lie between, and `identity` the terms or kinds that it must be one of.
//! `clause` joins those findings under `&&`, `||` and `!`.

mod clause;
mod demand;
mod identity;
mod operand;
mod ranges;
mod regex;
#[cfg(test)]
mod tests;
mod text;

pub(super) use clause::{Clause, implied_clauses, merge_clauses};
pub(super) use demand::{TermDemand, TermTest};
pub(super) use operand::ConstantBinding;
