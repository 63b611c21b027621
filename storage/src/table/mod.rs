//! The tables of quads: vertical partitioning by predicate.
//!
//! Each predicate has one table, which holds its rows twice: in a run sorted by subject, and in one sorted by object.
//! Each `side` also has an *attribute index*, the bitmap of its terms. A `directory` is a secondary index over all the
//! tables, for patterns whose predicate is unknown.

pub(crate) mod directory;
pub(crate) mod predicate_table;
pub(crate) mod quad;
pub(crate) mod side;
