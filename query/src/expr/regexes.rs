//! XPath's regular expressions, compiled once per query.

use foldhash::HashMap;
use regex::{Regex, RegexBuilder};

/// Patterns that come from the data could otherwise fill the memory.
const MOST_CACHED: usize = 64;
const MOST_COMPILED_BYTES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Regexes {
    /// By flags, NUL and pattern. An invalid pattern is remembered too.
    compiled: HashMap<String, Option<Regex>>,
    key: String,
}

impl Regexes {
    pub(super) fn get(&mut self, pattern: &str, flags: &str) -> Option<&Regex> {
        self.key.clear();
        self.key.extend([flags, "\0", pattern]);
        if !self.compiled.contains_key(&self.key) {
            if self.compiled.len() == MOST_CACHED {
                self.compiled.clear();
            }
            self.compiled.insert(self.key.clone(), compile(pattern, flags));
        }
        self.compiled.get(&self.key)?.as_ref()
    }
}

fn compile(pattern: &str, flags: &str) -> Option<Regex> {
    let pattern = match (flags.contains('q'), flags.contains('x')) {
        (true, _) => regex::escape(pattern),
        (_, true) => without_layout(pattern),
        _ => pattern.to_owned(),
    };
    let mut builder = RegexBuilder::new(&pattern);
    builder.size_limit(MOST_COMPILED_BYTES).case_insensitive(flags.contains('i'));
    builder.dot_matches_new_line(flags.contains('s')).multi_line(flags.contains('m'));
    flags.chars().all(|flag| "imqsx".contains(flag)).then(|| builder.build().ok())?
}

/// XPath's `x` flag drops white space outside character classes, and unlike the regex crate's knows no comments.
fn without_layout(pattern: &str) -> String {
    let (mut depth, mut escaped) = (0_usize, false);
    let keep = |character: &char| {
        match character {
            ' ' | '\t' | '\r' | '\n' if depth == 0 => return false,
            '[' if !escaped => depth += 1,
            ']' if !escaped => depth = depth.saturating_sub(1),
            _ => {}
        }
        escaped = *character == '\\' && !escaped;
        true
    };
    pattern.chars().filter(keep).collect()
}

/// XPath's replacement text in the regex crate's syntax, for a pattern with `groups` groups.
pub(super) fn replacement(text: &str, flags: &str, groups: usize) -> Option<String> {
    if flags.contains('q') {
        return Some(text.replace('$', "$$"));
    }
    let (mut out, mut characters) = (String::new(), text.chars().peekable());
    while let Some(character) = characters.next() {
        match character {
            '\\' => out.push_str(match characters.next()? {
                '\\' => "\\",
                '$' => "$$",
                _ => return None,
            }),
            '$' => {
                let mut group = characters.next()?.to_digit(10)? as usize;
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
