//! XPath's regular expressions, compiled once per query.

use fancy_regex::{CompileError, ParseError, Regex, RegexBuilder};
use foldhash::HashMap;

use crate::context::Context;
use crate::error::{Error, Result};

/// Patterns that come from the data could otherwise fill the memory.
const MAX_CACHED: usize = 64;
/// Only a pattern with a back-reference or a look-around backtracks.
const MAX_BACKTRACKS: usize = 1_000_000;

/// What an XML name can start with.
const NAME_START: &str = concat!(
    r":A-Z_a-z\x{C0}-\x{D6}\x{D8}-\x{F6}\x{F8}-\x{2FF}\x{370}-\x{37D}\x{37F}-\x{1FFF}\x{200C}\x{200D}\x{2070}-\x{218F}",
    r"\x{2C00}-\x{2FEF}\x{3001}-\x{D7FF}\x{F900}-\x{FDCF}\x{FDF0}-\x{FFFD}\x{10000}-\x{EFFFF}"
);

#[derive(Default)]
pub(super) struct Regexes {
    /// By flags, NUL and pattern. An invalid pattern is remembered too.
    compiled: HashMap<String, Option<Regex>>,
    /// Reused, so that a lookup allocates nothing.
    key: String,
}

impl Regexes {
    pub(super) fn is_unused(&self) -> bool {
        self.compiled.is_empty()
    }

    /// `None` if the pattern or the flags are invalid.
    pub(super) fn get(&mut self, pattern: &str, flags: &str, context: &Context<'_>) -> Option<&Regex> {
        self.key.clear();
        self.key.extend([flags, "\0", pattern]);
        if !self.compiled.contains_key(&self.key) {
            if self.compiled.len() == MAX_CACHED {
                self.compiled.clear();
            }
            self.compiled.insert(self.key.clone(), context.within(try_compile(pattern, flags, context)).flatten());
        }
        self.compiled.get(&self.key)?.as_ref()
    }
}

/// The outcome of a search, unless that gave up. Then the query fails.
pub(super) fn found<T>(outcome: fancy_regex::Result<T>, context: &Context<'_>) -> Option<T> {
    let what = "steps of backtracking in a regular expression";
    context.within(outcome.map_err(|_| Error::TooLarge { what, limit: MAX_BACKTRACKS as u64 }))
}

fn is_about_size(error: &fancy_regex::Error) -> bool {
    match error {
        fancy_regex::Error::CompileError(error) => match &**error {
            CompileError::InnerError(error) => error.size_limit().is_some(),
            other => matches!(other, CompileError::PatternTooComplex),
        },
        other => matches!(other, fancy_regex::Error::ParseError(_, ParseError::RecursionExceeded)),
    }
}

/// `None` if the pattern or the flags are invalid, and an error if it is too large.
pub(super) fn try_compile(pattern: &str, flags: &str, context: &Context<'_>) -> Result<Option<Regex>> {
    let most = context.options.limits.regex_bytes;
    let too_large =
        Error::TooLarge { what: "bytes in a compiled regular expression (max-regex-size)", limit: most as u64 };
    if !flags.chars().all(|flag| "imqsx".contains(flag)) {
        return Ok(None);
    } else if pattern.len() > most {
        return Err(too_large);
    }
    let Some(pattern) = in_crate_syntax(pattern, flags) else { return Ok(None) };
    match RegexBuilder::new(&pattern).delegate_size_limit(most).backtrack_limit(MAX_BACKTRACKS).build() {
        Err(error) if is_about_size(&error) => Err(too_large),
        outcome => Ok(outcome.ok()),
    }
}

/// XPath's pattern and flags as one pattern of the regex crates.
pub(crate) fn in_crate_syntax(pattern: &str, flags: &str) -> Option<String> {
    let pattern =
        if flags.contains('q') { fancy_regex::escape(pattern).into_owned() } else { translated(pattern, flags)? };
    let modes: String =
        ['i', 'm', 's'].iter().filter(|flag| flags.contains(**flag)).map(|flag| format!("(?{flag})")).collect();
    Some(modes + &pattern)
}

/// Rewrites what means something else, or nothing, to the regex crates. What only they know, such as `\b`, stays.
fn translated(pattern: &str, flags: &str) -> Option<String> {
    let mut out = String::new();
    let mut rest = pattern;
    // How many character classes are open.
    let mut depth = 0_usize;
    while let Some(character) = rest.chars().next() {
        rest = &rest[character.len_utf8()..];
        match character {
            ' ' | '\t' | '\r' | '\n' if depth == 0 && flags.contains('x') => {}
            '\\' => out.push_str(&escape(&mut rest)?),
            '.' if depth == 0 && !flags.contains('s') && !pattern.contains("(?s") => out.push_str(r"[^\n\r]"),
            // Each class gets two pairs of brackets, so that a subtraction applies to all of it, negation included.
            '[' if depth == 0 => {
                out.push_str("[[");
                depth = 1;
            }
            '-' if depth > 0 && rest.starts_with('[') => {
                out.push_str("]--[[");
                rest = &rest[1..];
                depth += 1;
            }
            ']' if depth > 0 => {
                // A subtraction comes last in its class, so all the open classes must close here.
                let (closed, after) =
                    rest.split_at_checked(depth - 1).filter(|(ends, _)| ends.bytes().all(|end| end == b']'))?;
                out += &"]".repeat(closed.len() + 2);
                rest = after;
                depth = 0;
            }
            // In a class these are plain characters to XPath, and operators to the regex crates.
            '&' | '~' | '[' if depth > 0 => out.extend(['\\', character]),
            '-' if depth > 0 && out.ends_with('-') => out.push_str(r"\-"),
            _ => out.push(character),
        }
    }
    Some(out)
}

/// Takes what follows a backslash from `rest`.
fn escape(rest: &mut &str) -> Option<String> {
    let letter = rest.chars().next()?;
    *rest = &rest[letter.len_utf8()..];
    let class = |members: &str| format!("[{}{members}]", if letter.is_uppercase() { "^" } else { "" });
    Some(match (letter, rest.strip_prefix("{Is").and_then(|block| block.split_once('}'))) {
        ('i' | 'I', _) => class(NAME_START),
        ('c' | 'C', _) => class(&format!(r"{NAME_START}\-.0-9\x{{B7}}\x{{300}}-\x{{36F}}\x{{203F}}\x{{2040}}")),
        ('p' | 'P', Some((name, after))) => {
            *rest = after;
            // Blocks start at multiples of 16.
            let mut blocks = (0..=char::MAX.into())
                .step_by(16)
                .filter_map(char::from_u32)
                .filter_map(unicode_blocks::find_unicode_block);
            let block = blocks.find(|block| {
                block.name().split(' ').flat_map(str::chars).eq(name.chars())
                    || (name, block.start()) == ("Greek", 0x370)
            })?;
            class(&format!(r"\x{{{:X}}}-\x{{{:X}}}", block.start(), block.end()))
        }
        _ => format!("\\{letter}"),
    })
}

/// XPath's replacement text in the regex crate's syntax, for a pattern with `groups` groups.
pub(super) fn replacement(text: &str, flags: &str, groups: usize) -> Option<String> {
    if flags.contains('q') {
        return Some(text.replace('$', "$$"));
    }
    let mut out = String::new();
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\\' => out.push_str(match characters.next()? {
                '\\' => "\\",
                '$' => "$$",
                _ => return None,
            }),
            '$' => {
                let mut group = characters.next()?.to_digit(10)? as usize;
                // A further digit belongs to the number only if the pattern has such a group.
                while let Some(longer) =
                    characters.peek().and_then(|next| Some(group * 10 + next.to_digit(10)? as usize))
                    && longer <= groups
                {
                    group = longer;
                    characters.next();
                }
                out.push_str(&format!("${{{group}}}"));
            }
            other => out.push(other),
        }
    }
    Some(out)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::TestStore;

    #[test]
    fn a_pattern_means_what_it_does_in_xpath() {
        let store = TestStore::new();
        let context = store.context();
        let is_match = |pattern, flags, text: &str| {
            try_compile(pattern, flags, &context).unwrap().unwrap().is_match(text).unwrap()
        };
        assert!(is_match("^[a-z-[aeiou]]$", "", "b") && !is_match("^[a-z-[aeiou]]$", "", "e"));
        assert!(is_match("^[a&&b]$", "", "&"));
        assert!(is_match("a.b", "s", "a\rb") && !is_match("a.b", "", "a\rb"));
        assert!(is_match("a.b", "q", "a.b") && !is_match("a.b", "q", "axb"));
        assert!(is_match(r"^\p{IsGreek} \i$", "x", "λ_"));
    }

    #[test]
    fn a_replacement_names_only_groups_that_the_pattern_has() {
        assert_eq!(replacement("$12", "", 1).unwrap(), "${1}2");
        assert_eq!(replacement("$12", "", 12).unwrap(), "${12}");
        assert_eq!(replacement("$x", "", 1), None);
    }
}
