//! Access path selection for indexes: where a derived table spares a filter, a sort or a path its scan.
//!
//! - `candidates` turns the [`super::conditions`] on a join's variables into sets of terms, by text, range or box.
//!   It weighs the `offers` of the indexes, and `nested` tells the join order of those that lie within its inputs.
//! - `closure` reads a repeated path from its stored closure, and with a constant at one end makes a set of it too.
//! - `walk` feeds a top-k its input in the order of the sort key, so that it can stop early.
//!
//! A set is one more input of its join, and narrows that like any attribute index. Each of the three also reports what
//! it searched for, whether or not there was an index, which is how adaptation learns what to build.

mod candidates;
mod closure;
mod nested;
mod offers;
mod walk;

pub(super) use candidates::{
    CANDIDATE, LIMIT_MARGIN, MAX_INPUTS, add_candidate_sets, open_clauses, rows_to_filter, subjects_of,
};
pub(super) use closure::{closure_of, path_set};
pub(super) use nested::estimate_indexed_inputs;
pub(super) use offers::Occurrence;
pub(super) use walk::try_walk;
