//! What terms mean: their types, arithmetic, comparisons, casts and order, as SPARQL and XML Schema define them.
//!
//! A [`Value`] borrows the text of its term, and keeps its spelling until an operation needs what it means. An
//! operation that has no answer gives `None`, which is SPARQL's expression error. Nothing here reads the store.

pub(crate) mod calendar;
pub(crate) mod cast;
pub(crate) mod compare;
pub(crate) mod equality_hash;
pub(crate) mod inline_instant;
pub(crate) mod number;
mod small_decimal;
pub(crate) mod sort_key;
pub(crate) mod summand;
pub(crate) mod value_key;

use std::borrow::Cow;

use oxrdf::BaseDirection;
use oxrdf::vocab::{rdf, xsd};
use tropism_storage::{TermId, TermView};

use number::Number;

pub(crate) const XSD: &str = "http://www.w3.org/2001/XMLSchema#";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LanguageTag<'a> {
    pub language: Cow<'a, str>,
    pub direction: Option<BaseDirection>,
}

pub(crate) struct XsdLiteral<'a> {
    pub text: &'a str,
    /// A local name in XML Schema's namespace.
    pub datatype: &'a str,
}

/// A term during evaluation.
#[derive(Clone, Debug)]
pub(crate) enum Value<'a> {
    Iri(Cow<'a, str>),
    Blank(Cow<'a, str>),
    /// A string, with or without a language.
    Text(Cow<'a, str>, Option<LanguageTag<'a>>),
    /// A boolean in canonical spelling.
    Boolean(bool),
    /// A number in canonical spelling.
    Number(Number),
    /// Any other literal, as it was spelled.
    Typed {
        value: Cow<'a, str>,
        datatype: Cow<'a, str>,
    },
    /// An encoded triple term.
    Triple(Cow<'a, str>),
}

impl<'a> Value<'a> {
    /// Reads an encoded term.
    pub(crate) fn of(term: &'a str) -> Self {
        match TermView::of(term) {
            TermView::Iri(iri) => Self::Iri(iri.into()),
            TermView::Blank(label) => Self::Blank(label.into()),
            TermView::String(value) => Self::string(value),
            TermView::Tagged { value, language, direction } => {
                Self::Text(value.into(), Some(LanguageTag { language: language.into(), direction }))
            }
            TermView::Typed { value, datatype } => Self::Typed { value: value.into(), datatype: datatype.into() },
            TermView::Triple(_) => Self::Triple(term.into()),
        }
    }

    /// The value of an id that needs no text.
    #[inline]
    pub(crate) fn of_id(id: TermId) -> Option<Self> {
        match Number::of_id(id) {
            // A number has forgotten the zeros at the end of its fraction.
            Some(_) if id.as_decimal().is_some_and(|digits| digits.scale > 0 && digits.mantissa % 10 == 0) => None,
            Some(number) => Some(Self::Number(number)),
            None => id.as_boolean().map(Self::Boolean),
        }
    }

    pub(crate) fn string(value: impl Into<Cow<'a, str>>) -> Self {
        Self::Text(value.into(), None)
    }

    pub(crate) fn integer(value: i64) -> Self {
        Self::Number(Number::Integer(value))
    }

    pub(crate) fn typed(value: impl ToString, datatype: oxrdf::NamedNodeRef<'static>) -> Self {
        Self::Typed { value: value.to_string().into(), datatype: datatype.as_str().into() }
    }

    fn map_text<'b, 's>(&'s self, map: impl Fn(&'s str) -> Cow<'b, str>) -> Value<'b> {
        match self {
            Self::Iri(iri) => Value::Iri(map(iri)),
            Self::Blank(label) => Value::Blank(map(label)),
            Self::Text(value, tag) => Value::Text(
                map(value),
                tag.as_ref().map(|tag| LanguageTag { language: map(&tag.language), direction: tag.direction }),
            ),
            Self::Boolean(value) => Value::Boolean(*value),
            Self::Number(number) => Value::Number(number.clone()),
            Self::Typed { value, datatype } => Value::Typed { value: map(value), datatype: map(datatype) },
            Self::Triple(term) => Value::Triple(map(term)),
        }
    }

    pub(crate) fn borrowed(&self) -> Value<'_> {
        self.map_text(Cow::Borrowed)
    }

    pub(crate) fn into_owned(self) -> Value<'static> {
        self.map_text(|text| Cow::Owned(text.to_owned()))
    }

    pub(crate) fn encode(&self, out: &mut String) {
        match self {
            Self::Iri(iri) => TermView::Iri(iri).encode(out),
            Self::Blank(label) => TermView::Blank(label).encode(out),
            Self::Text(value, None) => TermView::String(value).encode(out),
            Self::Text(value, Some(LanguageTag { language, direction })) => {
                TermView::Tagged { value, language, direction: *direction }.encode(out)
            }
            Self::Boolean(value) => {
                TermView::Typed { value: &value.to_string(), datatype: xsd::BOOLEAN.as_str() }.encode(out)
            }
            Self::Number(number) => {
                TermView::Typed { value: &number.to_string(), datatype: number.datatype() }.encode(out)
            }
            Self::Typed { value, datatype } => TermView::Typed { value, datatype }.encode(out),
            Self::Triple(term) => out.push_str(term),
        }
    }

    pub(crate) fn encoded(&self) -> String {
        let mut out = String::new();
        self.encode(&mut out);
        out
    }

    /// The id of a value that needs no dictionary. The inverse of [`Self::of_id`].
    #[inline]
    pub(crate) fn inline_id(&self) -> Option<TermId> {
        match self {
            Self::Boolean(value) => Some(TermId::boolean(*value)),
            Self::Number(Number::Integer(value)) => TermId::integer(*value),
            Self::Number(Number::Small(value)) => TermId::decimal(value.shortest()),
            _ => None,
        }
    }

    /// What `STR` gives.
    pub(crate) fn into_lexical(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Iri(text) | Self::Text(text, _) | Self::Typed { value: text, .. } => Some(text),
            Self::Boolean(value) => Some(if value { "true" } else { "false" }.into()),
            Self::Number(number) => Some(number.to_string().into()),
            Self::Blank(_) | Self::Triple(_) => None,
        }
    }

    pub(crate) fn into_datatype(self) -> Option<Cow<'a, str>> {
        Some(Cow::Borrowed(match self {
            Self::Text(_, None) => xsd::STRING.as_str(),
            Self::Text(_, Some(LanguageTag { direction: None, .. })) => rdf::LANG_STRING.as_str(),
            Self::Text(_, Some(LanguageTag { direction: Some(_), .. })) => rdf::DIR_LANG_STRING.as_str(),
            Self::Boolean(_) => xsd::BOOLEAN.as_str(),
            Self::Number(number) => number.datatype(),
            Self::Typed { datatype, .. } => return Some(datatype),
            Self::Iri(_) | Self::Blank(_) | Self::Triple(_) => return None,
        }))
    }

    pub(crate) fn is_literal(&self) -> bool {
        !matches!(self, Self::Iri(_) | Self::Blank(_) | Self::Triple(_))
    }

    /// `None` unless it is a literal of one of XML Schema's types, as it was spelled.
    pub(crate) fn as_xsd(&self) -> Option<XsdLiteral<'_>> {
        match self {
            Self::Typed { value, datatype } => Some(XsdLiteral { text: value, datatype: datatype.strip_prefix(XSD)? }),
            _ => None,
        }
    }

    /// A string with no language.
    pub(crate) fn as_simple(&self) -> Option<&str> {
        match self {
            Self::Text(value, None) => Some(value),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn as_number(&self) -> Option<Number> {
        match self {
            Self::Number(number) => Some(number.clone()),
            _ => self.as_xsd().and_then(|literal| Number::parse(literal.text, literal.datatype)),
        }
    }

    pub(crate) fn as_boolean(&self) -> Option<bool> {
        match self {
            Self::Boolean(value) => Some(*value),
            _ => self
                .as_xsd()
                .filter(|literal| literal.datatype == "boolean")
                .and_then(|literal| parse_boolean(literal.text)),
        }
    }

    /// The effective boolean value.
    #[inline]
    pub(crate) fn truth(&self) -> Option<bool> {
        match self {
            Self::Text(value, None) => Some(!value.is_empty()),
            _ => self.as_boolean().or_else(|| Some(self.as_number()?.truth())),
        }
    }
}

pub(crate) fn parse_boolean(text: &str) -> Option<bool> {
    match text {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}
