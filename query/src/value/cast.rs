//! The XSD constructor functions.

use oxsdatatypes::{Date, DateTime, Time, YearMonthDuration};

use super::compare::XsdValue;
use super::number::{Number, integer_range};
use super::{Value, XSD, XsdLiteral, parse_boolean};

const OTHER_TARGETS: [&str; 16] = [
    "string",
    "boolean",
    "decimal",
    "float",
    "double",
    "dateTime",
    "date",
    "time",
    "gYearMonth",
    "gYear",
    "gMonthDay",
    "gMonth",
    "gDay",
    "duration",
    "dayTimeDuration",
    "yearMonthDuration",
];

/// The IRI of the datatype to cast to.
#[derive(Clone)]
pub(crate) struct Cast(String);

impl Cast {
    /// `None` if SPARQL has no constructor function of that name.
    pub(crate) fn to(datatype: &str) -> Option<Self> {
        let name = datatype.strip_prefix(XSD)?;
        (OTHER_TARGETS.contains(&name) || integer_range(name).is_some()).then(|| Self(datatype.to_owned()))
    }

    pub(crate) fn name(&self) -> &str {
        &self.0[XSD.len()..]
    }

    pub(crate) fn apply<'a>(&'a self, value: Value<'a>) -> Option<Value<'a>> {
        let target = self.name();
        if target == "string" {
            // A number or a boolean is spelled by its value, so that `"07"^^xsd:integer` gives `"7"`.
            let canonical = value.as_number().map(Value::Number).or_else(|| value.as_boolean().map(Value::Boolean));
            return canonical.unwrap_or(value).into_lexical().map(Value::string);
        }
        // A string is parsed as the target type. Any other value is converted.
        let text = value.as_simple().map(|text| text.trim_matches([' ', '\t', '\r', '\n']));
        let number = || value.as_number().or_else(|| Some(Number::Integer(value.as_boolean()?.into())));
        let typed = |text: String| Value::Typed { value: text.into(), datatype: self.0.as_str().into() };
        let converted = match (target, text) {
            ("boolean", Some(text)) => return parse_boolean(text).map(Value::Boolean),
            ("boolean", None) => return Some(Value::Boolean(number()?.truth())),
            ("decimal" | "float" | "double", Some(text)) => Number::parse(text, target)?,
            ("decimal" | "float" | "double", None) => Number::conversion(target)?(&number()?)?,
            _ if integer_range(target).is_none() => {
                let spelled = text.map(str::to_owned).or_else(|| respell(&value, target))?;
                // A date, a time or a duration, if the text is a legal one.
                let value = typed(spelled);
                return XsdValue::of(&value).is_some().then_some(value);
            }
            (_, Some(text)) => Number::parse(text, target)?,
            (_, None) => Number::conversion("integer")?(&number()?)?,
        };
        match integer_range(target) {
            Some(_) if target != "integer" => {
                // A derived type keeps its name, and the number must be in its range.
                let value = typed(converted.to_string());
                value.as_number().is_some().then_some(value)
            }
            _ => Some(Value::Number(converted)),
        }
    }
}

/// A date, time or duration in the spelling of the type `target`.
fn respell(value: &Value<'_>, target: &str) -> Option<String> {
    let XsdLiteral { text, datatype: source } = value.as_xsd()?;
    let instant = match XsdValue::of(value)? {
        _ if source == target => return Some(text.to_owned()),
        XsdValue::Duration(duration) => {
            let months = YearMonthDuration::new(duration.years() * 12 + duration.months());
            return match target {
                "duration" => Some(duration.to_string()),
                "yearMonthDuration" => Some(months.to_string()),
                "dayTimeDuration" => Some(duration.checked_sub(months)?.to_string()),
                _ => None,
            };
        }
        XsdValue::DateTime(instant) => instant,
        XsdValue::Date(date) if target != "time" => DateTime::try_from(date).ok()?,
        _ => return None,
    };
    Some(match target {
        "dateTime" => instant.to_string(),
        "date" => Date::try_from(instant).ok()?.to_string(),
        "time" => Time::from(instant).to_string(),
        "gYear" => oxsdatatypes::GYear::try_from(instant).ok()?.to_string(),
        "gYearMonth" => oxsdatatypes::GYearMonth::try_from(instant).ok()?.to_string(),
        "gMonthDay" => oxsdatatypes::GMonthDay::from(instant).to_string(),
        "gMonth" => oxsdatatypes::GMonth::from(instant).to_string(),
        "gDay" => oxsdatatypes::GDay::from(instant).to_string(),
        _ => return None,
    })
}
