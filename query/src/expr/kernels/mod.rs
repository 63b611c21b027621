//! Vectorized evaluation: an expression as a tree of kernels, each of which works on a whole column.
//!
//! `compile` makes the tree, if every operation in the expression has a kernel. A column holds `scalar`s: numbers and
//! dates that come straight from their ids, and other terms by id and kind alone. `text` tests strings where they lie in
//! the dictionary. A kernel knows only the common cases, and leaves any other row *undecided*, for the row interpreter.

mod compile;
mod scalar;
#[cfg(test)]
mod tests;
mod text;
mod tree;

pub(super) use compile::compile;
pub(crate) use compile::kinds_tested_by;
pub(super) use scalar::Scalar;
pub(super) use tree::Kernel;
