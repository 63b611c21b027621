//! Auto-parameterization: takes the constants out of a query's text, so that the rest need be parsed only once.
//!
//! What is left is a *skeleton*, in which a numbered placeholder stands for each distinct constant. It is always safe to
//! leave a constant in, so only those are lifted whose meaning is plain from their tokens and plays no part in parsing.

use std::fmt::Write;

use oxiri::Iri;
use oxrdf::vocab::{rdf, xsd};
use oxrdf::{Literal, NamedNode, Term, TermRef};
use tropism_storage::TermView;
use tropism_storage::term::encode;

use super::edit::MARKER;
use super::lexer::{self, Token, TokenKind, token_near};
use super::scan::AGGREGATES;

/// An IRI's placeholder is this and a number. A literal's is a number with this as its datatype.
pub(crate) const PLACEHOLDER: &str = "tropism-syntax:$";
/// A query with more constants is mostly data, and unlikely to come again.
const MAX_CONSTANTS: usize = 64;

/// A query's text, apart from its constants.
pub(crate) struct LiftedText {
    pub skeleton: String,
    /// Encoded, by the number of their placeholder.
    pub constants: Vec<String>,
}

/// A constant, and how many tokens it takes.
struct FoundConstant {
    term: Term,
    tokens: usize,
}

/// `None` for a query whose constants must all stay.
pub(crate) fn lift_constants(text: &str) -> Option<LiftedText> {
    // These could spell a placeholder, or hide the end of a token.
    if [MARKER.trim_end_matches(':'), "\\u", "\\U"].iter().any(|piece| text.contains(piece)) {
        return None;
    }
    let tokens = lexer::tokens(text);
    // These take their terms as they are written.
    if tokens.iter().any(|token| token.is_any(&["SERVICE", "DESCRIBE", "<<", "<<(", "{|", "~"])) {
        return None;
    }
    let body = tokens.iter().position(|token| token.is_any(&["SELECT", "ASK", "CONSTRUCT"]))?;
    let finder = ConstantFinder { text, tokens: &tokens, prologue: &tokens[..body] };
    let mut lifted = LiftedText { skeleton: String::with_capacity(text.len() + 64), constants: Vec::new() };
    let mut copied = 0;
    let mut is_in_values = false;
    let mut index = body;
    while let Some(token) = tokens.get(index) {
        is_in_values = token.is("VALUES") || is_in_values && !token.is("}");
        // The parser merges equal aggregates, so their constants play a part in parsing.
        if token.is_any(&AGGREGATES) {
            index = finder.end_of_brackets(index + 1);
            continue;
        }
        let Some(found) = finder.constant_at(index, is_in_values) else {
            index += 1;
            continue;
        };
        lifted.skeleton.push_str(&text[copied..token.start]);
        lifted.push_placeholder(&found.term)?;
        index += found.tokens;
        copied = tokens[index - 1].span().end;
    }
    lifted.skeleton.push_str(&text[copied..]);
    Some(lifted)
}

impl LiftedText {
    fn push_placeholder(&mut self, term: &Term) -> Option<()> {
        let encoded = encode(term);
        let number = self.constants.iter().position(|earlier| *earlier == encoded).unwrap_or(self.constants.len());
        if number == self.constants.len() {
            self.constants.push(encoded);
        }
        // The spaces keep it from running into its neighbours.
        let written = write!(self.skeleton, " {} ", placeholder(number, term.is_named_node()));
        written.ok().filter(|()| number < MAX_CONSTANTS)
    }
}

/// How a skeleton spells the placeholder of an IRI, or else of a literal.
fn placeholder(number: usize, is_iri: bool) -> impl std::fmt::Display {
    std::fmt::from_fn(move |out| match is_iri {
        true => write!(out, "<{PLACEHOLDER}{number}>"),
        false => write!(out, "\"{number}\"^^<{PLACEHOLDER}>"),
    })
}

/// The number of the constant that a term of a parsed skeleton stands for, if it is a placeholder.
pub(crate) fn placeholder_number(term: TermRef<'_>) -> Option<usize> {
    match term {
        TermRef::NamedNode(node) => node.as_str().strip_prefix(PLACEHOLDER)?.parse().ok(),
        TermRef::Literal(literal) if literal.datatype().as_str() == PLACEHOLDER => literal.value().parse().ok(),
        _ => None,
    }
}

/// The text of the query that has `constants` in the place of a skeleton's placeholders.
pub(crate) fn with_constants(skeleton: &str, constants: &[String]) -> String {
    let mut text = skeleton.to_owned();
    for (number, constant) in constants.iter().enumerate() {
        let spelled = TermView::of(constant).to_term().to_string();
        for is_iri in [true, false] {
            text = text.replace(&placeholder(number, is_iri).to_string(), &spelled);
        }
    }
    text
}

/// A query's text with `$1`, `$2` and so on for the constants that its template leaves open.
pub fn template_text(text: &str) -> String {
    let Some(LiftedText { mut skeleton, constants }) = lift_constants(text) else { return text.to_owned() };
    for number in 0..constants.len() {
        for is_iri in [true, false] {
            skeleton = skeleton.replace(&format!(" {} ", placeholder(number, is_iri)), &format!("${}", number + 1));
        }
    }
    skeleton
}

struct ConstantFinder<'t, 'a> {
    text: &'a str,
    tokens: &'t [Token<'a>],
    prologue: &'t [Token<'a>],
}

impl ConstantFinder<'_, '_> {
    /// The index after the parenthesis that closes the one at `open`.
    fn end_of_brackets(&self, open: usize) -> usize {
        let mut depth = 0;
        let is_closed = |token: &Token<'_>| {
            depth += i32::from(token.is("(")) - i32::from(token.is(")"));
            depth <= 0
        };
        self.tokens.iter().skip(open).position(is_closed).map_or(self.tokens.len(), |length| open + length + 1)
    }

    fn constant_at(&self, index: usize, is_in_values: bool) -> Option<FoundConstant> {
        let token = self.tokens[index];
        let previous = token_near(self.tokens, index, -1);
        let next = token_near(self.tokens, index, 1);
        match token.kind {
            TokenKind::Iri | TokenKind::Name => {
                let is_syntax = next.is("(") || previous.is_any(&["^^", "FROM", "NAMED"]);
                // A predicate is a part of the template, so that each template has a skeleton of its own.
                let is_in_path = next.is_any(&["/", "|", "*", "+", "?"]) || previous.is_any(&["/", "|", "^", "!"]);
                let follows_subject = previous.is_term() || previous.is_any(&[";", "[", "]"]);
                let is_predicate = is_in_path || follows_subject && (next.is_term() || next.is("[")) && !is_in_values;
                let iri = if is_syntax || is_predicate { None } else { self.iri(token) };
                Some(FoundConstant { term: iri?.into(), tokens: 1 })
            }
            TokenKind::Literal if token.text.starts_with(['"', '\'']) => self.string(index),
            TokenKind::Literal => {
                // After an operand, a sign that stands apart is an operator. Any other may belong to the number.
                let before_sign = token_near(self.tokens, index, -2);
                let is_operator = previous.span().end < token.start
                    && (before_sign.kind == TokenKind::Variable || before_sign.is(")"));
                let is_syntax = previous.is_any(&["LIMIT", "OFFSET"]) || previous.is_any(&["+", "-"]) && !is_operator;
                let number = if is_syntax { None } else { self.number(token, token.start) };
                Some(FoundConstant { term: number?.into(), tokens: 1 })
            }
            // Where no operand comes before it, a minus can only be the sign of the number that it touches.
            TokenKind::Symbol if token.is("-") && token.span().end == next.start => {
                let is_sign = previous.is_any(&["(", ",", "=", "<", ">", "!="]) && next.kind == TokenKind::Literal;
                let number = if is_sign { self.number(next, token.start) } else { None };
                Some(FoundConstant { term: number?.into(), tokens: 2 })
            }
            _ => None,
        }
    }

    /// An IRI that has no escape, and that no base could change.
    fn iri(&self, token: Token<'_>) -> Option<NamedNode> {
        fn within_brackets<'a>(token: &Token<'a>) -> Option<&'a str> {
            token.text.strip_prefix('<')?.strip_suffix('>')
        }
        let iri = match token.kind {
            TokenKind::Iri => within_brackets(&token)?.to_owned(),
            TokenKind::Name => {
                let (prefix, local) = token.text.split_at(token.text.find(':')? + 1);
                let is_plain = local.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_' || byte == b'-');
                // Of two declarations, the later one counts.
                let [_, namespace] = self.prologue.array_windows().rfind(|[name, _]| name.text == prefix)?;
                (is_plain && !local.starts_with('-')).then_some([within_brackets(namespace)?, local].concat())?
            }
            _ => return None,
        };
        // Resolving an IRI removes its dot segments.
        let has_dots = iri.contains("/.") || iri.contains(":.");
        Iri::parse(iri).ok().filter(|_| !has_dots).map(|iri| NamedNode::new_unchecked(iri.into_inner()))
    }

    /// A string that has no escape, with its language or its datatype.
    fn string(&self, index: usize) -> Option<FoundConstant> {
        let token = self.tokens[index];
        let next = token_near(self.tokens, index, 1);
        let value = token.text.get(1..token.text.len() - 1)?;
        let is_long = value.starts_with(&token.text[..1]);
        let has_suffix = next.is("^^") || next.text.starts_with('@');
        if is_long || value.contains('\\') || has_suffix && next.start > token.span().end {
            return None;
        }
        let (literal, tokens) = match next.text.strip_prefix('@') {
            // Two hyphens start a base direction.
            Some(tag) if tag.contains("--") => return None,
            Some(tag) => (Literal::new_language_tagged_literal(value, tag).ok()?, 2),
            None if has_suffix => {
                let name = token_near(self.tokens, index, 2);
                let datatype = self.iri(name).filter(|_| name.start == next.span().end)?;
                let needs_language = datatype == rdf::LANG_STRING || datatype == rdf::DIR_LANG_STRING;
                (!needs_language).then(|| (Literal::new_typed_literal(value, datatype), 3))?
            }
            None => (Literal::new_simple_literal(value), 1),
        };
        Some(FoundConstant { term: literal.into(), tokens })
    }

    /// A number whose spelling, with any sign, begins at `start`.
    fn number(&self, digits: Token<'_>, start: usize) -> Option<Literal> {
        // The lexer ends `1.e5` at its dot, and the parser does not.
        let rest = &self.text[digits.span().end..];
        let runs_on = rest.strip_prefix('.').unwrap_or(rest).starts_with(|next: char| next.is_alphanumeric());
        let datatype = match digits.text {
            text if runs_on || !text.starts_with(|first: char| first.is_ascii_digit()) => return None,
            text if text.contains(['e', 'E']) => xsd::DOUBLE,
            text if text.contains('.') => xsd::DECIMAL,
            _ => xsd::INTEGER,
        };
        Some(Literal::new_typed_literal(&self.text[start..digits.span().end], datatype))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The constants that are lifted from a pattern, as N-Triples writes them.
    fn lifted(pattern: &str) -> Vec<String> {
        let LiftedText { constants, .. } = lift_constants(&format!("PREFIX : <urn:> SELECT * {pattern}")).unwrap();
        let spell = |constant: &String| TermView::of(constant).to_term().to_string();
        constants.iter().map(|constant| spell(constant).replace("http://www.w3.org/2001/XMLSchema#", "")).collect()
    }

    #[test]
    fn subjects_objects_and_operands_are_lifted_and_equal_ones_once() {
        assert_eq!(lifted("{ :a :p <urn:a>, 'x'@EN ; :q/:r* :b }"), ["<urn:a>", "\"x\"@en", "<urn:b>"]);
        assert_eq!(lifted("{ VALUES ?a { :a :b :c } }"), ["<urn:a>", "<urn:b>", "<urn:c>"]);
        assert_eq!(lifted("{ FILTER (?a - 07 > -1.50) }"), ["\"07\"^^<integer>", "\"-1.50\"^^<decimal>"]);
    }

    #[test]
    fn what_plays_a_part_in_parsing_stays() {
        for pattern in [
            "FROM :g FROM NAMED :h {} LIMIT 1 OFFSET 2",
            "{ FILTER :f(?a -1, - 2, +3) }",
            "{} HAVING (SUM(?a * (2)) > GROUP_CONCAT(?a; SEPARATOR = ','))",
            r#"{ <relative> :p "a\n", """b""", "c"@en--ltr, 1.e5, <urn:a/../b>, :a\.b, unknown:a, "d" ^^ :t }"#,
        ] {
            assert_eq!(lifted(pattern), [""; 0], "{pattern}");
        }
    }

    #[test]
    fn queries_that_differ_in_their_constants_have_one_skeleton() {
        let lift = |object: &str| lift_constants(&format!("ASK {{ ?a <urn:p> {object} }}")).unwrap();
        let number = lift("1");
        assert_eq!(number.skeleton, lift("'a'@en").skeleton);
        assert_ne!(number.skeleton, lift("<urn:a>").skeleton);
        assert_eq!(template_text("ASK { <urn:a> <urn:p> 1, <urn:a> }"), "ASK { $1 <urn:p> $2, $1 }");
        assert_eq!(with_constants(&number.skeleton, &lift("'a'").constants), "ASK { ?a <urn:p>  \"a\"  }");
    }
}
