//! Rows on disk, for the operators that outgrow their memory.
//!
//! A `file` has no name, so it goes when its operator is dropped or the process dies, and its bytes count toward the
//! limit that all queries share. A `run` is a sequence of rows in pages of such a file. The operators use runs in two ways:
//!
//! - A sort, and the build side of a hash join, write sorted runs and `merge` them.
//! - A grouping and a `DISTINCT` deal their rows out to hash `partitions`, each of which is then reduced by itself.
//!   Every row carries its position in the input, and a merge by that restores the order that memory would have given.
//!
//! The `terms` that a query computes go to pages of their own.

pub(crate) mod file;
pub(crate) mod merge;
pub(crate) mod partitions;
pub(crate) mod run;
pub(crate) mod terms;
