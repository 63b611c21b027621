//! Sums and differences of dates, times and durations, as XPath defines them.

use oxrdf::vocab::xsd;

use super::Value;
use super::compare::XsdValue;
use super::number::ArithmeticOp;

pub(crate) fn calculate(a: &Value<'_>, operator: ArithmeticOp, b: &Value<'_>) -> Option<Value<'static>> {
    // Every case but a difference of two instants comes down to adding a duration.
    let (left, right) = match (XsdValue::of(a)?, operator, XsdValue::of(b)?) {
        (left, ArithmeticOp::Subtract, XsdValue::Duration(duration)) => (left, duration.checked_neg()?),
        (left, ArithmeticOp::Add, XsdValue::Duration(duration))
        | (XsdValue::Duration(duration), ArithmeticOp::Add, left) => (left, duration),
        (left, ArithmeticOp::Subtract, right) => {
            let difference = match (left, right) {
                (XsdValue::DateTime(left), XsdValue::DateTime(right)) => left.checked_sub(right),
                (XsdValue::Date(left), XsdValue::Date(right)) => left.checked_sub(right),
                (XsdValue::Time(left), XsdValue::Time(right)) => left.checked_sub(right),
                _ => None,
            };
            return Some(Value::typed(difference?, xsd::DAY_TIME_DURATION));
        }
        _ => return None,
    };
    Some(match left {
        XsdValue::DateTime(instant) => Value::typed(instant.checked_add_duration(right)?, xsd::DATE_TIME),
        XsdValue::Date(date) => Value::typed(date.checked_add_duration(right)?, xsd::DATE),
        XsdValue::Time(time) => Value::typed(time.checked_add_duration(right)?, xsd::TIME),
        XsdValue::Duration(duration) => {
            let sum = duration.checked_add(right)?;
            // The sum keeps a narrower type only if both operands have it.
            match (a.as_xsd()?.datatype, b.as_xsd()?.datatype) {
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
