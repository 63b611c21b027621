//! The total order of `ORDER BY`, `MIN` and `MAX`. It agrees with `<` wherever `<` has an answer.

use std::borrow::Cow;
use std::cmp::Ordering;

use oxsdatatypes::{DateTime, Decimal, Duration};
use tropism_storage::TermView;

use super::Value;
use super::compare::XsdValue;
use super::number::Number;

/// Terms with equal values, such as `1` and `1.0`, have equal keys.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SortKey<'a> {
    Unbound,
    Blank(Cow<'a, str>),
    Iri(Cow<'a, str>),
    Number(OrderedNumber),
    Boolean(bool),
    /// Seconds from a fixed instant, with a missing time zone taken as UTC.
    Instant(Decimal),
    /// The text, then the encoded language.
    Text(Cow<'a, str>, Option<String>),
    /// The datatype, then the lexical form.
    Other(Cow<'a, str>, Cow<'a, str>),
    Triple(Vec<SortKey<'static>>),
}

/// A number with its nearest double, which settles most comparisons.
#[derive(Clone)]
pub(crate) struct OrderedNumber {
    pub(super) nearest: f64,
    exact: Number,
}

impl Ord for OrderedNumber {
    fn cmp(&self, other: &Self) -> Ordering {
        self.nearest.total_cmp(&other.nearest).then_with(|| match (&self.exact, &other.exact) {
            (Number::Integer(a), Number::Integer(b)) => a.cmp(b),
            (Number::Small(a), Number::Small(b)) => a.compare(*b),
            (Number::Double(_), Number::Double(_)) => Ordering::Equal,
            (a, b) => a.to_decimal().cmp(&b.to_decimal()),
        })
    }
}

impl PartialOrd for OrderedNumber {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for OrderedNumber {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for OrderedNumber {}

impl<'a> SortKey<'a> {
    pub(crate) fn of(value: Value<'a>) -> Self {
        if let Some(number) = value.as_number() {
            // Adding zero turns negative zero into zero.
            return Self::Number(OrderedNumber { nearest: number.to_f64() + 0.0, exact: number });
        }
        match (XsdValue::of(&value).and_then(Self::of_xsd_value), value) {
            (Some(key), _) => key,
            (_, Value::Blank(label)) => Self::Blank(label),
            (_, Value::Iri(iri)) => Self::Iri(iri),
            (_, Value::Text(text, tag)) => Self::Text(text, tag.map(|tag| Value::Text("".into(), Some(tag)).encoded())),
            (_, Value::Typed { value, datatype }) => Self::Other(datatype, value),
            (_, Value::Triple(term)) => match TermView::of(&term) {
                TermView::Triple(parts) => {
                    Self::Triple(parts.map(|part| SortKey::of(Value::of(part)).into_owned()).into())
                }
                _ => Self::Unbound,
            },
            // These have been given their keys above.
            (_, Value::Boolean(_) | Value::Number(_)) => Self::Unbound,
        }
    }

    fn of_xsd_value(meaning: XsdValue) -> Option<Self> {
        // Months differ in length, so a duration is ordered by where it leads from a fixed instant.
        let after_epoch =
            |duration: Duration| "1972-12-31T00:00:00Z".parse::<DateTime>().ok()?.checked_add_duration(duration);
        let bytes = match meaning {
            XsdValue::Boolean(value) => return Some(Self::Boolean(value)),
            XsdValue::DateTime(instant) => instant.to_be_bytes(),
            XsdValue::Date(date) => date.to_be_bytes(),
            XsdValue::Time(time) => time.to_be_bytes(),
            XsdValue::YearMonth(month) => month.to_be_bytes(),
            XsdValue::Year(year) => year.to_be_bytes(),
            XsdValue::MonthDay(day) => day.to_be_bytes(),
            XsdValue::Month(month) => month.to_be_bytes(),
            XsdValue::Day(day) => day.to_be_bytes(),
            XsdValue::Duration(duration) => after_epoch(duration)?.to_be_bytes(),
        };
        // The first 16 bytes are the seconds on the time line, in UTC.
        Some(Self::Instant(Decimal::from_be_bytes(*bytes.first_chunk()?)))
    }

    pub(crate) fn into_owned(self) -> SortKey<'static> {
        let own = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        match self {
            Self::Unbound => SortKey::Unbound,
            Self::Blank(label) => SortKey::Blank(own(label)),
            Self::Iri(iri) => SortKey::Iri(own(iri)),
            Self::Number(number) => SortKey::Number(number),
            Self::Boolean(value) => SortKey::Boolean(value),
            Self::Instant(seconds) => SortKey::Instant(seconds),
            Self::Text(text, tag) => SortKey::Text(own(text), tag),
            Self::Other(datatype, value) => SortKey::Other(own(datatype), own(value)),
            Self::Triple(parts) => SortKey::Triple(parts),
        }
    }
}

#[cfg(test)]
mod tests {

    use oxrdf::vocab::xsd;
    use proptest::prop_oneof;
    use proptest::strategy::Strategy;

    use super::*;
    use crate::testing::for_all;
    use crate::value::compare::Comparison;

    fn any_value() -> impl Strategy<Value = Value<'static>> {
        prop_oneof![
            (-3..3_i64).prop_map(Value::integer),
            // These differ by less than a double can tell.
            (0..3_i64).prop_map(|less| Value::integer(i64::MAX - less)),
            (-6..6).prop_map(|halves| Value::typed(f64::from(halves) / 2.0, xsd::DECIMAL)),
            (-6..6).prop_map(|halves| Value::typed(f64::from(halves) / 2.0, xsd::DOUBLE)),
            (0..20).prop_map(|number: i32| Value::string(number.to_string())),
            proptest::bool::ANY.prop_map(Value::Boolean),
            (0..3, 0..3)
                .prop_map(|(hour, zone)| Value::typed(format!("2020-01-01T0{hour}:00:00+0{zone}:00"), xsd::DATE_TIME)),
        ]
    }

    #[test]
    fn the_order_of_keys_agrees_with_every_comparison_that_has_an_answer() {
        for_all(proptest::collection::vec(any_value(), 12), |values| {
            let mut compared = 0;
            for (a, b) in values.iter().flat_map(|a| values.iter().map(move |b| (a, b))) {
                if let Some(is_less) = Comparison::Less.test(a, b) {
                    assert_eq!(SortKey::of(a.borrowed()) < SortKey::of(b.borrowed()), is_less, "{a:?} < {b:?}");
                    compared += 1;
                }
            }
            assert!(compared > values.len());
        });
    }
}
