//! SPARQL text to spargebra's syntax tree, safely.
//!
//! spargebra is the parser, but it is not handed the text as it came. The `lexer` cuts that into tokens. `scan` refuses
//! what would overflow the stack or never finish, and it and [`rewrite`] list each [`edit`] that works around a gap of
//! the parser. The edited `text` is parsed on a [`stack`] that is large enough, and `diagnose` places an error in the
//! text as it was written. [`parameters`] puts a caller's terms in the place of variables, before any of this, and
//! [`lift`] takes the constants out for the plan cache.

mod diagnose;
pub(crate) mod edit;
mod lexer;
pub(crate) mod lift;
pub(crate) mod parameters;
pub(crate) mod prologue;
pub(crate) mod rewrite;
mod scan;
pub(crate) mod stack;
mod text;

use foldhash::HashMap;
use oxrdf::Variable;

use crate::error::Result;
use crate::limits::Limits;
use lexer::{Token, TokenKind, syntax_error};
use prologue::Prologue;
use stack::Stack;
use text::ScannedText;

pub(crate) struct ParsedQuery {
    pub algebra: spargebra::Query,
    pub stack: Stack,
    /// For `SELECT *`, where each variable first appears. spargebra sorts them by name.
    pub star_order: Option<HashMap<String, usize>>,
}

pub(crate) fn parse_query(text: &str, base: Option<&str>, limits: &Limits) -> Result<ParsedQuery> {
    let source = ScannedText::new(text, limits)?;
    let stack = Stack::of(&source.scan);
    let parser = Prologue::new(base)?.parser()?;
    let algebra = stack.run(|| source.parse(0..source.text.len(), |text| parser.clone().parse_query(text)))?;
    let mut selection = source.tokens.iter().skip_while(|token| !token.is("SELECT"));
    // The words after `SELECT` can only be `DISTINCT` or `REDUCED`.
    let is_star = selection.find(|token| token.kind != TokenKind::Word).is_some_and(|token| token.is("*"));
    // Backward, so that the map is left with each variable's first place.
    let variables = source.tokens.iter().rev().filter(|token| token.kind == TokenKind::Variable);
    let star_order = is_star.then(|| variables.map(|token| (token.text[1..].to_owned(), token.start)).collect());
    Ok(ParsedQuery { algebra, stack, star_order })
}

pub(crate) struct ParsedUpdate {
    /// The runs of operations between prologues.
    pub parts: Vec<spargebra::Update>,
    pub stack: Stack,
}

/// spargebra allows a prologue only at the start, so each run of operations is parsed alone.
pub(crate) fn parse_update(text: &str, base: Option<&str>, limits: &Limits) -> Result<ParsedUpdate> {
    let source = ScannedText::new(text, limits)?;
    let stack = Stack::of(&source.scan);
    let mut prologue = Prologue::new(base)?;
    let parts = source.tokens.chunk_by(|end, next| !(end.is(";") && next.is_any(&["PREFIX", "BASE", "VERSION"])));
    let parse = |tokens: &[Token<'_>]| {
        let parser = prologue.parser()?;
        let last = tokens[tokens.len() - 1];
        let span = tokens[0].start..last.span().end;
        let update = source.parse(span, |text| parser.clone().parse_update(text))?;
        if update.operations.is_empty() && last.is(";") {
            return Err(syntax_error(source.text, last.start, "expected an operation"));
        }
        prologue.read(tokens);
        Ok(update)
    };
    let updates = stack.run(|| parts.map(parse).collect::<Result<Vec<_>>>())?;
    Ok(ParsedUpdate { parts: updates, stack })
}

/// spargebra names the variables that it makes up by a random number in hexadecimal.
pub(crate) fn is_made_up(variable: &Variable) -> bool {
    variable.as_str().len() > 24 && variable.as_str().bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub(crate) fn sort_as_written(variables: &mut [Variable], order: &HashMap<String, usize>) {
    variables.sort_by_key(|variable| order.get(variable.as_str()).copied());
}

#[cfg(test)]
mod tests;
