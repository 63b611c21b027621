//! The order of `ORDER BY` as bytes, which an index can store and compare without reading a term.

use std::ops::RangeInclusive;

use super::Value;
use super::sort_key::SortKey;

/// The groups that `ORDER BY` puts terms in, in its order. Indexes store these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ValueClass {
    /// Blank nodes.
    Blank = 1,
    /// IRIs.
    Iri = 2,
    /// Numbers of all types.
    Number = 3,
    /// Booleans.
    Boolean = 4,
    /// Dates, times and durations.
    Instant = 5,
    /// Strings, with or without a language.
    Text = 6,
    /// Literals of other types, and ill-typed ones.
    Other = 7,
    /// Triple terms.
    Triple = 8,
}

/// Where a term comes in the order of `ORDER BY`. A term with a lesser key sorts earlier, but two with the same key
/// may still differ: a number has the key of its nearest double, and a string's language is left out.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ValueKey {
    /// It is compared first.
    pub class: ValueClass,
    /// The place within the class.
    pub bytes: Vec<u8>,
}

impl ValueKey {
    /// The key of an encoded term.
    pub fn of_term(term: &str) -> Self {
        Self::of(Value::of(term))
    }

    pub(crate) fn of(value: Value<'_>) -> Self {
        let of_text = |class, text: &str| Self { class, bytes: text.into() };
        match SortKey::of(value) {
            SortKey::Unbound => Self::least(ValueClass::Blank),
            SortKey::Blank(label) => of_text(ValueClass::Blank, &label),
            SortKey::Iri(iri) => of_text(ValueClass::Iri, &iri),
            SortKey::Number(number) => Self::of_double(ValueClass::Number, number.nearest),
            SortKey::Boolean(value) => Self { class: ValueClass::Boolean, bytes: vec![value.into()] },
            // A decimal is an integer count of its least unit, and rounding that keeps the order.
            SortKey::Instant(seconds) => {
                Self::of_double(ValueClass::Instant, i128::from_be_bytes(seconds.to_be_bytes()) as f64)
            }
            SortKey::Text(text, _) => of_text(ValueClass::Text, &text),
            SortKey::Other(datatype, value) => of_text(ValueClass::Other, &format!("{datatype}\0{value}")),
            SortKey::Triple(_) => Self::least(ValueClass::Triple),
        }
    }

    pub(crate) fn of_double(class: ValueClass, value: f64) -> Self {
        // Adding zero turns negative zero into zero.
        let bits = (value + 0.0).to_bits();
        // Negative numbers are flipped whole, since their bits grow as they fall. The others go above them.
        let ordered = if bits >> 63 == 1 { !bits } else { bits | 1 << 63 };
        Self { class, bytes: ordered.to_be_bytes().into() }
    }

    /// The reverse of [`Self::of_double`]. NaN counts as infinity, and so do the ends of a class.
    fn to_double(&self) -> f64 {
        let Ok(ordered) = self.bytes[..].try_into().map(u64::from_be_bytes) else {
            return if self.bytes.is_empty() { f64::NEG_INFINITY } else { f64::INFINITY };
        };
        let value = f64::from_bits(if ordered >> 63 == 1 { ordered ^ 1 << 63 } else { !ordered });
        if value.is_nan() { f64::INFINITY } else { value }
    }

    pub(crate) fn least(class: ValueClass) -> Self {
        Self { class, bytes: Vec::new() }
    }

    /// No double has so many bytes, and no UTF-8 has this one.
    pub(crate) fn greatest(class: ValueClass) -> Self {
        Self { class, bytes: vec![u8::MAX; 9] }
    }
}

/// The terms whose keys lie between two, both included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ValueRange {
    /// The least key.
    pub low: ValueKey,
    /// The greatest.
    pub high: ValueKey,
}

impl ValueRange {
    /// All the terms of some consecutive classes.
    pub(crate) fn of_classes(first: ValueClass, last: ValueClass) -> Self {
        Self { low: ValueKey::least(first), high: ValueKey::greatest(last) }
    }

    pub(crate) fn everything() -> Self {
        Self::of_classes(ValueClass::Blank, ValueClass::Triple)
    }

    pub(crate) fn reaches(&self, class: ValueClass) -> bool {
        (self.low.class..=self.high.class).contains(&class)
    }

    /// Its part of a class whose keys are doubles.
    pub(crate) fn doubles_in(&self, class: ValueClass) -> Option<RangeInclusive<f64>> {
        let bound = |key: &ValueKey, beyond| if key.class == class { key.to_double() } else { beyond };
        self.reaches(class).then(|| bound(&self.low, f64::NEG_INFINITY)..=bound(&self.high, f64::INFINITY))
    }

    /// Whether each of `ranges` has a bound of its own at both ends.
    pub(crate) fn are_bounded(ranges: &[Self]) -> bool {
        let is_open = |key: &ValueKey| {
            let infinities = [f64::NEG_INFINITY, f64::INFINITY].map(|bound| ValueKey::of_double(key.class, bound));
            key.bytes.is_empty() || *key == ValueKey::greatest(key.class) || infinities.contains(key)
        };
        !ranges.iter().any(|range| is_open(&range.low) || is_open(&range.high))
    }

    /// The same terms in ranges that are in order and apart from each other.
    pub(crate) fn union(mut ranges: Vec<Self>) -> Vec<Self> {
        ranges.retain(|range| range.low <= range.high);
        ranges.sort_by(|a, b| a.low.cmp(&b.low));
        let mut merged: Vec<Self> = Vec::new();
        for range in ranges {
            match merged.last_mut() {
                Some(last) if range.low <= last.high => last.high = last.high.clone().max(range.high),
                _ => merged.push(range),
            }
        }
        merged
    }

    /// The terms that are in both lists, each of which is a [`Self::union`].
    pub(crate) fn intersection(mut these: &[Self], mut those: &[Self]) -> Vec<Self> {
        let mut common = Vec::new();
        while let (Some(this), Some(that)) = (these.first(), those.first()) {
            let low = Ord::max(&this.low, &that.low);
            let high = Ord::min(&this.high, &that.high);
            if low <= high {
                common.push(Self { low: low.clone(), high: high.clone() });
            }
            // The range that ends first can meet no later one.
            if this.high < that.high { these = &these[1..] } else { those = &those[1..] }
        }
        common
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::value::XSD;

    #[test]
    fn a_lesser_key_means_an_earlier_term() {
        let typed = |text: &str, datatype: &str| format!("^{XSD}{datatype}\0{text}");
        let mut terms =
            Vec::from(["_a", "_b", "<urn:a", "<urn:b", "\"", "\"a", "@en\0a", "\"ab", "\"é"].map(String::from));
        terms.extend(["-INF", "-1e300", "-0", "0", "1e-320", "0.1", "INF", "NaN"].map(|text| typed(text, "double")));
        terms.extend(["-7", "+07", "9007199254740992", "9007199254740993", "x"].map(|text| typed(text, "integer")));
        terms.extend([
            typed("0.1", "float"),
            typed("0.10", "decimal"),
            typed("1", "boolean"),
            typed("false", "boolean"),
        ]);
        terms.extend(["-0044-03-15", "2020-01-01+14:00", "2020-01-01", "2020-02-31"].map(|text| typed(text, "date")));
        terms.extend([typed("2019-12-31T23:00:00.5Z", "dateTime"), typed("P1M", "duration"), "^urn:t\0a".into()]);
        terms.push("(<urn:a\0<urn:b\0\"c".into());
        let mut ordered_pairs = 0;
        for (a, b) in terms.iter().flat_map(|a| terms.iter().map(move |b| (a, b))) {
            if ValueKey::of_term(a) < ValueKey::of_term(b) {
                assert!(SortKey::of(Value::of(a)) < SortKey::of(Value::of(b)), "{a:?} {b:?}");
                ordered_pairs += 1;
            }
        }
        // Only the zeros, the tenths, the two long integers and the two languages share a key.
        assert_eq!(ordered_pairs, terms.len() * (terms.len() - 1) / 2 - 4);
    }
}
