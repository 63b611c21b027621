//! Joins written as short text, for tests.

use tropism_query::{End, GraphScope, JoinPattern, PatternTerm, TriplePattern, Usage};
use tropism_storage::{Side, TermId};

pub(crate) fn term(bits: u64) -> TermId {
    TermId::from_bits(bits)
}

pub(crate) fn end(predicate: u64, side: Side) -> End {
    End { predicate: term(predicate), side }
}

/// Parses text such as `?a 1 _b . _b 2 $`. A number is an id, and `$` a constant that varies. A variable is read if
/// it starts with `?`, private with `_` and given with `!`. Variables are numbered as they first occur.
pub(crate) fn join(text: &str) -> JoinPattern {
    let mut names = Vec::new();
    let mut pattern = JoinPattern { triples: Vec::new(), variables: Vec::new(), graphs: Some(GraphScope::All) };
    for triple in text.split('.') {
        let words: Vec<&str> = triple.split_whitespace().collect();
        let ends = [words[0], words[2]].map(|word| {
            let usage = match &word[..1] {
                "?" => Usage::Read,
                "_" => Usage::Private,
                "!" => Usage::Given,
                "$" => return PatternTerm::Constant(TermId::NONE),
                _ => return PatternTerm::Constant(term(word.parse().unwrap())),
            };
            if !names.contains(&word) {
                names.push(word);
                pattern.variables.push(usage);
            }
            PatternTerm::Variable(names.iter().position(|name| *name == word).unwrap() as u32)
        });
        pattern.triples.push(TriplePattern { predicate: term(words[1].parse().unwrap()), ends });
    }
    pattern
}
