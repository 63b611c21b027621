//! One pass over the tokens before parsing.
//!
//! spargebra recurses without limit, backtracks exponentially in places, rejects some legal SPARQL and accepts some
//! that is not. This pass refuses what would overflow the stack or never finish, and lists the edits to the text that
//! avoid the rest. It follows the brackets, and makes the edits that depend on them; `rewrite` has the others.

use std::ops::Range;

use oxrdf::vocab::xsd;

use super::edit::{MARKER, TextEdit};
use super::lexer::{Token, TokenKind, syntax_error, token_near};
use super::rewrite;
use crate::error::{Error, Result};
use crate::limits::Limits;

/// Each level of these constructs doubles the time that spargebra takes to reject a faulty one.
const MAX_BACKTRACKING: usize = 10;
/// Per operation, not counting data and templates, which make lists and not trees.
const TOKENS_PER_PATTERN: u64 = 20;
const LEAST_TOKENS: u64 = 200_000;

pub(super) const AGGREGATES: [&str; 7] = ["COUNT", "SUM", "MIN", "MAX", "AVG", "SAMPLE", "GROUP_CONCAT"];

/// What the pass has found.
#[derive(Default)]
pub(super) struct Prescan {
    /// In the order of the text, without overlap.
    pub edits: Vec<TextEdit>,
    /// The deepest nesting of brackets.
    pub depth: usize,
    /// The most tokens outside data and templates in one operation.
    pub size: usize,
}

/// What an open bracket holds.
#[derive(Clone, Copy, PartialEq, Eq)]
enum BracketContent {
    /// Patterns, paths and collections.
    Patterns,
    /// Data or a template.
    Data,
    Expression,
    /// A triple term, or the variables of `VALUES`.
    Terms,
}

/// The part of a query or subquery that the tokens have reached.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Clause {
    Patterns,
    Select,
    GroupBy,
    /// `HAVING` or `ORDER BY`.
    Modifier,
    Values,
}

/// One open bracket, or the text outside all brackets.
struct BracketFrame<'a> {
    inside: BracketContent,
    clause: Clause,
    /// How many constructs that make spargebra backtrack are around it.
    backtracking: usize,
    in_aggregate: bool,
    /// The variables that `AS` has assigned in this frame's select clause.
    assigned: Vec<&'a str>,
}

struct Prescanner<'a> {
    text: &'a str,
    tokens: &'a [Token<'a>],
    current: BracketFrame<'a>,
    outer: Vec<BracketFrame<'a>>,
    size: usize,
    limits: &'a Limits,
    scan: Prescan,
}

pub(super) fn prescan(text: &str, tokens: &[Token<'_>], limits: &Limits) -> Result<Prescan> {
    let current = BracketFrame {
        inside: BracketContent::Patterns,
        clause: Clause::Patterns,
        backtracking: 0,
        in_aggregate: false,
        assigned: Vec::new(),
    };
    let mut scanner =
        Prescanner { text, tokens, current, outer: Vec::new(), size: 0, limits, scan: Prescan::default() };
    (0..tokens.len()).try_for_each(|index| scanner.visit(index))?;
    let edits = &mut scanner.scan.edits;
    edits.extend(rewrite::edits(text, tokens));
    edits.sort_by_key(|edit| (edit.span.start, edit.span.end));
    // Of two edits that overlap, the earlier wins.
    edits.dedup_by(|later, earlier| later.span.start < earlier.span.end);
    Ok(scanner.scan)
}

impl<'a> Prescanner<'a> {
    /// The token `offset` places from `index`, or an empty one.
    fn near(&self, index: usize, offset: isize) -> Token<'a> {
        token_near(self.tokens, index, offset)
    }

    fn edit(&mut self, span: Range<usize>, replacement: impl Into<String>) {
        self.scan.edits.push(TextEdit { span, replacement: replacement.into() });
    }

    fn visit(&mut self, index: usize) -> Result<()> {
        let token = self.tokens[index];
        let previous = self.near(index, -1);
        self.size += usize::from(self.current.inside != BracketContent::Data);
        self.scan.size = self.scan.size.max(self.size);
        let limit = LEAST_TOKENS.max(TOKENS_PER_PATTERN * self.limits.patterns);
        if self.size as u64 > limit {
            return Err(Error::TooLarge { what: "tokens outside data blocks (20 × max-patterns)", limit });
        }
        let in_expression = self.current.inside == BracketContent::Expression;
        match (token.kind, token.text) {
            (TokenKind::Symbol, "{" | "(" | "[" | "<<" | "<<(" | "{|") => self.open(index)?,
            (TokenKind::Symbol, "}" | ")" | "]" | ">>" | ")>>" | "|}") => {
                if let Some(outer) = self.outer.pop() {
                    self.current = outer;
                }
            }
            // The next operation of an update has a limit of its own.
            (TokenKind::Symbol, ";") if self.outer.is_empty() => self.size = 0,
            (TokenKind::Symbol, "!") if in_expression => self.negation(index),
            (TokenKind::Symbol, "+") if self.current.inside == BracketContent::Patterns => self.plus(index),
            (TokenKind::Unclosed, _) => return Err(syntax_error(self.text, token.start, "this string is not closed")),
            (TokenKind::Word, _) if self.current.in_aggregate && token.is_any(&AGGREGATES) => {
                return Err(syntax_error(self.text, token.start, "an aggregate cannot be inside another"));
            }
            (TokenKind::Word, _) => self.word(index),
            (TokenKind::Variable, _) if in_expression => self.variable(index),
            (TokenKind::Iri, _)
                if in_expression && (previous.is_any(&[")", ")>>", "true", "false"]) || previous.is_term()) =>
            {
                let advice = "this reads as an IRI; if it is a comparison, put a space after the `<`";
                return Err(syntax_error(self.text, token.start, advice));
            }
            _ => {}
        }
        Ok(())
    }

    fn open(&mut self, index: usize) -> Result<()> {
        let token = self.tokens[index];
        let previous = self.near(index, -1);
        let before = self.near(index, -2);
        let BracketFrame { inside: parent, clause, backtracking, .. } = self.current;
        let filter_function = before.is("FILTER") && previous.is_term();
        // What a bracket holds follows from the tokens before it, and from the bracket that it is in.
        let inside = match token.text {
            _ if parent == BracketContent::Data => BracketContent::Data,
            "{" if clause == Clause::Values || previous.is_any(&["DATA", "INSERT", "DELETE", "CONSTRUCT"]) => {
                BracketContent::Data
            }
            "(" if clause == Clause::Values => BracketContent::Terms,
            "(" if parent == BracketContent::Expression || clause != Clause::Patterns || filter_function => {
                BracketContent::Expression
            }
            "(" if previous.kind == TokenKind::Word && !previous.is_any(&["a", "true", "false"]) => {
                BracketContent::Expression
            }
            "<<(" => BracketContent::Terms,
            _ => BracketContent::Patterns,
        };
        if token.is("{") && parent != BracketContent::Expression {
            self.current.clause = Clause::Patterns;
        }
        // `!(` is not among them, because it has been rewritten.
        let negated = parent == BracketContent::Expression
            && (before.is("!") || before.is("NOT") && self.near(index, -3).is("!"));
        let constraint = filter_function || (clause != Clause::Patterns && previous.is_term());
        let negated_group = previous.kind != TokenKind::Symbol && negated;
        let backtracking = backtracking + usize::from(negated_group || constraint || previous.is("GROUP_CONCAT"));
        let in_aggregate =
            inside == BracketContent::Expression && (self.current.in_aggregate || previous.is_any(&AGGREGATES));
        let subject = self.near(index, 1);
        if token.is("<<(")
            && parent == BracketContent::Expression
            && !matches!(subject.kind, TokenKind::Variable | TokenKind::Iri | TokenKind::Name)
        {
            return Err(syntax_error(self.text, subject.start, "a triple term's subject must be an IRI or a variable"));
        }
        let frame = BracketFrame { inside, clause: Clause::Patterns, backtracking, in_aggregate, assigned: Vec::new() };
        self.outer.push(std::mem::replace(&mut self.current, frame));
        self.scan.depth = self.scan.depth.max(self.outer.len());
        if self.outer.len() > self.limits.nesting {
            return Err(Error::TooLarge {
                what: "levels of nested brackets (max-nesting)",
                limit: self.limits.nesting as u64,
            });
        } else if backtracking > MAX_BACKTRACKING {
            let what = "levels of negated calls or GROUP_CONCAT inside each other";
            return Err(Error::TooLarge { what, limit: MAX_BACKTRACKING as u64 });
        }
        Ok(())
    }

    fn word(&mut self, index: usize) {
        let token = self.tokens[index];
        let next = self.near(index, 1);
        let clauses = [("SELECT", Clause::Select), ("GROUP", Clause::GroupBy), ("VALUES", Clause::Values)];
        if let Some((_, clause)) = clauses.into_iter().find(|(keyword, _)| token.is(keyword)) {
            self.current.clause = clause;
        } else if token.is_any(&["HAVING", "ORDER"]) {
            self.current.clause = Clause::Modifier;
        } else if token.is_any(&["true", "false"]) && token.text.bytes().any(|byte| byte.is_ascii_uppercase()) {
            // spargebra takes these two keywords only in lower case.
            self.edit(token.span(), token.text.to_ascii_lowercase());
        } else if token.is_any(&["CONCAT", "COALESCE", "BNODE"]) && next.is("(") && token.span().end < next.start {
            // spargebra allows no space before an empty list of arguments.
            self.edit(token.span().end..next.start, "");
        } else if token.is_any(&["REGEX", "SUBSTR", "REPLACE"]) && next.is("(") {
            // As calls of custom functions, their optional arguments need no backtracking.
            self.edit(token.span(), format!(" <{MARKER}{}>", token.text.to_ascii_uppercase()));
        }
    }

    fn variable(&mut self, index: usize) {
        let token = self.tokens[index];
        let previous = self.near(index, -1);
        let is_aliased = self.tokens[index + 1..].iter().find(|next| !next.is(")")).is_some_and(|next| next.is("AS"));
        let is_tested = self.near(index, -2).is("BOUND");
        // The innermost bracket that is no expression is the query that the variable belongs to.
        let Some(at) = self.outer.iter().rposition(|frame| frame.inside != BracketContent::Expression) else { return };
        let query = &mut self.outer[at];
        let name = &token.text[1..];
        // spargebra drops the alias of `GROUP BY (?a AS ?b)`, and forgets a select clause's own earlier assignments.
        let hidden = match query.clause {
            Clause::Select if previous.is("AS") => return query.assigned.push(name),
            Clause::Select => query.assigned.contains(&name) && !is_tested,
            Clause::GroupBy => previous.is("(") && !is_tested && is_aliased,
            _ => false,
        };
        if hidden {
            self.edit(token.span(), format!(" COALESCE({})", token.text));
        }
    }

    /// spargebra recurses once per `!`, and a third one only undoes the second.
    fn negation(&mut self, index: usize) {
        let token = self.tokens[index];
        // As a call of a custom function, `!(` needs no backtracking.
        if self.near(index, 1).is("(") {
            self.edit(token.span(), format!(" <{MARKER}!>"));
        } else if !self.near(index, -1).is("!") {
            let run = self.tokens[index..].iter().take_while(|token| token.is("!")).count();
            if run > 2 {
                self.edit(token.start..self.tokens[index + (run - 1) / 2 * 2].start, "");
            }
        }
    }

    /// spargebra reads the sign in `?s :p +1` as the end of the path `:p+`.
    fn plus(&mut self, index: usize) {
        let sign = self.tokens[index];
        let number = self.near(index, 1);
        if number.start == sign.start + 1
            && number.kind == TokenKind::Literal
            && !number.text.starts_with(['"', '\'', '@'])
        {
            let datatype = match number.text {
                text if text.contains(['e', 'E']) => xsd::DOUBLE,
                text if text.contains('.') => xsd::DECIMAL,
                _ => xsd::INTEGER,
            };
            self.edit(sign.start..number.span().end, format!(" \"+{}\"^^{datatype}", number.text));
        }
    }
}
