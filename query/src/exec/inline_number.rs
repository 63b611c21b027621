//! Comparisons of the numbers that live in ids, for operators that meet one in every row.

use std::cmp::Ordering;

use tropism_storage::TermId;

/// The order of two terms' values, if their ids tell it.
#[inline]
pub(super) fn compare_inline(a: TermId, b: TermId) -> Option<Ordering> {
    Some(a.as_integer()?.cmp(&b.as_integer()?))
}
