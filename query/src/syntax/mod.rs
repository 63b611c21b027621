//! SPARQL text to spargebra's algebra, safely: see `scan` for what is done to the text first.

mod lexer;
mod scan;

use std::ops::Range;

use foldhash::{HashMap, HashSet};
use lexer::{Kind, Token};
use oxiri::Iri;
use oxrdf::Variable;
use scan::{Edit, Scan};
use spargebra::{SparqlParser, SparqlSyntaxError};

use crate::{Error, Result};

/// Starts the IRIs that stand for rewritten syntax.
pub(crate) const MARKER: &str = "tropism-syntax:";
/// Starts the message that spargebra has for nearly every error, which also holds a line and a column.
const PLACED_ERROR: &str = "error at ";

/// Enough stack for everything that recurses over one request's algebra, from parsing it to dropping it.
#[derive(Clone, Copy)]
pub(crate) struct Stack(usize);

impl Stack {
    fn of(scan: &Scan) -> Self {
        let scale = if cfg!(debug_assertions) { 6 } else { 1 };
        Self(scale * ((128 << 10) + scan.depth * (32 << 10) + scan.size * (1 << 10)))
    }

    /// Moves to a new stack only if the thread's own is too small.
    pub(crate) fn run<T>(self, work: impl FnOnce() -> T) -> T {
        stacker::maybe_grow(self.0, self.0, work)
    }
}

pub(crate) struct ParsedQuery {
    pub algebra: spargebra::Query,
    pub stack: Stack,
    /// For `SELECT *`, where each variable first appears. spargebra sorts them by name.
    pub star_order: Option<HashMap<String, usize>>,
}

pub(crate) fn parse_query(text: &str, base: Option<&str>) -> Result<ParsedQuery> {
    let source = Source::new(text)?;
    let stack = Stack::of(&source.scan);
    let parser = Prologue::new(base)?.parser()?;
    let algebra = stack.run(|| source.parse(0..source.text.len(), |text| parser.parse_query(text)))?;
    let mut selection = source.tokens.iter().skip_while(|token| !token.is("SELECT"));
    let is_star = selection.find(|token| token.kind != Kind::Word).is_some_and(|token| token.is("*"));
    let variables = source.tokens.iter().rev().filter(|token| token.kind == Kind::Variable);
    let star_order = is_star.then(|| variables.map(|token| (token.text[1..].to_owned(), token.start)).collect());
    Ok(ParsedQuery { algebra, stack, star_order })
}

/// The runs of operations between prologues. spargebra allows a prologue only at the start, so each is parsed alone.
pub(crate) fn parse_update(text: &str, base: Option<&str>) -> Result<(Vec<spargebra::Update>, Stack)> {
    let source = Source::new(text)?;
    let stack = Stack::of(&source.scan);
    let mut prologue = Prologue::new(base)?;
    let parts = source.tokens.chunk_by(|end, next| !(end.is(";") && next.is_any(&["PREFIX", "BASE", "VERSION"])));
    let parse = |tokens: &[Token<'_>]| {
        let parser = prologue.parser()?;
        let span = tokens[0].start..tokens[tokens.len() - 1].span().end;
        let update = source.parse(span, |text| parser.parse_update(text))?;
        if update.operations.is_empty() && tokens[tokens.len() - 1].is(";") {
            return Err(syntax_error(source.text, tokens[tokens.len() - 1].start, "expected an operation"));
        }
        prologue.read(tokens);
        Ok(update)
    };
    let updates = stack.run(|| parts.map(parse).collect::<Result<Vec<_>>>())?;
    Ok((updates, stack))
}

/// Undoes the rewriting in a pattern that is to be sent to another endpoint.
pub(crate) fn standard_text(pattern: &spargebra::algebra::GraphPattern) -> String {
    let restore = |text: String, name| text.replace(&format!("<{MARKER}{name}>"), name);
    ["!", "REGEX", "SUBSTR", "REPLACE"].into_iter().fold(pattern.to_string(), restore)
}

pub(crate) fn sort_as_written(variables: &mut [Variable], order: &HashMap<String, usize>) {
    variables.sort_by_key(|variable| order.get(variable.as_str()).copied());
}

struct Source<'a> {
    text: &'a str,
    tokens: Vec<Token<'a>>,
    scan: Scan,
}

impl<'a> Source<'a> {
    fn new(text: &'a str) -> Result<Self> {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        let tokens = lexer::tokens(text);
        Ok(Self { text, scan: scan::scan(text, &tokens)?, tokens })
    }

    /// Parses the edited text of `span`, and places any error in the text as it was written.
    fn parse<T>(&self, span: Range<usize>, parse: impl FnOnce(&str) -> Result<T, SparqlSyntaxError>) -> Result<T> {
        let edits = &self.scan.edits;
        let edits = &edits[edits.partition_point(|edit| edit.span.start < span.start)..];
        let edits = &edits[..edits.partition_point(|edit| edit.span.start < span.end)];
        let (mut edited, mut copied) = (String::with_capacity(span.len()), span.start);
        for Edit { span, replacement } in edits {
            edited.extend([&self.text[copied..span.start], replacement]);
            copied = span.end;
        }
        edited.push_str(&self.text[copied..span.end]);
        parse(&edited).map_err(|error| {
            let message = error.to_string();
            let Some((mut offset, expected)) = place(&message, &edited) else { return Error::Invalid(message) };
            offset += span.start;
            for Edit { span, replacement } in edits {
                if offset > span.start {
                    offset = (offset + span.len()).saturating_sub(replacement.len()).max(span.start);
                }
            }
            self.explain(offset, expected)
        })
    }

    /// Says what is wrong in words, where spargebra lists every character class that it tried.
    fn explain(&self, offset: usize, expected: &str) -> Error {
        let mut declared: HashSet<&str> = ["_"].into_iter().collect();
        for (index, token) in self.tokens.iter().enumerate().take_while(|(_, token)| token.start <= offset) {
            let prefix = token.text.split(':').next().unwrap_or_default();
            if token.kind == Kind::Name && index > 0 && self.tokens[index - 1].is("PREFIX") {
                declared.insert(prefix);
            } else if token.kind == Kind::Name && !declared.contains(prefix) {
                return syntax_error(self.text, token.start, format!("the prefix `{prefix}:` is not declared"));
            }
        }
        let mut options = expected.trim_start_matches("expected ").trim_start_matches("one of ").split(", ");
        let is_sentence = |option: &&str| option.starts_with(char::is_alphabetic) && option.contains(' ');
        let at = self.tokens.partition_point(|token| token.span().end <= offset);
        if let Some(sentence) = options.find(|option| is_sentence(option) && *option != "Prefix not found") {
            // A rule fails in words at the end of what it has read.
            let start = self.tokens[..at].last().map_or(offset, |token| token.start);
            let advice = "this is not a valid IRI, or it is relative and there is no BASE";
            return syntax_error(self.text, start, if sentence == "IRI parsing failed" { advice } else { sentence });
        }
        // spargebra tries a keyword by reading as many characters as it has, so its place can lie past the fault.
        match self.first_fault(offset) {
            Some(token) => {
                let shown: String = token.text.chars().take(40).collect();
                syntax_error(self.text, token.start, format!("unexpected `{}`", shown.escape_debug()))
            }
            None => syntax_error(self.text, self.text.trim_end().len(), "the text ends too early"),
        }
    }

    /// The first token near `offset` that no continuation of the text could make right.
    fn first_fault(&self, offset: usize) -> Option<Token<'a>> {
        self.tokens.get(self.tokens.partition_point(|token| token.span().end <= offset)).copied()
    }
}

/// The byte offset in `text` that spargebra's message names, and the rest of the message.
fn place<'a>(message: &'a str, text: &str) -> Option<(usize, &'a str)> {
    let (line, rest) = message.strip_prefix(PLACED_ERROR)?.split_once(':')?;
    let (column, expected) = rest.split_once(": ")?;
    let (line, column): (usize, usize) = (line.parse().ok()?, column.parse().ok()?);
    let start: usize = text.split_inclusive('\n').take(line.checked_sub(1)?).map(str::len).sum();
    let within = text[start..].char_indices().nth(column.checked_sub(1)?);
    Some((within.map_or(text.len(), |(at, _)| start + at), expected))
}

fn syntax_error(text: &str, offset: usize, message: impl Into<String>) -> Error {
    let before = &text[..text.floor_char_boundary(offset)];
    let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
    Error::Syntax { line: before.matches('\n').count() + 1, column, message: message.into() }
}

/// The base and prefixes that earlier parts of an update have declared.
struct Prologue {
    base: Option<Iri<String>>,
    prefixes: HashMap<String, String>,
}

impl Prologue {
    fn new(base: Option<&str>) -> Result<Self> {
        let base = base.map(|base| Iri::parse(base.to_owned()).map_err(invalid_iri)).transpose()?;
        Ok(Self { base, prefixes: HashMap::default() })
    }

    fn parser(&self) -> Result<SparqlParser> {
        let parser = self.base.iter().try_fold(SparqlParser::new(), |parser, base| parser.with_base_iri(base.as_str()));
        let declare = |parser: SparqlParser, (name, iri)| parser.with_prefix(name, iri);
        parser.and_then(|parser| self.prefixes.iter().try_fold(parser, declare)).map_err(invalid_iri)
    }

    /// `tokens` have been parsed, so their declarations are well formed.
    fn read(&mut self, mut tokens: &[Token<'_>]) {
        loop {
            tokens = match tokens {
                [keyword, iri, rest @ ..] if keyword.is("BASE") => {
                    self.base = self.resolve(iri.text);
                    rest
                }
                [keyword, name, iri, rest @ ..] if keyword.is("PREFIX") => {
                    let name = name.text.trim_end_matches(':').to_owned();
                    self.prefixes.extend(self.resolve(iri.text).map(|iri| (name, iri.into_inner())));
                    rest
                }
                [keyword, _, rest @ ..] if keyword.is("VERSION") => rest,
                _ => return,
            };
        }
    }

    /// spargebra itself reads the reference, escapes and all, as the base of an empty update.
    fn resolve(&self, reference: &str) -> Option<Iri<String>> {
        let parser = Self { base: self.base.clone(), prefixes: HashMap::default() }.parser().ok()?;
        parser.parse_update(&format!("BASE {reference}")).ok()?.base_iri
    }
}

fn invalid_iri(error: oxiri::IriParseError) -> Error {
    Error::Invalid(format!("the base is not an IRI: {error}"))
}

#[cfg(test)]
mod tests;
