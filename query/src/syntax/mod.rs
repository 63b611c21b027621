//! SPARQL text to spargebra's algebra, safely: see `scan` for what is done to the text first.

mod diagnose;
mod lexer;
mod parameters;
mod rewrite;
mod scan;

use std::ops::Range;

use foldhash::HashMap;
use lexer::{Kind, Token};
use oxiri::Iri;
use oxrdf::Variable;
pub use parameters::bind;
pub(crate) use rewrite::service_text;
use scan::{Edit, Scan};
use spargebra::{SparqlParser, SparqlSyntaxError};

use crate::{Error, Limits, Result};

/// Starts the IRIs that stand for rewritten syntax.
pub(crate) const MARKER: &str = "tropism-syntax:";

/// Enough stack for everything that recurses over one request's algebra, from parsing it to dropping it.
#[derive(Clone, Copy)]
pub(crate) struct Stack(usize);

impl Stack {
    fn of(scan: &Scan) -> Self {
        let scale = if cfg!(debug_assertions) { 6 } else { 1 };
        Self(scale * ((128 << 10) + scan.depth * (32 << 10) + scan.size * (1 << 10)))
    }

    /// For planning and running so many triple patterns.
    pub(crate) fn for_patterns(count: usize) -> Self {
        Self::of(&Scan { size: 4 * count, ..Scan::default() })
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

pub(crate) fn parse_query(text: &str, base: Option<&str>, limits: &Limits) -> Result<ParsedQuery> {
    let source = Source::new(text, limits)?;
    let stack = Stack::of(&source.scan);
    let parser = Prologue::new(base)?.parser()?;
    let algebra = stack.run(|| source.parse(0..source.text.len(), |text| parser.clone().parse_query(text)))?;
    let mut selection = source.tokens.iter().skip_while(|token| !token.is("SELECT"));
    let is_star = selection.find(|token| token.kind != Kind::Word).is_some_and(|token| token.is("*"));
    let variables = source.tokens.iter().rev().filter(|token| token.kind == Kind::Variable);
    let star_order = is_star.then(|| variables.map(|token| (token.text[1..].to_owned(), token.start)).collect());
    Ok(ParsedQuery { algebra, stack, star_order })
}

/// The runs of operations between prologues. spargebra allows a prologue only at the start, so each is parsed alone.
pub(crate) fn parse_update(text: &str, base: Option<&str>, limits: &Limits) -> Result<(Vec<spargebra::Update>, Stack)> {
    let source = Source::new(text, limits)?;
    let stack = Stack::of(&source.scan);
    let mut prologue = Prologue::new(base)?;
    let parts = source.tokens.chunk_by(|end, next| !(end.is(";") && next.is_any(&["PREFIX", "BASE", "VERSION"])));
    let parse = |tokens: &[Token<'_>]| {
        let parser = prologue.parser()?;
        let span = tokens[0].start..tokens[tokens.len() - 1].span().end;
        let update = source.parse(span, |text| parser.clone().parse_update(text))?;
        if update.operations.is_empty() && tokens[tokens.len() - 1].is(";") {
            return Err(syntax_error(source.text, tokens[tokens.len() - 1].start, "expected an operation"));
        }
        prologue.read(tokens);
        Ok(update)
    };
    let updates = stack.run(|| parts.map(parse).collect::<Result<Vec<_>>>())?;
    Ok((updates, stack))
}

/// spargebra names the variables that it makes up by a random number in hexadecimal.
pub(crate) fn is_made_up(variable: &Variable) -> bool {
    variable.as_str().len() > 24 && variable.as_str().bytes().all(|byte| byte.is_ascii_hexdigit())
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
    fn new(text: &'a str, limits: &Limits) -> Result<Self> {
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        let tokens = lexer::tokens(text);
        Ok(Self { text, scan: scan::scan(text, &tokens, limits)?, tokens })
    }

    /// Parses the edited text of `span`, and places any error in the text as it was written.
    fn parse<T>(&self, span: Range<usize>, parse: impl Fn(&str) -> Result<T, SparqlSyntaxError>) -> Result<T> {
        parse(&self.edited(span.clone())).map_err(|error| self.diagnose(span, &error, &|text| parse(text).err()))
    }

    fn edits_within(&self, span: Range<usize>) -> &[Edit] {
        let edits = &self.scan.edits[self.scan.edits.partition_point(|edit| edit.span.start < span.start)..];
        &edits[..edits.partition_point(|edit| edit.span.end <= span.end)]
    }

    fn edited(&self, span: Range<usize>) -> String {
        let mut edited = String::with_capacity(span.len());
        let mut copied = span.start;
        for Edit { span, replacement } in self.edits_within(span.clone()) {
            edited.extend([&self.text[copied..span.start], replacement]);
            copied = span.end;
        }
        edited + &self.text[copied..span.end]
    }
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
