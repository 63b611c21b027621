//! `=`, `<` and their kin, which compare what terms mean.

use std::cmp::Ordering;

use oxsdatatypes::{
    Date, DateTime, DayTimeDuration, Duration, GDay, GMonth, GMonthDay, GYear, GYearMonth, Time, YearMonthDuration,
};
use tropism_storage::TermView;

use super::number::Number;
use super::{Value, XsdLiteral};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Comparison {
    Equal,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

/// The value of a well-typed literal that is not a string.
#[derive(PartialEq)]
pub(crate) enum XsdValue {
    Boolean(bool),
    DateTime(DateTime),
    Date(Date),
    Time(Time),
    YearMonth(GYearMonth),
    Year(GYear),
    MonthDay(GMonthDay),
    Month(GMonth),
    Day(GDay),
    Duration(Duration),
}

impl XsdValue {
    pub(crate) fn of(value: &Value<'_>) -> Option<Self> {
        if let Some(boolean) = value.as_boolean() {
            return Some(Self::Boolean(boolean));
        }
        let XsdLiteral { text, datatype } = value.as_xsd()?;
        match datatype {
            "dateTime" | "dateTimeStamp" => text.parse().ok().map(Self::DateTime),
            "date" => text.parse().ok().map(Self::Date),
            "time" => text.parse().ok().map(Self::Time),
            "gYearMonth" => text.parse().ok().map(Self::YearMonth),
            "gYear" => text.parse().ok().map(Self::Year),
            "gMonthDay" => text.parse().ok().map(Self::MonthDay),
            "gMonth" => text.parse().ok().map(Self::Month),
            "gDay" => text.parse().ok().map(Self::Day),
            "duration" => text.parse().ok().map(Self::Duration),
            "dayTimeDuration" => text.parse::<DayTimeDuration>().ok().map(|duration| Self::Duration(duration.into())),
            "yearMonthDuration" => {
                text.parse::<YearMonthDuration>().ok().map(|duration| Self::Duration(duration.into()))
            }
            _ => None,
        }
    }

    /// `None` for different types, and where a missing time zone or a month's length leaves the order open.
    fn compare(&self, other: &Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Boolean(a), Self::Boolean(b)) => a.partial_cmp(b),
            (Self::DateTime(a), Self::DateTime(b)) => a.partial_cmp(b),
            (Self::Date(a), Self::Date(b)) => a.partial_cmp(b),
            (Self::Time(a), Self::Time(b)) => a.partial_cmp(b),
            (Self::YearMonth(a), Self::YearMonth(b)) => a.partial_cmp(b),
            (Self::Year(a), Self::Year(b)) => a.partial_cmp(b),
            (Self::MonthDay(a), Self::MonthDay(b)) => a.partial_cmp(b),
            (Self::Month(a), Self::Month(b)) => a.partial_cmp(b),
            (Self::Day(a), Self::Day(b)) => a.partial_cmp(b),
            (Self::Duration(a), Self::Duration(b)) => a.partial_cmp(b),
            _ => None,
        }
    }

    fn equals(&self, other: &Self) -> Option<bool> {
        match (self, other) {
            // With a time zone on just one side, equality may be open, which is an error.
            (Self::DateTime(_), Self::DateTime(_)) | (Self::Date(_), Self::Date(_)) => {
                Some(self.compare(other)?.is_eq())
            }
            _ => Some(self == other),
        }
    }
}

impl Comparison {
    /// The one that says the same with its operands exchanged.
    pub(crate) fn mirrored(self) -> Self {
        match self {
            Self::Equal => Self::Equal,
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
        }
    }

    /// Whether it is true of two operands in this order.
    #[inline]
    pub(crate) fn holds(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::Less => ordering.is_lt(),
            Self::LessOrEqual => ordering.is_le(),
            Self::Greater => ordering.is_gt(),
            Self::GreaterOrEqual => ordering.is_ge(),
        }
    }

    /// `None` is a type error: the two cannot be compared in this way.
    #[inline]
    pub(crate) fn test(self, a: &Value<'_>, b: &Value<'_>) -> Option<bool> {
        let holds = |ordering: Ordering| self.holds(ordering);
        if let (Some(a), Some(b)) = (a.as_number(), b.as_number()) {
            // Every comparison with NaN is false, and none is an error.
            return Some(Number::compare(&a, &b).is_some_and(holds));
        }
        match (a, b) {
            (Value::Text(a, tag), Value::Text(b, other)) if tag == other => Some(holds(a.cmp(b))),
            _ if self == Self::Equal => equals(a, b),
            _ => XsdValue::of(a)?.compare(&XsdValue::of(b)?).map(holds),
        }
    }
}

/// For all but two numbers, and two strings of one language.
fn equals(a: &Value<'_>, b: &Value<'_>) -> Option<bool> {
    match (a, b) {
        (Value::Iri(a), Value::Iri(b)) | (Value::Blank(a), Value::Blank(b)) => Some(a == b),
        (Value::Triple(a), Value::Triple(b)) => {
            let (TermView::Triple(a), TermView::Triple(b)) = (TermView::of(a), TermView::of(b)) else { return None };
            // Only the object can be a literal, and so equal another term than itself.
            if a[..2] == b[..2] { Comparison::Equal.test(&Value::of(a[2]), &Value::of(b[2])) } else { Some(false) }
        }
        (Value::Text(_, Some(_)), _) | (_, Value::Text(_, Some(_))) => Some(false),
        _ if !a.is_literal() || !b.is_literal() => Some(false),
        _ => match (XsdValue::of(a), XsdValue::of(b)) {
            (Some(a), Some(b)) => a.equals(&b),
            (meaning, other) => {
                let is_known = |value: &Value<'_>| value.as_simple().is_some() || value.as_number().is_some();
                let both_known = (meaning.is_some() || is_known(a)) && (other.is_some() || is_known(b));
                // Two spellings of an unknown type might yet mean the same.
                if both_known { Some(false) } else { (a.encoded() == b.encoded()).then_some(true) }
            }
        },
    }
}
