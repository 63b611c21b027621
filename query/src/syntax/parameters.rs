//! Puts a caller's terms in the place of variables.

use std::collections::{BTreeMap, BTreeSet};

use oxrdf::Term;
use oxrdf::vocab::xsd;

use super::lexer::{self, TokenKind, token_near};
use crate::error::{Error, Result};

fn has_blank(mut term: &Term) -> bool {
    while let Term::Triple(triple) = term {
        if triple.subject.is_blank_node() {
            return true;
        }
        term = &triple.object;
    }
    term.is_blank_node()
}

/// The term is parsed and written again, so that it is one term whatever was sent.
fn spell(name: &str, term: &str) -> Result<String> {
    let refused = |problem: &dyn std::fmt::Display| Error::Invalid(format!("the parameter ${name} {problem}"));
    match term.parse::<Term>().map_err(|error| refused(&format_args!("is not a valid term: {error}")))? {
        term if has_blank(&term) => Err(refused(&"is a blank node, which SPARQL cannot name")),
        // Only so can it follow LIMIT.
        Term::Literal(number)
            if number.datatype() == xsd::INTEGER
                && !number.value().is_empty()
                && number.value().bytes().all(|byte| byte.is_ascii_digit()) =>
        {
            Ok(number.value().to_owned())
        }
        term => Ok(term.to_string()),
    }
}

/// A list of projections or keys, where a bare variable may stand and a bare constant may not.
#[derive(Clone, Copy)]
struct VariableList {
    /// The depth of parentheses that it is at.
    depth: usize,
    is_projection: bool,
}

/// The text with each variable that `parameters` names replaced by its term, which is given as in N-Triples.
pub fn bind(text: &str, parameters: &BTreeMap<String, String>, most_bytes: usize) -> Result<String> {
    let terms = parameters.iter().map(|(name, term)| Ok((name.as_str(), spell(name, term)?)));
    let terms = terms.collect::<Result<BTreeMap<_, _>>>()?;
    let tokens = lexer::tokens(text);
    let mut unused: BTreeSet<&str> = terms.keys().copied().collect();
    let mut bound = String::new();
    let mut copied = 0;
    let mut depth = 0_usize;
    let mut listing: Option<VariableList> = None;
    for (index, token) in tokens.iter().enumerate() {
        if token.is("SELECT") || token.is("BY") {
            listing = Some(VariableList { depth, is_projection: token.is("SELECT") });
        } else if token.is_any(&["{", "}", "LIMIT", "OFFSET", "VALUES"])
            && listing.is_some_and(|list| list.depth == depth)
        {
            listing = None;
        }
        if token.is("(") {
            depth += 1;
        } else if token.is(")") {
            depth = depth.saturating_sub(1);
        }
        if token.kind != TokenKind::Variable {
            continue;
        }
        let Some((name, term)) = terms.get_key_value(&token.text[1..]) else { continue };
        if token_near(&tokens, index, -1).is("AS") {
            return Err(Error::Invalid(format!("${name} is a parameter, so the request cannot assign it")));
        }
        let term = match listing.filter(|list| list.depth == depth) {
            Some(list) if list.is_projection => format!("({term} AS ?{name})"),
            Some(_) => format!("({term})"),
            None => term.clone(),
        };
        // The spaces keep the term from running into its neighbours.
        bound.extend([&text[copied..token.start], " ", &term, " "]);
        copied = token.span().end;
        unused.remove(name);
        if bound.len() > most_bytes {
            return Err(Error::TooLarge { what: "bytes once its parameters are in place", limit: most_bytes as u64 });
        }
    }
    match unused.first() {
        Some(name) => Err(Error::Invalid(format!("the request has no variable ${name} to take that parameter"))),
        None => Ok(bound + &text[copied..]),
    }
}
