//! The functions on strings.

use std::borrow::Cow;
use std::fmt::Write;
use std::ops::Range;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use sha2::Digest;
use spargebra::algebra::Function;

use super::regexes::{Regexes, found, replacement};
use crate::context::Context;
use crate::value::Value;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

/// Nested `REPLACE` or `CONCAT` calls could otherwise double a string without end.
fn check_length(bytes: usize, context: &Context<'_>) -> Option<()> {
    context.within(context.options.limits.check_term(bytes))
}

/// Applies a function whose first argument is a string.
pub(super) fn call<'a>(
    function: &Function,
    first: Value<'a>,
    rest: &[Value<'a>],
    regexes: &mut Regexes,
    context: &Context<'_>,
) -> Option<Value<'a>> {
    let Value::Text(text, tag) = first else { return None };
    // A second string must have no language, or the first one's.
    let needle = || match rest.first()? {
        Value::Text(needle, other) if other.is_none() || *other == tag => Some(&**needle),
        _ => None,
    };
    let flags = |at: usize| rest.get(at).map_or(Some(""), Value::as_simple);
    let simple = if tag.is_none() { Some(&*text) } else { None };
    // The arms that do not return give a string in the first argument's language.
    let result = match function {
        Function::StrLen => return Some(Value::integer(text.chars().count() as i64)),
        Function::Contains => return Some(Value::Boolean(text.contains(needle()?))),
        Function::StrStarts => return Some(Value::Boolean(text.starts_with(needle()?))),
        Function::StrEnds => return Some(Value::Boolean(text.ends_with(needle()?))),
        Function::Regex => {
            let regex = regexes.get(rest.first()?.as_simple()?, flags(1)?, context)?;
            return found(regex.is_match(&*text), context).map(Value::Boolean);
        }
        Function::LangMatches => return Some(Value::Boolean(language_matches(simple?, rest.first()?.as_simple()?))),
        Function::EncodeForUri => return Some(Value::string(utf8_percent_encode(&text, RESERVED).to_string())),
        Function::Md5 => return Some(hash::<md5::Md5>(simple?)),
        Function::Sha1 => return Some(hash::<sha1::Sha1>(simple?)),
        Function::Sha256 => return Some(hash::<sha2::Sha256>(simple?)),
        Function::Sha384 => return Some(hash::<sha2::Sha384>(simple?)),
        Function::Sha512 => return Some(hash::<sha2::Sha512>(simple?)),
        Function::UCase => text.to_uppercase().into(),
        Function::LCase => text.to_lowercase().into(),
        Function::StrBefore | Function::StrAfter => {
            let needle = needle()?;
            // With no match, the result has no language.
            let Some(at) = text.find(needle) else { return Some(Value::string("")) };
            slice(&text, if *function == Function::StrBefore { 0..at } else { at + needle.len()..text.len() })
        }
        Function::SubStr => slice(&text, substring(&text, rest)?),
        Function::Replace => {
            let flags = flags(2)?;
            let regex = regexes.get(rest.first()?.as_simple()?, flags, context)?;
            let template = replacement(rest.get(1)?.as_simple()?, flags, regex.captures_len() - 1)?;
            let mut result = String::new();
            let mut copied = 0;
            // Replacing by hand lets the length be checked as the result grows.
            for captures in regex.captures_iter(&*text) {
                let captures = found(captures, context)?;
                result.push_str(&text[copied..captures.get(0)?.start()]);
                captures.expand(&template, &mut result);
                check_length(result.len(), context)?;
                copied = captures.get(0)?.end();
            }
            (result + &text[copied..]).into()
        }
        _ => return None,
    };
    Some(Value::Text(result, tag))
}

/// The result has a language only if every part has that one.
pub(super) fn concat<'a>(parts: impl Iterator<Item = Option<Value<'a>>>, context: &Context<'_>) -> Option<Value<'a>> {
    let mut result = String::new();
    let mut shared = None;
    for part in parts {
        let Value::Text(text, tag) = part? else { return None };
        check_length(result.len() + text.len(), context)?;
        result.push_str(&text);
        shared = Some(if shared.is_none_or(|shared| shared == tag) { tag } else { None });
    }
    Some(Value::Text(result.into(), shared.flatten()))
}

/// A part of a borrowed text is borrowed too.
fn slice<'a>(text: &Cow<'a, str>, range: Range<usize>) -> Cow<'a, str> {
    match text {
        Cow::Borrowed(text) => text[range].into(),
        Cow::Owned(text) => text[range].to_owned().into(),
    }
}

/// The bytes of the characters at positions from `start`, counted from 1, up to `start + length`.
fn substring(text: &str, arguments: &[Value<'_>]) -> Option<Range<usize>> {
    // XPath rounds a half up. With NaN, `start < end` is false and the result is empty.
    let rounded = |value: &Value<'_>| Some((value.as_number()?.to_f64() + 0.5).floor());
    let start = rounded(arguments.first()?)?;
    let end = arguments.get(1).map_or(Some(f64::INFINITY), |length| Some(start + rounded(length)?))?;
    let offset = |position: f64| text.char_indices().nth((position - 1.0) as usize).map_or(text.len(), |(at, _)| at);
    Some(if start < end { offset(start)..offset(end) } else { 0..0 })
}

pub(super) fn language_matches(tag: &str, range: &str) -> bool {
    match tag.split_at_checked(range.len()) {
        _ if range == "*" => !tag.is_empty(),
        Some((head, tail)) => head.eq_ignore_ascii_case(range) && (tail.is_empty() || tail.starts_with('-')),
        None => false,
    }
}

fn hash<D: Digest>(text: &str) -> Value<'static> {
    let mut hex = String::new();
    for byte in D::digest(text).iter() {
        let _ = write!(hex, "{byte:02x}");
    }
    Value::string(hex)
}
