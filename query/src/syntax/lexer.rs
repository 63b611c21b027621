//! Cuts SPARQL text into tokens. It accepts anything: judging the text is the parser's job.

use std::ops::Range;

use crate::error::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum TokenKind {
    /// A keyword, the name of a built-in function or `a`.
    Word,
    Variable,
    Iri,
    /// A prefixed name or a blank node label.
    Name,
    /// A string, a number or a language tag.
    Literal,
    /// A string that has no end, and all the text after it.
    Unclosed,
    Symbol,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    pub start: usize,
}

impl Token<'_> {
    pub(super) fn span(self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    /// Whether this is the given keyword or symbol.
    pub(super) fn is(self, text: &str) -> bool {
        matches!(self.kind, TokenKind::Word | TokenKind::Symbol) && self.text.eq_ignore_ascii_case(text)
    }

    pub(super) fn is_term(self) -> bool {
        matches!(self.kind, TokenKind::Variable | TokenKind::Iri | TokenKind::Name | TokenKind::Literal)
    }

    pub(super) fn is_any(self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.is(text))
    }
}

/// The token `offset` places from `index`, or an empty one after the last.
pub(super) fn token_near<'a>(tokens: &[Token<'a>], index: usize, offset: isize) -> Token<'a> {
    let none = || Token { kind: TokenKind::Symbol, text: "", start: tokens.last().map_or(0, |last| last.span().end) };
    index.checked_add_signed(offset).and_then(|at| tokens.get(at)).copied().unwrap_or_else(none)
}

pub(super) fn tokens(text: &str) -> Vec<Token<'_>> {
    let bytes = text.as_bytes();
    let mut tokens = Vec::new();
    let mut start = 0;
    while let Some(rest) = bytes.get(start..).filter(|rest| !rest.is_empty()) {
        let (kind, length) = match rest {
            [b' ' | b'\t' | b'\r' | b'\n', ..] => (None, 1),
            [b'#', ..] => (None, memchr::memchr2(b'\n', b'\r', rest).unwrap_or(rest.len())),
            _ => {
                let Lexeme { kind, length } = lexeme(rest);
                (Some(kind), length)
            }
        };
        // Every byte of a wide character counts as a letter, so a token ends between characters.
        let end = text.ceil_char_boundary(start + length);
        if let Some(kind) = kind {
            tokens.push(Token { kind, text: &text[start..end], start });
        }
        start = end;
    }
    tokens
}

fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// How many of the first bytes are wanted.
fn run(bytes: &[u8], wanted: impl Fn(u8) -> bool) -> usize {
    bytes.iter().take_while(|byte| wanted(**byte)).count()
}

/// What a text starts with.
struct Lexeme {
    kind: TokenKind,
    length: usize,
}

fn lexeme(rest: &[u8]) -> Lexeme {
    let (kind, length) = match *rest {
        [b'?' | b'$', next, ..] if is_letter(next) => (TokenKind::Variable, 1 + run(&rest[1..], is_letter)),
        [b'"' | b'\'', ..] => {
            string(rest).map_or((TokenKind::Unclosed, rest.len()), |length| (TokenKind::Literal, length))
        }
        [b'@', ..] => (TokenKind::Literal, 1 + run(&rest[1..], |byte| byte.is_ascii_alphanumeric() || byte == b'-')),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (TokenKind::Literal, number(rest)),
        [b'<', b'<', b'(', ..] | [b')', b'>', b'>', ..] => (TokenKind::Symbol, 3),
        [b'<', b'<', ..] | [b'>', b'>', ..] | [b'{', b'|', ..] | [b'|', b'}', ..] => (TokenKind::Symbol, 2),
        [b'^', b'^', ..] | [b'&', b'&', ..] | [b'|', b'|', ..] | [b'!', b'=', ..] => (TokenKind::Symbol, 2),
        [b'<', ..] => {
            // A `<` starts an IRI if a `>` comes before anything that no IRI has. Otherwise it is the operator.
            let length = 1 + run(&rest[1..], |byte| byte > b' ' && !b"<>\"{}|^`".contains(&byte));
            if rest.get(length) == Some(&b'>') { (TokenKind::Iri, length + 1) } else { (TokenKind::Symbol, 1) }
        }
        [first, ..] if first == b':' || is_letter(first) => return name(rest),
        _ => (TokenKind::Symbol, 1),
    };
    Lexeme { kind, length }
}

/// The length of a string with its quotes, unless it is not closed.
fn string(rest: &[u8]) -> Option<usize> {
    let quotes = if rest.starts_with(&[rest[0]; 3]) { &rest[..3] } else { &rest[..1] };
    let mut at = quotes.len();
    while let Some(found) = rest.get(at..).and_then(|tail| memchr::memchr2(rest[0], b'\\', tail)) {
        at += found;
        if rest[at..].starts_with(quotes) {
            // Only a string in three quotes may hold a line break.
            let spans_lines = memchr::memchr2(b'\n', b'\r', &rest[..at]).is_some();
            return (quotes.len() == 3 || !spans_lines).then_some(at + quotes.len());
        }
        at += if rest[at] == b'\\' { 2 } else { 1 };
    }
    None
}

fn number(rest: &[u8]) -> usize {
    let digits = |at: usize| at + run(&rest[at..], |byte| byte.is_ascii_digit());
    let mut end = digits(0);
    if let [b'.', b'0'..=b'9', ..] = rest[end..] {
        end = digits(end + 1);
    }
    match rest[end..] {
        [b'e' | b'E', b'0'..=b'9', ..] => digits(end + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits(end + 2),
        _ => end,
    }
}

fn name(rest: &[u8]) -> Lexeme {
    let is_inner = |byte: u8| is_letter(byte) || byte == b'-' || byte == b'.';
    // Looking no further keeps a long run of words and dots from being read once per word.
    let prefix = run(&rest[..rest.len().min(1024)], is_inner);
    if rest.get(prefix) != Some(&b':') || rest[..prefix].ends_with(b".") {
        return Lexeme { kind: TokenKind::Word, length: run(rest, is_letter) };
    }
    let mut at = prefix + 1;
    let mut end = prefix + 1;
    while let Some(&byte) = rest.get(at).filter(|byte| is_inner(**byte) || b":%\\".contains(byte)) {
        at += if byte == b'\\' { 2 } else { 1 };
        // A name may hold dots, but one at its end closes the triple.
        if byte != b'.' {
            end = at.min(rest.len());
        }
    }
    Lexeme { kind: TokenKind::Name, length: end }
}

/// A syntax error at a byte of the text.
pub(super) fn syntax_error(text: &str, offset: usize, message: impl Into<String>) -> Error {
    let before = &text[..text.floor_char_boundary(offset)];
    let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
    Error::Syntax { line: before.matches('\n').count() + 1, column, message: message.into() }
}
