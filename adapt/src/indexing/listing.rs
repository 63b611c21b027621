//! An index of one end's terms, as an operator sees it.

use tropism_query::{End, JoinPattern, TermNamer, Usage};
use tropism_storage::Side;

use crate::tree::Branch;

/// The one triple pattern of an end, whose term there is `?a` and is the only column.
pub(crate) fn end_pattern(end: End) -> JoinPattern {
    let mut pattern = JoinPattern { triples: Vec::new(), variables: vec![Usage::Read], graphs: None };
    Branch::leaf(end).add_to(&mut pattern, 0, Usage::Private);
    pattern
}

/// An end in `explain`. It is usually the objects, which go without saying.
pub(crate) fn end_label(end: End, term: TermNamer<'_>) -> String {
    let predicate = term(end.predicate);
    if end.side == Side::Subject { format!("subjects of {predicate}") } else { predicate }
}
