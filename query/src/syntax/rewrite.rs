//! Edits for whole constructs that spargebra rejects, or whose meaning it loses.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use spargebra::algebra::GraphPattern;
use spargebra::term::NamedNodePattern;

use super::edit::{MARKER, TextEdit};
use super::lexer::{Token, TokenKind, token_near};

const SERVICE: &str = "SERVICE/";

pub(super) fn edits(text: &str, tokens: &[Token<'_>]) -> Vec<TextEdit> {
    let mut edits = Vec::new();
    let mut prefixes = HashMap::new();
    let mut service_end = 0;
    for (index, &token) in tokens.iter().enumerate() {
        match token.kind {
            TokenKind::Name => {
                if let Cow::Owned(replacement) = spelled(token) {
                    edits.push(TextEdit { span: token.span(), replacement });
                }
            }
            TokenKind::Word if token.is("PREFIX") => {
                _ = prefixes.insert(token_near(tokens, index, 1).text, token_near(tokens, index, 2).text)
            }
            TokenKind::Word if token.is_any(&["ADD", "COPY", "MOVE"]) => edits.extend(transfer(tokens, index)),
            // A `SERVICE` within another is the other endpoint's business.
            TokenKind::Word if token.is("SERVICE") && token.start >= service_end => {
                let pair = service(text, &tokens[index..], &prefixes);
                service_end = pair.as_ref().map_or(text.len(), |[_, close]| close.span.end);
                edits.extend(pair.into_iter().flatten());
            }
            _ => {}
        }
    }
    edits.extend(grouped_without_select(tokens).into_iter().flatten());
    edits
}

fn insertion(at: usize, text: impl Into<String>) -> TextEdit {
    TextEdit { span: at..at, replacement: text.into() }
}

/// The tokens outside any bracket that opens among them, and those brackets, each with its index.
fn outermost<'t, 'a>(tokens: &'t [Token<'a>]) -> impl Iterator<Item = (usize, Token<'a>)> + 't {
    let mut depth = 0_usize;
    tokens.iter().copied().enumerate().filter(move |(_, token)| {
        let before = depth;
        match (token.kind, token.text) {
            (TokenKind::Symbol, "{" | "(") => depth += 1,
            (TokenKind::Symbol, "}" | ")") => depth = depth.saturating_sub(1),
            _ => {}
        }
        before.min(depth) == 0
    })
}

/// spargebra takes only one run of dots in a local name, and any number of escaped ones.
fn spelled(token: Token<'_>) -> Cow<'_, str> {
    match token.text.split_once(':') {
        Some((prefix, local))
            if token.kind == TokenKind::Name
                && prefix != "_"
                && !local.starts_with('.')
                && local.matches('.').count() > 1 =>
        {
            format!("{prefix}:{}", local.replace("\\.", ".").replace('.', "\\.")).into()
        }
        _ => token.text.into(),
    }
}

/// Turns `COPY a TO b` into `LOAD a INTO GRAPH <marker>; LOAD b`, which the update module knows for what it is.
fn transfer(tokens: &[Token<'_>], index: usize) -> Option<TextEdit> {
    let near = |offset: isize| token_near(tokens, index, offset);
    // The graph that is named at an offset, and the offset after it.
    let graph = |offset: isize| match near(offset) {
        token if token.is("GRAPH") => Some((near(offset + 1), offset + 2)).filter(|(name, _)| name.is_term()),
        token if token.is("DEFAULT") || token.is_term() => Some((token, offset + 1)),
        _ => None,
    };
    let silent = near(1).is("SILENT");
    let (source, to) = graph(1 + isize::from(silent)).filter(|(_, to)| near(*to).is("TO"))?;
    let (target, _) = graph(to + 1).filter(|(_, end)| near(*end).text.is_empty() || near(*end).is(";"))?;
    let name =
        |token: Token<'_>| if token.is("DEFAULT") { format!("<{MARKER}DEFAULT>") } else { spelled(token).into() };
    let verb = tokens[index].text.to_ascii_uppercase();
    let silent = if silent { "SILENT" } else { "" };
    let replacement = format!("LOAD {silent} {} INTO GRAPH <{MARKER}{verb}>; LOAD {}", name(source), name(target));
    Some(TextEdit { span: tokens[index].start..target.span().end, replacement })
}

/// Wraps the pattern of a `SERVICE` in a `GRAPH` whose name holds its text, since spargebra does not print a pattern
/// back with the meaning that it had.
fn service(text: &str, tokens: &[Token<'_>], prefixes: &HashMap<&str, &str>) -> Option<[TextEdit; 2]> {
    let mut braces = outermost(tokens).filter(|(_, token)| token.is_any(&["{", "}"]));
    let (first, open) = braces.next()?;
    let (last, close) = braces.next()?;
    let names = tokens[first..last].iter().filter(|token| token.kind == TokenKind::Name);
    let used: BTreeSet<&str> = names.filter_map(|name| name.text.split_inclusive(':').next()).collect();
    let prologue: String =
        used.iter().filter_map(|name| Some(format!("PREFIX {name} {} ", prefixes.get(name)?))).collect();
    let written = prologue + &text[open.start..close.span().end];
    let name = utf8_percent_encode(&written, NON_ALPHANUMERIC);
    Some([insertion(open.span().end, format!(" GRAPH <{MARKER}{SERVICE}{name}> {{")), insertion(close.start, "}")])
}

pub(crate) struct ServiceText {
    /// The declarations that the pattern needs.
    pub prefixes: String,
    /// As it was written, in its braces.
    pub pattern: String,
}

/// Reads back what [`service`] has put in the name of a graph.
pub(crate) fn service_text(pattern: &GraphPattern) -> Option<ServiceText> {
    let GraphPattern::Graph { name: NamedNodePattern::NamedNode(name), .. } = pattern else { return None };
    let written = percent_decode_str(name.as_str().strip_prefix(MARKER)?.strip_prefix(SERVICE)?).decode_utf8().ok()?;
    let (prologue, pattern) = written.split_at(written.find('{')?);
    Some(ServiceText { prefixes: prologue.to_owned(), pattern: pattern.to_owned() })
}

/// spargebra takes `ASK` and `CONSTRUCT` for `SELECT *`, which may not be grouped. So the grouping becomes a subquery.
fn grouped_without_select(tokens: &[Token<'_>]) -> Option<[TextEdit; 2]> {
    let form = tokens.iter().find(|token| token.is_any(&["SELECT", "ASK", "CONSTRUCT", "{"]))?;
    if !form.is_any(&["ASK", "CONSTRUCT"]) {
        return None;
    }
    let top: Vec<_> = outermost(tokens).collect();
    let grouping = top.iter().position(|(_, token)| token.is_any(&["GROUP", "HAVING"]))?;
    let (_, pattern) = top[..grouping].iter().rfind(|(_, token)| token.is("{"))?;
    let clause = top[grouping..].iter().take_while(|(_, token)| !token.is_any(&["HAVING", "ORDER", "VALUES"]));
    // A key is written `?v`, `(… AS ?v)` or `(?v)`. This gives the index of its variable.
    let key = |&(index, token): &(usize, Token<'_>)| match token.kind {
        TokenKind::Variable => Some(index),
        _ if token.is(")") && token_near(tokens, index, -2).is("AS") => Some(index - 1),
        _ => (token.is(")")
            && token_near(tokens, index, -2).is("(")
            && token_near(tokens, index, -3).is_any(&["BY", ")"]))
        .then(|| index - 1),
    };
    let keys: BTreeSet<&str> = clause
        .filter_map(key)
        .filter(|at| tokens[*at].kind == TokenKind::Variable)
        .map(|at| &tokens[at].text[1..])
        .collect();
    let keys: String = keys.iter().map(|name| format!("?{name} ")).collect();
    let values = top[grouping..].iter().find(|(_, token)| token.is("VALUES"));
    let end = values.map_or(tokens.last()?.span().end, |(_, token)| token.start);
    // A subquery must project something, so it gets a constant under a name that looks made up.
    Some([insertion(pattern.start, format!("{{ SELECT {keys}(0 AS ?{:032x}) ", u128::MAX)), insertion(end, " } ")])
}
