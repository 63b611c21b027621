//! The numbers that live in ids, for operators that meet one in every row.

use std::cmp::Ordering;

use tropism_storage::TermId;

use crate::value::Value;
use crate::value::number::Number;

/// A term's number, if its id tells it.
#[inline]
pub(super) fn inline_number(term: TermId) -> Option<Number> {
    if let Some(Value::Number(number)) = Value::of_id(term) { Some(number) } else { None }
}

/// The order of two terms' values, if their ids tell it.
#[inline]
pub(super) fn compare_inline(a: TermId, b: TermId) -> Option<Ordering> {
    match (a.as_integer(), b.as_integer()) {
        (Some(a), Some(b)) => Some(a.cmp(&b)),
        _ if a.is_in_dictionary() => None,
        _ => inline_number(a)?.compare(&inline_number(b)?),
    }
}
