//! A hash by which a value finds those that `=` is true of.
//!
//! Equality of numbers is not transitive: beside a float, any number is rounded to one, and so equals a float that
//! many others equal too. So the high half of a number's hash is of its nearest float, and the low half of its nearest
//! double. A float has zero there, which stands for any.

use std::hash::{BuildHasher, Hash};
use std::ops::RangeInclusive;

use foldhash::quality::FixedState;
use tropism_storage::TermView;

use super::Value;
use super::compare::XsdValue;
use super::number::Number;
use super::sort_key::SortKey;

const LOW_HALF: u64 = u32::MAX as u64;

/// Its low half is never zero.
fn hash_of(part: impl Hash) -> u64 {
    FixedState::default().hash_one(part) | 1
}

pub(crate) fn equality_hash(value: Value<'_>) -> u64 {
    if let Value::Iri(text) | Value::Blank(text) | Value::Text(text, _) = &value {
        return hash_of(text);
    } else if let Some(number) = value.as_number() {
        // Adding zero turns negative zero into zero.
        let nearest = number.to_f64() + 0.0;
        let low = if let Number::Float(_) = number { 0 } else { hash_of(nearest.to_bits()) & LOW_HALF };
        return u64::from((nearest as f32 + 0.0).to_bits()) << 32 | low;
    } else if let Value::Triple(term) = &value
        && let TermView::Triple([subject, predicate, _]) = TermView::of(term)
    {
        // Only the object can equal another term than itself.
        return hash_of([subject, predicate]);
    }
    let is_known = XsdValue::of(&value).is_some();
    match SortKey::of(value) {
        SortKey::Instant(seconds) => hash_of(seconds.to_be_bytes()),
        // A literal with no known meaning equals only itself.
        SortKey::Other(_, text) if !is_known => hash_of(text),
        // Booleans are few, and durations beyond the time line are rare.
        _ => hash_of(0),
    }
}

/// The hashes of all values that can equal one with this hash. The ranges do not overlap.
pub(crate) fn hashes_of_equals(hash: u64) -> impl Iterator<Item = RangeInclusive<u64>> {
    let of_float = hash & !LOW_HALF;
    let own = if hash == of_float { hash + 1..=hash | LOW_HALF } else { hash..=hash };
    [of_float..=of_float, own].into_iter()
}
