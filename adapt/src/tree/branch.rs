//! A tree of triple patterns, and the terms whose matches of it a write can change.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_query::{End, JoinPattern, PatternTerm, TriplePattern, Usage};
use tropism_storage::{Side, TermId};

use crate::kind::{BuildError, Delta, Effort};

/// A tree of triple patterns that hangs on a term by one of them.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
#[rkyv(serialize_bounds(__S: rkyv::ser::Writer + rkyv::ser::Allocator, __S::Error: rkyv::rancor::Source))]
#[rkyv(deserialize_bounds(__D::Error: rkyv::rancor::Source))]
#[rkyv(bytecheck(bounds(__C: rkyv::validation::ArchiveContext, __C::Error: rkyv::rancor::Source)))]
pub(crate) struct Branch {
    /// Where the term is in that first pattern.
    pub end: End,
    /// The term at the pattern's other end, if that is not a variable.
    pub constant: Option<TermId>,
    /// The branches that hang on the variable at the other end, sorted.
    #[rkyv(omit_bounds)]
    pub beyond: Vec<Branch>,
}

impl Branch {
    /// One pattern, with a variable at its other end.
    pub(crate) fn leaf(end: End) -> Self {
        Self { end, constant: None, beyond: Vec::new() }
    }

    /// Whether it is just a [`Self::leaf`].
    pub(crate) fn is_leaf(&self) -> bool {
        self.constant.is_none() && self.beyond.is_empty()
    }

    /// The predicate of each pattern, the first one's first.
    pub(crate) fn predicates(&self) -> Vec<TermId> {
        std::iter::once(self.end.predicate).chain(self.beyond.iter().flat_map(Self::predicates)).collect()
    }

    /// Adds its triple patterns to `pattern`, hung on the variable `near`. The variable at the first one's other end
    /// gets `usage`, and those beyond are private.
    pub(crate) fn add_to(&self, pattern: &mut JoinPattern, near: u32, usage: Usage) {
        let far = pattern.variables.len() as u32;
        let far_term = match self.constant {
            Some(term) => PatternTerm::Constant(term),
            None => {
                pattern.variables.push(usage);
                PatternTerm::Variable(far)
            }
        };
        let ends = match self.end.side {
            Side::Subject => [PatternTerm::Variable(near), far_term],
            Side::Object => [far_term, PatternTerm::Variable(near)],
        };
        pattern.triples.push(TriplePattern { predicate: self.end.predicate, ends });
        for next in &self.beyond {
            next.add_to(pattern, far, Usage::Private);
        }
    }
}

/// The terms whose matches of any of `branches` can have changed, sorted.
///
/// A match that came or went has a changed quad. The quads that lead to the nearest such one have not changed, so
/// following the new version's quads back finds them.
pub(crate) fn affected_terms<'a>(
    branches: impl IntoIterator<Item = &'a Branch>,
    delta: &Delta<'_>,
    effort: &mut Effort,
) -> Result<Vec<TermId>, BuildError> {
    let mut terms = Vec::new();
    for Branch { end, constant, beyond } in branches {
        // The branch's own first pattern has changed at these terms.
        let own = delta.at(*end).filter(|change| constant.is_none_or(|term| term == change.row.value));
        terms.extend(own.map(|change| change.row.key));
        // These lead to a term at which something further out has changed.
        for far in affected_terms(beyond, delta, effort)? {
            delta.new.rows(end.opposite(), far, effort, |row| terms.push(row.value))?;
        }
    }
    terms.sort_unstable();
    terms.dedup();
    Ok(terms)
}
