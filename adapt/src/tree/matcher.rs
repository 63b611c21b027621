//! Matches a branch from one term at a time, by index nested loops.

use std::sync::Arc;

use foldhash::HashMap;
use tropism_query::GraphScope;
use tropism_storage::{IdSet, RunCursor, TermId};

use super::branch::Branch;
use crate::kind::{BuildError, Effort, Inputs};

/// What was found beyond a term with this many neighbours is remembered, for so many terms at a time.
const REMEMBERED_FROM: usize = 4;
const MAX_REMEMBERED: usize = 1 << 20;

/// The data that a branch is matched in.
#[derive(Clone, Copy)]
pub(crate) struct MatchScope<'a> {
    pub inputs: &'a Inputs,
    pub graphs: GraphScope,
    /// Whether there are enough terms to match from to repay loading the attribute indexes.
    pub in_bulk: bool,
}

/// The attribute index of a branch's first pattern.
struct FirstPatternIndex {
    /// The terms that the pattern has.
    terms: Arc<IdSet>,
    /// Whether each of them matches the whole branch, and counts once.
    is_decisive: bool,
}

pub(crate) struct BranchMatcher {
    /// `None` if nothing can match.
    cursor: Option<RunCursor>,
    /// `None` if all the table's rows are in one graph, and that one is read.
    graphs: Option<GraphScope>,
    constant: Option<TermId>,
    beyond: Vec<BranchMatcher>,
    /// Otherwise it stops at the first match.
    counting: bool,
    index: Option<FirstPatternIndex>,
    /// The counts of terms with many neighbours, which many others tend to lead to.
    known: HashMap<TermId, u64>,
    neighbours: Vec<TermId>,
}

impl BranchMatcher {
    pub(crate) fn new(branch: &Branch, scope: MatchScope<'_>, counting: bool) -> Result<Self, BuildError> {
        let side = branch.end.side;
        let table = scope.inputs.table(branch.end.predicate);
        let sole_graph = table.and_then(|table| table.by(side).sole_graph());
        // A table whose rows are all in a graph that is not read has no match.
        let table = table.filter(|_| sole_graph.is_none_or(|graph| scope.graphs.contains(graph)));
        let mut index = None;
        if let Some(table) = table.filter(|table| scope.in_bulk && table.is_fully_indexed(side)) {
            let terms =
                branch.constant.map_or_else(|| table.terms(side), |term| table.by(side.other()).values_of(term))?;
            let counts_once = !counting || branch.constant.is_some() || table.is_unique(side);
            // The index is over all graphs.
            let is_in_scope = sole_graph.is_some() || scope.graphs == GraphScope::All;
            index =
                Some(FirstPatternIndex { terms, is_decisive: counts_once && is_in_scope && branch.beyond.is_empty() });
        }
        Ok(Self {
            cursor: table.map(|table| table.by(side).cursor()),
            graphs: sole_graph.is_none().then_some(scope.graphs),
            constant: branch.constant,
            beyond: branch.beyond.iter().map(|next| Self::new(next, scope, counting)).collect::<Result<_, _>>()?,
            counting,
            index,
            known: HashMap::default(),
            neighbours: Vec::new(),
        })
    }

    /// A quick test that every term with a match passes.
    #[inline]
    pub(crate) fn may_match(&self, term: TermId) -> bool {
        self.index.as_ref().is_none_or(|index| index.terms.contains(term))
    }

    /// In how many ways `term` matches, up to the largest `u64`. Unless it is counting, that is 0 or 1.
    pub(crate) fn count(&mut self, term: TermId, effort: &mut Effort) -> Result<u64, BuildError> {
        if !self.may_match(term) {
            return Ok(0);
        } else if self.index.as_ref().is_some_and(|index| index.is_decisive) {
            return Ok(1);
        }
        effort.spend(1)?;
        let Some(cursor) = &mut self.cursor else { return Ok(0) };
        let most = if self.counting { u64::MAX } else { 1 };
        // Three cases need no look at the neighbours one by one.
        if let Some(constant) = self.constant {
            return Ok(cursor
                .contains(term, constant, |graph| self.graphs.is_none_or(|graphs| graphs.contains(graph)))?
                .into());
        } else if self.beyond.is_empty() && self.graphs.is_none() {
            return Ok(cursor.count(term)?.min(most));
        } else if let Some(count) = self.known.get(&term) {
            return Ok(*count);
        }
        // The buffer is borrowed from `self` for the loop, and handed back.
        let mut neighbours = std::mem::take(&mut self.neighbours);
        let mut count = 0_u64;
        self.list_neighbours(term, &mut neighbours, effort)?;
        for &far in &neighbours {
            count = count.saturating_add(self.count_beyond(far, effort)?);
            if count == most {
                break;
            }
        }
        if neighbours.len() >= REMEMBERED_FROM {
            if self.known.len() == MAX_REMEMBERED {
                self.known.clear();
            }
            self.known.insert(term, count);
        }
        self.neighbours = neighbours;
        Ok(count)
    }

    /// Lists the terms at the first pattern's other end through which `term` matches, in order.
    pub(crate) fn values(
        &mut self,
        term: TermId,
        values: &mut Vec<TermId>,
        effort: &mut Effort,
    ) -> Result<(), BuildError> {
        self.list_neighbours(term, values, effort)?;
        // Compacts the list in place, without a branch.
        let mut kept = 0;
        for index in 0..values.len() {
            values[kept] = values[index];
            kept += usize::from(self.count_beyond(values[index], effort)? > 0);
        }
        values.truncate(kept);
        Ok(())
    }

    #[inline]
    fn count_beyond(&mut self, far: TermId, effort: &mut Effort) -> Result<u64, BuildError> {
        // The bitmaps of all further branches are tested before any of them is followed.
        let mut product = u64::from(self.beyond.iter().all(|next| next.may_match(far)));
        for next in &mut self.beyond {
            if product > 0 {
                product = product.saturating_mul(next.count(far, effort)?);
            }
        }
        Ok(product)
    }

    fn list_neighbours(
        &mut self,
        term: TermId,
        neighbours: &mut Vec<TermId>,
        effort: &mut Effort,
    ) -> Result<(), BuildError> {
        neighbours.clear();
        let Some(cursor) = &mut self.cursor else { return Ok(()) };
        for index in cursor.blocks_of(term) {
            let block = cursor.block(index)?;
            let rows = block.rows_of(term);
            effort.spend(1 + rows.len() / 2)?;
            match self.graphs {
                None => neighbours.extend_from_slice(&block.values()[rows]),
                Some(graphs) => {
                    let in_scope = rows.filter(|row| graphs.contains(block.graphs().at(*row)));
                    neighbours.extend(in_scope.map(|row| block.values()[row]));
                }
            }
        }
        // A triple that is in several of the graphs is one match.
        if self.graphs.is_some() {
            neighbours.dedup();
        }
        Ok(())
    }
}
