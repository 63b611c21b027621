//! Sorted runs of rows: the one structure behind tables, directories and the dictionary's hash index.
//!
//! A run is an immutable list of `slot`s, each a `block` of up to 4,096 rows with its bounds, which serve as a sparse
//! index. On disk a block is five bit-packed columns (`codec`, `column`).
//!
//! Runs are copy-on-write. A commit does not rewrite a block. It makes a new run that shares the untouched slots, and
//! gives each touched one a small sorted `patch`. The first reader of a patched slot merges the two into the cache, so
//! operators only ever see plain blocks and pay nothing per row for recent writes. A merge later writes the patched
//! slots out as new blocks. Since versions share slots, a `diff` of two of them costs only what changed.

pub(crate) mod block;
pub(crate) mod codec;
pub(crate) mod column;
pub(crate) mod cursor;
mod diff;
pub(crate) mod key_range;
pub(crate) mod patch;
pub(crate) mod row;
pub(crate) mod slot;
pub(crate) mod sorted_run;
#[cfg(test)]
mod tests;
