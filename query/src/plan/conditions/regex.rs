//! The literal text that every match of a regular expression has.
//!
//! It follows the analysis of Google Code Search. While a part of the pattern can match only a few strings, those are
//! listed, and they grow as parts are concatenated. Where there would be too many, the list becomes a condition.

use fancy_regex::{Assertion, Expr as Regex};

use crate::derived::{Needle, TextCondition};
use crate::expr::regexes::in_crate_syntax;

/// The most strings that are listed for one part.
const MAX_LISTED: usize = 16;
/// A longer pattern is left to the filter.
const MAX_PATTERN_BYTES: usize = 4 << 10;

/// What is known of the text that a part of a pattern matches.
enum MatchedText {
    /// It is one of these.
    OneOf(Vec<Needle>),
    /// It meets this.
    Meets(TextCondition),
}

impl MatchedText {
    const UNKNOWN: Self = Self::Meets(TextCondition::ANY_TEXT);

    fn exactly(needle: Needle) -> Self {
        Self::OneOf(vec![needle])
    }

    fn into_condition(self) -> TextCondition {
        match self {
            Self::OneOf(needles) => TextCondition::any(needles.into_iter().map(TextCondition::has).collect()),
            Self::Meets(condition) => condition,
        }
    }
}

/// It reads the tree that the filter's own parser makes, so the two cannot disagree about what the pattern means.
pub(super) fn regex_condition(pattern: &str, flags: &str) -> Option<TextCondition> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return None;
    }
    let tree = Regex::parse_tree(&in_crate_syntax(pattern, flags)?).ok()?;
    Some(matched(&tree.expr)?.into_condition())
}

/// `None` for a construct that could end a match early, or whose effect is not known here.
fn matched(regex: &Regex) -> Option<MatchedText> {
    Some(match regex {
        Regex::Literal { val, .. } => MatchedText::exactly(Needle { text: val.clone(), ..Needle::default() }),
        Regex::Assertion(Assertion::StartText) => {
            MatchedText::exactly(Needle { is_at_start: true, ..Needle::default() })
        }
        Regex::Assertion(Assertion::EndText) => MatchedText::exactly(Needle { is_at_end: true, ..Needle::default() }),
        // These take no character.
        Regex::Empty | Regex::Assertion(_) => MatchedText::exactly(Needle::default()),
        Regex::LookAround(inner, _) => matched(inner).map(|_| MatchedText::exactly(Needle::default()))?,
        Regex::Any { .. } | Regex::Delegate { .. } | Regex::Backref { .. } => MatchedText::UNKNOWN,
        Regex::Group(inner) => matched(inner)?,
        Regex::AtomicGroup(inner) => matched(inner)?,
        Regex::Concat(parts) => sequence(parts.iter().map(matched).collect::<Option<_>>()?),
        Regex::Alt(parts) => alternation(parts.iter().map(matched).collect::<Option<_>>()?),
        Regex::Repeat { child, lo, hi, .. } => {
            let once = matched(child)?;
            match (lo, hi) {
                (0, 1) => alternation(vec![once, MatchedText::exactly(Needle::default())]),
                (0, _) | (_, 0) => MatchedText::UNKNOWN,
                _ => MatchedText::Meets(once.into_condition()),
            }
        }
        _ => return None,
    })
}

fn alternation(parts: Vec<MatchedText>) -> MatchedText {
    let mut listed = Vec::new();
    let mut conditions = Vec::new();
    for part in parts {
        match part {
            MatchedText::OneOf(needles) => listed.extend(needles),
            MatchedText::Meets(condition) => conditions.push(condition),
        }
    }
    if conditions.is_empty() && listed.len() <= MAX_LISTED {
        return MatchedText::OneOf(listed);
    }
    conditions.extend(listed.into_iter().map(TextCondition::has));
    MatchedText::Meets(TextCondition::any(conditions))
}

fn sequence(parts: Vec<MatchedText>) -> MatchedText {
    // The strings that the latest parts match together, and the conditions of the parts before those.
    let mut latest = vec![Needle::default()];
    let mut conditions = Vec::new();
    for part in parts {
        let next = match part {
            MatchedText::OneOf(needles) if latest.len() * needles.len() <= MAX_LISTED => {
                latest = latest.iter().flat_map(|first| needles.iter().map(|second| joined(first, second))).collect();
                continue;
            }
            MatchedText::OneOf(needles) => needles,
            MatchedText::Meets(condition) => {
                conditions.push(condition);
                vec![Needle::default()]
            }
        };
        conditions.push(MatchedText::OneOf(std::mem::replace(&mut latest, next)).into_condition());
    }
    if conditions.is_empty() {
        return MatchedText::OneOf(latest);
    }
    conditions.push(MatchedText::OneOf(latest).into_condition());
    MatchedText::Meets(TextCondition::all(conditions))
}

/// An anchor that ends up between characters is dropped, which only asks less of the text.
fn joined(first: &Needle, second: &Needle) -> Needle {
    Needle {
        text: [&*first.text, &second.text].concat(),
        is_at_start: first.is_at_start || (first.text.is_empty() && second.is_at_start),
        is_at_end: second.is_at_end || (second.text.is_empty() && first.is_at_end),
    }
}
