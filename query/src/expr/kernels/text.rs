//! The kernel that tests a string where it lies in the dictionary. `STR`, `LCASE` and `UCASE` allocate nothing here.

use fancy_regex::Regex;
use memchr::memmem::Finder;
use tropism_storage::{TermId, TermView};

use super::scalar::Scalar;
use crate::algebra::Var;
use crate::context::Context;
use crate::error::Result;
use crate::expr::strings::language_matches;
use crate::terms::TermDecoder;
use crate::value::compare::Comparison;
use crate::value::number::Number;

/// The deadline is looked at after so many bytes.
const BYTES_PER_CHECK: usize = 1 << 16;
/// A regular expression can take long on a short text, so each search counts as this many more.
const BYTES_PER_REGEX: usize = BYTES_PER_CHECK / 8;

/// Which string of a term is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TextPart {
    /// The term itself, which must be a string.
    Itself,
    /// `STR`.
    Lexical,
    /// `LANG`.
    Language,
}

#[derive(Clone, Copy)]
pub(super) enum LetterCase {
    Lower,
    Upper,
}

/// What is asked of the string. Each constant is a string with no language.
pub(super) enum TextFunction {
    Contains(Box<Finder<'static>>),
    StartsWith(String),
    EndsWith(String),
    Compare(Comparison, String),
    Matches(Regex),
    IsInLanguageRange(String),
    Length,
}

pub(in crate::expr) struct TextKernel {
    pub(super) var: Var,
    pub(super) part: TextPart,
    pub(super) case: Option<LetterCase>,
    pub(super) function: TextFunction,
    /// Holds the string in its other case.
    pub(super) buffer: String,
    /// The bytes read since the deadline was last looked at.
    pub(super) unchecked: usize,
}

impl LetterCase {
    fn write(self, text: &str, out: &mut String) {
        out.clear();
        if text.is_ascii() {
            out.push_str(text);
            return if let Self::Lower = self { out.make_ascii_lowercase() } else { out.make_ascii_uppercase() };
        }
        match self {
            // The lower case of this one letter depends on its neighbours.
            Self::Lower if text.contains('Σ') => out.push_str(&text.to_lowercase()),
            Self::Lower => out.extend(text.chars().flat_map(char::to_lowercase)),
            Self::Upper => out.extend(text.chars().flat_map(char::to_uppercase)),
        }
    }
}

impl TextKernel {
    #[inline]
    pub(super) fn evaluate(
        &mut self,
        id: TermId,
        reader: &mut TermDecoder<'_>,
        context: &Context<'_>,
    ) -> Result<Scalar> {
        let view = reader.view(id)?;
        let mut text = match (self.part, view) {
            (TextPart::Language, TermView::Tagged { language, .. }) => language,
            (TextPart::Language, TermView::String(_) | TermView::Typed { .. }) => "",
            (_, TermView::String(text) | TermView::Tagged { value: text, .. }) => text,
            (TextPart::Lexical, TermView::Iri(text) | TermView::Typed { value: text, .. }) => text,
            // Any two terms can be compared, and only strings take the other functions.
            (TextPart::Itself, _) if self.case.is_none() && matches!(self.function, TextFunction::Compare(..)) => {
                return Ok(Scalar::Undecided);
            }
            _ => return Ok(Scalar::Error),
        };
        let has_language = self.part == TextPart::Itself && matches!(view, TermView::Tagged { .. });
        self.unchecked += text.len();
        if self.unchecked > BYTES_PER_CHECK {
            self.unchecked = 0;
            context.check()?;
        }
        if let Some(case) = self.case {
            case.write(text, &mut self.buffer);
            text = &self.buffer;
        }
        Ok(match &self.function {
            TextFunction::Contains(finder) => Scalar::Boolean(finder.find(text.as_bytes()).is_some()),
            TextFunction::StartsWith(start) => Scalar::Boolean(text.starts_with(start)),
            TextFunction::EndsWith(end) => Scalar::Boolean(text.ends_with(end)),
            // A string with a language differs from one without, and is neither less nor greater.
            TextFunction::Compare(comparison, _) if has_language => {
                Scalar::of_outcome((*comparison == Comparison::Equal).then_some(false))
            }
            TextFunction::Compare(comparison, other) => Scalar::Boolean(comparison.holds(text.cmp(other))),
            TextFunction::Matches(regex) => {
                self.unchecked += BYTES_PER_REGEX;
                // A search that gives up fails the query only if its outcome is needed, which the interpreter knows.
                regex.is_match(text).map_or(Scalar::Undecided, Scalar::Boolean)
            }
            TextFunction::IsInLanguageRange(_) if has_language => Scalar::Error,
            TextFunction::IsInLanguageRange(range) => Scalar::Boolean(language_matches(text, range)),
            TextFunction::Length => Scalar::Number(Number::Integer(text.chars().count() as i64)),
        })
    }
}
