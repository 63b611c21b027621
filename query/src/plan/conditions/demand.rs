//! What is demanded of one variable's term.

use tropism_storage::{TermId, TermKind};

use crate::algebra::Var;
use crate::derived::TextCondition;
use crate::value::value_key::ValueRange;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::plan) enum TermDemand {
    Text(TextCondition),
    /// A [`ValueRange::union`].
    Ranges(Vec<ValueRange>),
    /// To be one of some strings and IRIs.
    Terms {
        ids: Vec<TermId>,
        /// What follows for its text, which can be united with other demands of that.
        text: TextCondition,
    },
    /// To be of one of these kinds. None is a kind of literal.
    Kinds(Vec<TermKind>),
}

#[derive(Clone, Debug, PartialEq)]
pub(in crate::plan) struct TermTest {
    pub var: Var,
    pub demand: TermDemand,
}

impl TermTest {
    /// The one test that a term passes if it passes both. There is one for two texts or two ranges.
    pub(super) fn and(&self, other: &Self) -> Option<Self> {
        let demand = match (&self.demand, &other.demand) {
            _ if self.var != other.var => return None,
            (TermDemand::Text(a), TermDemand::Text(b)) => {
                TermDemand::Text(TextCondition::all(vec![a.clone(), b.clone()]))
            }
            (TermDemand::Ranges(a), TermDemand::Ranges(b)) => TermDemand::Ranges(ValueRange::intersection(a, b)),
            _ => return None,
        };
        Some(Self { var: self.var, demand })
    }

    /// Whether both make the same sort of demand of one variable.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let is_of_text = |test: &Self| matches!(test.demand, TermDemand::Text(_) | TermDemand::Terms { .. });
        let is_same_sort = std::mem::discriminant(&self.demand) == std::mem::discriminant(&other.demand);
        self.var == other.var && (is_same_sort || (is_of_text(self) && is_of_text(other)))
    }

    /// The one test that a term passes if it passes any of some that are alike.
    pub(super) fn any(tests: &[&Self]) -> Option<Self> {
        let mut texts = Vec::new();
        let mut ranges = Vec::new();
        let mut terms = Vec::new();
        let mut kinds = Vec::new();
        for test in tests {
            match &test.demand {
                TermDemand::Text(condition) => texts.push(condition.clone()),
                TermDemand::Ranges(own) => ranges.extend_from_slice(own),
                TermDemand::Terms { ids, text } => {
                    terms.extend_from_slice(ids);
                    texts.push(text.clone());
                }
                TermDemand::Kinds(own) => kinds.extend_from_slice(own),
            }
        }
        let first = tests.first()?;
        let demand = match first.demand {
            TermDemand::Terms { .. } if tests.iter().all(|test| matches!(test.demand, TermDemand::Terms { .. })) => {
                TermDemand::Terms { ids: terms, text: TextCondition::any(texts) }
            }
            TermDemand::Text(_) | TermDemand::Terms { .. } => TermDemand::Text(TextCondition::any(texts)),
            TermDemand::Ranges(_) => TermDemand::Ranges(ValueRange::union(ranges)),

            TermDemand::Kinds(_) => TermDemand::Kinds(kinds),
        };
        Some(Self { var: first.var, demand })
    }
}
