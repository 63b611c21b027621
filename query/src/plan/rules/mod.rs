//! Rewrite rules, one to a file. Each lets the rows that are known lead to those of another part of the query, where
//! SPARQL's algebra would compute that part whole.
//!
//! - `equality_join` turns a cross product under an `=` into a join.
//! - `semi_join` turns an `EXISTS` into a set that the join starts from.
//! - `subquery_keys` pushes the keys of a join into a subquery.
//!
//! They choose steps, and leave the logical plan as it is: the nodes of a cluster name its parts to each other by their
//! positions, also across releases.

pub(super) mod equality_join;
pub(super) mod semi_join;
pub(super) mod subquery_keys;
#[cfg(test)]
mod tests;
