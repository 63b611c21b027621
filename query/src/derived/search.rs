//! What a query looks for that an index could find: pieces of text, ranges of values, and the ends of paths.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_storage::{Side, TermId};

use super::pattern::{End, GraphScope};

/// So many pieces of text leave an index hardly a term that the others would drop.
const MAX_CONJUNCTS: usize = 32;

/// A way in which a query searches the data, without its constants. One index serves all queries that have it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Search {
    /// A filter on the text of an end's terms.
    Text(End),
    /// A range of an end's terms, or the first few in their order.
    Order(End),
    /// A range on each of two predicates of one subject. The lesser id is first.
    Box([TermId; 2]),
    /// A path that repeats a step.
    Closure(RepeatedStep),
}

/// A search, and the time of the part of the query that an index for it would shorten.
#[derive(Clone, Debug)]
pub struct TimedSearch {
    /// What was searched.
    pub search: Search,
    /// Summed over threads. It is zero for a query that was only planned.
    pub seconds: f64,
}

/// What `+` or `*` repeats. It is stored with derived tables, so its fields keep their order.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct RepeatedStep {
    /// Each is a sequence of predicates, with the side that each is left from. They are sorted, and none is empty.
    pub alternatives: Vec<Vec<End>>,
    /// The graphs that are read as one.
    pub graphs: GraphScope,
}

impl RepeatedStep {
    /// The same step, taken from its other end.
    pub fn reversed(&self) -> Self {
        let reverse = |sequence: &Vec<End>| sequence.iter().rev().map(|end| end.opposite()).collect();
        let mut alternatives: Vec<Vec<End>> = self.alternatives.iter().map(reverse).collect();
        alternatives.sort_unstable();
        Self { alternatives, graphs: self.graphs }
    }

    /// The step as it is from its subjects, or reversed from its objects.
    pub fn taken_from(&self, side: Side) -> Self {
        if side == Side::Subject { self.clone() } else { self.reversed() }
    }
}

/// A piece of text to look for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needle {
    /// The characters.
    pub text: String,
    /// Whether nothing comes before them.
    pub is_at_start: bool,
    /// Whether nothing comes after them.
    pub is_at_end: bool,
}

/// What the lexical form of a term must have for a filter to pass it. Case counts for nothing here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TextCondition {
    /// This needle.
    Has(Needle),
    /// All of these. With none, any text will do.
    All(Vec<TextCondition>),
    /// At least one of these.
    Any(Vec<TextCondition>),
}

impl TextCondition {
    pub(crate) const ANY_TEXT: Self = Self::All(Vec::new());

    pub(crate) fn has(needle: Needle) -> Self {
        let is_whole_text = needle.is_at_start && needle.is_at_end;
        if needle.text.is_empty() && !is_whole_text { Self::ANY_TEXT } else { Self::Has(needle) }
    }

    /// The whole text is this one.
    pub(crate) fn is(text: &str) -> Self {
        Self::Has(Needle { text: text.to_owned(), is_at_start: true, is_at_end: true })
    }

    /// Beyond the first few, the conditions are left out, which only asks less of the text.
    pub(crate) fn all(conditions: Vec<Self>) -> Self {
        let parts = conditions.into_iter().flat_map(|condition| match condition {
            Self::All(parts) => parts,
            other => vec![other],
        });
        let mut conditions: Vec<Self> = parts.take(MAX_CONJUNCTS).collect();
        if conditions.len() == 1 { conditions.remove(0) } else { Self::All(conditions) }
    }

    pub(crate) fn any(mut conditions: Vec<Self>) -> Self {
        if conditions.contains(&Self::ANY_TEXT) {
            Self::ANY_TEXT
        } else if conditions.len() == 1 {
            conditions.remove(0)
        } else {
            Self::Any(conditions)
        }
    }
}
