//! A hash that values share if `=` is true of them.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;

use super::Value;
use super::compare::XsdValue;
use super::sort_key::SortKey;

pub(crate) fn equality_hash(value: Value<'_>) -> u64 {
    let hasher = FixedState::default();
    if let Value::Iri(text) | Value::Blank(text) | Value::Text(text, _) = &value {
        return hasher.hash_one(text);
    } else if let Some(number) = value.as_number() {
        // Beside a float, any number is rounded to one. Adding zero turns negative zero into zero.
        return hasher.hash_one((number.to_f64() as f32 + 0.0).to_bits());
    }
    let is_known = XsdValue::of(&value).is_some();
    match SortKey::of(value) {
        SortKey::Instant(seconds) => hasher.hash_one(seconds.to_be_bytes()),
        // A literal with no known meaning equals only itself.
        SortKey::Other(_, text) if !is_known => hasher.hash_one(text),
        // Booleans are few, and triple terms and durations beyond the time line are rare.
        _ => 0,
    }
}
