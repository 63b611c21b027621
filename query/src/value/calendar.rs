//! Sums and differences of dates, times and durations, as XPath defines them.

use oxrdf::vocab::xsd;

use super::Value;
use super::compare::Meaning;
use super::number::ArithmeticOp;

pub(crate) fn calculate(a: &Value<'_>, operator: ArithmeticOp, b: &Value<'_>) -> Option<Value<'static>> {
    let (left, right) = match (Meaning::of(a)?, operator, Meaning::of(b)?) {
        (left, ArithmeticOp::Subtract, Meaning::Duration(duration)) => (left, duration.checked_neg()?),
        (left, ArithmeticOp::Add, Meaning::Duration(duration))
        | (Meaning::Duration(duration), ArithmeticOp::Add, left) => (left, duration),
        (left, ArithmeticOp::Subtract, right) => {
            let difference = match (left, right) {
                (Meaning::DateTime(left), Meaning::DateTime(right)) => left.checked_sub(right),
                (Meaning::Date(left), Meaning::Date(right)) => left.checked_sub(right),
                (Meaning::Time(left), Meaning::Time(right)) => left.checked_sub(right),
                _ => None,
            };
            return Some(Value::typed(difference?, xsd::DAY_TIME_DURATION));
        }
        _ => return None,
    };
    Some(match left {
        Meaning::DateTime(instant) => Value::typed(instant.checked_add_duration(right)?, xsd::DATE_TIME),
        Meaning::Date(date) => Value::typed(date.checked_add_duration(right)?, xsd::DATE),
        Meaning::Time(time) => Value::typed(time.checked_add_duration(right)?, xsd::TIME),
        Meaning::Duration(duration) => {
            let sum = duration.checked_add(right)?;
            match (a.as_xsd()?.1, b.as_xsd()?.1) {
                ("dayTimeDuration", "dayTimeDuration") => Value::typed(sum, xsd::DAY_TIME_DURATION),
                ("yearMonthDuration", "yearMonthDuration") => {
                    Value::typed(oxsdatatypes::YearMonthDuration::try_from(sum).ok()?, xsd::YEAR_MONTH_DURATION)
                }
                _ => Value::typed(sum, xsd::DURATION),
            }
        }
        _ => return None,
    })
}
