//! Filters at the scan: the terms that can pass a filter are found before any row is made, with no derived table.
//!
//! The base tables already have what most filters need. A table is sorted by object, and numbers and dates are inline,
//! so a range is a few stretches of it. A string that must be equal has one id. Text, doubles and kinds of term are
//! searched for in the dictionary, in its own order.
//!
//! `terms` finds the candidates for one test, with `text_search` for a text. `choice` weighs that against filtering
//! the rows, and makes a set of them for the join. As with an index, the filter still decides.

mod choice;
mod terms;
#[cfg(test)]
mod tests;
mod text_search;

pub(super) use choice::add_scanned_sets;
