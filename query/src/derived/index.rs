//! What indexes offer the planner.

use std::sync::Arc;

use tropism_storage::{KeyRange, Result, Run, Side, TermId};

use super::table_ref::TableRef;

/// Terms among which are all that pass a filter. The filter still decides.
pub struct Candidates {
    /// Where they come from.
    pub table: TableRef,
    /// About how many there are at most.
    pub population: u64,
    /// How many rows of the index are read to list them.
    pub reads: u64,
    /// Lists them, in any order and perhaps with repeats. The planner calls it only if that pays.
    pub list: Box<dyn FnOnce() -> Result<Vec<TermId>>>,
}

/// The terms of one end of a predicate, in the order of `ORDER BY`.
#[derive(Clone)]
pub struct OrderedTerms {
    /// Where they come from.
    pub table: TableRef,
    /// Each row's value is a term. One with a lesser key sorts earlier, and those with one key are in no order.
    pub run: Arc<Run>,
    /// The keys of the ranges that were asked for, in order and apart from each other.
    pub keys: Vec<KeyRange>,
}

impl OrderedTerms {
    pub(crate) fn count(&self) -> Result<u64> {
        self.keys.iter().map(|keys| self.run.count_between(keys)).sum()
    }

    pub(crate) fn into_candidates(self) -> Result<Candidates> {
        let population = self.count()?;
        let Self { table, run, keys } = self;
        let list = move || {
            let mut terms = Vec::new();
            keys.iter().try_for_each(|keys| run.values_between(keys, &mut terms))?;
            Ok(terms)
        };
        Ok(Candidates { table, population, reads: population, list: Box::new(list) })
    }
}

/// The transitive closure of a step: the terms that it leads to from each term, if it is taken once or more.
///
/// The terms of a cycle all reach the same terms, so those of a large one share the rows of one of them, its *leader*.
#[derive(Clone)]
pub struct StoredClosure {
    /// Where it comes from.
    pub table: TableRef,
    /// By the side that is started from, rows of a term and each term that it reaches.
    pub reach: [Arc<Run>; 2],
    /// Rows of a term and its leader, for the terms that have one.
    pub leaders: Arc<Run>,
    /// Whether no term that is reached is an inline literal, so that a bitmap can hold them all.
    pub is_fully_indexed: bool,
}

impl StoredClosure {
    pub(crate) fn from(&self, side: Side) -> &Arc<Run> {
        &self.reach[side as usize]
    }

    /// The key of a term's rows in [`Self::reach`].
    pub(crate) fn key_of(&self, term: TermId) -> Result<TermId> {
        Ok(self.leaders.first_value(term)?.unwrap_or(term))
    }
}
