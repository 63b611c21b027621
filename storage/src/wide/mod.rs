//! Sorted rows with any fixed number of ids, for derived tables such as materialized views.
//!
//! A [`crate::WideTable`] is built as a run is: an immutable list of slots, each a compressed block in pages with its
//! bounds and a patch in memory. It shares the run's column codec and patches. Only the decoded block differs: it keeps
//! whole rows side by side, so that a row is a slice and any prefix of the columns is a key.
//!
//! The rows are a set. A structure that needs duplicates keeps a count in a column.

pub(crate) mod block;
pub(crate) mod slot;
pub(crate) mod table;
#[cfg(test)]
mod tests;
