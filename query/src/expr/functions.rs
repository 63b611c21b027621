//! The built-in functions on terms, numbers and dates.

use oxiri::Iri;
use oxrdf::vocab::{rdf, xsd};
use oxrdf::{BaseDirection, Literal};
use oxsdatatypes::DateTime;
use spargebra::algebra::Function;
use tropism_storage::TermView;

use super::regexes::Regexes;
use super::strings;
use crate::context::Context;
use crate::value::compare::XsdValue;
use crate::value::number::Number;
use crate::value::{LanguageTag, Value};

/// Applies a function to the values of its arguments. `solution` tells one row from the query's others.
pub(super) fn call<'a>(
    function: &Function,
    first: Option<Value<'a>>,
    rest: &[Value<'a>],
    context: &Context<'_>,
    solution: u64,
    regexes: &mut Regexes,
) -> Option<Value<'a>> {
    let Some(first) = first else { return without_arguments(function, context) };
    let tag = match &first {
        Value::Text(_, tag) => tag.as_ref(),
        _ => None,
    };
    Some(match function {
        Function::Str => Value::string(first.into_lexical()?),
        Function::Datatype => Value::Iri(first.into_datatype()?),
        Function::Lang if first.is_literal() => Value::string(tag.map_or("".into(), |tag| tag.language.clone())),
        Function::LangDir if first.is_literal() => {
            Value::string(tag.and_then(|tag| tag.direction).map_or(String::new(), |direction| direction.to_string()))
        }
        Function::HasLang => Value::Boolean(tag.is_some()),
        Function::HasLangDir => Value::Boolean(tag.is_some_and(|tag| tag.direction.is_some())),
        Function::IsIri => Value::Boolean(matches!(first, Value::Iri(_))),
        Function::IsBlank => Value::Boolean(matches!(first, Value::Blank(_))),
        Function::IsTriple => Value::Boolean(matches!(first, Value::Triple(_))),
        Function::IsLiteral => Value::Boolean(first.is_literal()),
        Function::IsNumeric => Value::Boolean(first.as_number().is_some()),
        Function::Iri if matches!(first, Value::Iri(_)) => first,
        Function::Iri => {
            let text = first.as_simple()?;
            let iri = context.base.map_or_else(|| Iri::parse(text.to_owned()), |base| base.resolve(text));
            Value::Iri(iri.ok()?.into_inner().into())
        }
        Function::BNode => {
            // One string gives one blank node within a solution, and another in the next.
            let name = std::hash::BuildHasher::hash_one(
                &foldhash::quality::FixedState::with_seed(context.salt),
                first.as_simple()?,
            );
            Value::Blank(format!("b{:x}_{solution:x}_{name:x}", context.salt).into())
        }
        Function::StrLang | Function::StrLangDir => with_language(first, rest)?,
        Function::StrDt => match (first, rest.first()?) {
            // A literal of these types needs a language, which `STRDT` cannot give.
            (_, Value::Iri(datatype))
                if [rdf::LANG_STRING, rdf::DIR_LANG_STRING].map(|iri| iri.as_str()).contains(&&**datatype) =>
            {
                return None;
            }
            (string @ Value::Text(_, None), Value::Iri(datatype)) if datatype == xsd::STRING.as_str() => string,
            (Value::Text(value, None), Value::Iri(datatype)) => Value::Typed { value, datatype: datatype.clone() },
            _ => return None,
        },
        Function::Triple => match (&first, rest) {
            (Value::Iri(_) | Value::Blank(_), [predicate @ Value::Iri(_), object]) => Value::Triple(
                TermView::Triple([&first.encoded(), &predicate.encoded(), &object.encoded()]).encoded().into(),
            ),
            _ => return None,
        },
        Function::Subject => triple_part(&first, 0)?,
        Function::Predicate => triple_part(&first, 1)?,
        Function::Object => triple_part(&first, 2)?,
        Function::Abs => Value::Number(first.as_number()?.abs()?),
        Function::Ceil => Value::Number(first.as_number()?.ceil()?),
        Function::Floor => Value::Number(first.as_number()?.floor()?),
        Function::Round => Value::Number(first.as_number()?.round()?),
        Function::Year | Function::Month | Function::Day | Function::Hours | Function::Minutes => {
            date_field(function, &first)?
        }
        Function::Seconds | Function::Timezone | Function::Tz => date_field(function, &first)?,
        _ => strings::call(function, first, rest, regexes, context)?,
    })
}

fn without_arguments(function: &Function, context: &Context<'_>) -> Option<Value<'static>> {
    Some(match function {
        Function::Now => Value::typed(context.now(), xsd::DATE_TIME),
        Function::Rand => Value::Number(Number::Double(fastrand::f64())),
        Function::BNode => Value::Blank(format!("b{}", uuid::Uuid::new_v4().simple()).into()),
        Function::Uuid => Value::Iri(uuid::Uuid::new_v4().urn().to_string().into()),
        Function::StrUuid => Value::string(uuid::Uuid::new_v4().to_string()),
        _ => return None,
    })
}

fn with_language<'a>(text: Value<'a>, rest: &[Value<'a>]) -> Option<Value<'a>> {
    let Value::Text(text, None) = text else { return None };
    // oxrdf validates the tag, and puts it in lower case.
    let checked = Literal::new_language_tagged_literal("", rest.first()?.as_simple()?).ok()?;
    let direction = match rest.get(1).map(Value::as_simple) {
        None => None,
        Some(Some("ltr")) => Some(BaseDirection::Ltr),
        Some(Some("rtl")) => Some(BaseDirection::Rtl),
        Some(_) => return None,
    };
    Some(Value::Text(text, Some(LanguageTag { language: checked.language()?.to_owned().into(), direction })))
}

fn triple_part(triple: &Value<'_>, index: usize) -> Option<Value<'static>> {
    match triple {
        Value::Triple(term) => match TermView::of(term) {
            TermView::Triple(parts) => Some(Value::of(parts[index]).into_owned()),
            _ => None,
        },
        _ => None,
    }
}

/// A field of a date and time, or of a date or a time that has that field.
fn date_field(function: &Function, value: &Value<'_>) -> Option<Value<'static>> {
    let of_time = matches!(function, Function::Hours | Function::Minutes | Function::Seconds);
    let of_date = matches!(function, Function::Year | Function::Month | Function::Day);
    let instant: DateTime = match XsdValue::of(value)? {
        XsdValue::DateTime(instant) => instant,
        XsdValue::Date(date) if !of_time => date.try_into().ok()?,
        // Any date will do, since only the time's fields are read.
        XsdValue::Time(time) if !of_date => format!("2000-01-01T{time}").parse().ok()?,
        XsdValue::Year(year) if *function == Function::Year => return Some(Value::integer(year.year())),
        XsdValue::YearMonth(month) if *function == Function::Year => return Some(Value::integer(month.year())),
        XsdValue::YearMonth(month) if *function == Function::Month => {
            return Some(Value::integer(month.month().into()));
        }
        _ => return None,
    };
    Some(match function {
        Function::Year => Value::integer(instant.year()),
        Function::Month => Value::integer(instant.month().into()),
        Function::Day => Value::integer(instant.day().into()),
        Function::Hours => Value::integer(instant.hour().into()),
        Function::Minutes => Value::integer(instant.minute().into()),
        Function::Seconds => Value::typed(instant.second(), xsd::DECIMAL),
        Function::Timezone => Value::typed(instant.timezone()?, xsd::DAY_TIME_DURATION),
        _ => Value::string(instant.timezone_offset().map_or(String::new(), |offset| offset.to_string())),
    })
}
