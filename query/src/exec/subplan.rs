//! The operators that send each batch through pipelines of their own: `UNION`, `OPTIONAL` and `EXISTS`.
//!
//! A branch takes the rows so far as its input, so these are index nested-loop joins, a batch at a time. `OPTIONAL` is
//! a left outer join and `EXISTS` a semi-join or an anti-join. Both tag each input row with its position, and see which
//! tags come out of the branch.

use tropism_storage::TermId;

use super::operator::Operator;
use super::pipeline::Pipeline;
use crate::algebra::{Var, VarSet};
use crate::error::Result;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::{Flow, Halt, into_result};
use crate::rows::row_set::RowSet;

/// An `EXISTS` forgets its outcomes once it has more than this many.
const MAX_KEYS: usize = 1 << 13;

pub(crate) struct UnionExec<'a> {
    pub branches: Vec<Pipeline<'a>>,
}

impl Operator for UnionExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        self.branches.iter_mut().try_for_each(|branch| branch.run(batch.clone(), out))
    }
}

/// Which rows of a batch have come out of a branch.
struct MatchedRows {
    tag: Var,
    rows: Vec<bool>,
    missing: usize,
}

impl MatchedRows {
    /// Also returns the branch's input: the batch with each row's position in the column `tag`.
    fn track(batch: &Batch, tag: Var) -> (Self, Batch) {
        let mut tagged = batch.clone();
        tagged.set(tag, (0..batch.len()).map(TermId::local).collect());
        (Self { tag, rows: vec![false; batch.len()], missing: batch.len() }, tagged)
    }

    fn mark(&mut self, output: &Batch) {
        for row in output.column(self.tag).iter().filter_map(|tag| tag.as_local()) {
            self.missing -= usize::from(!self.rows[row]);
            self.rows[row] = true;
        }
    }
}

fn unmatched(matched: &[bool]) -> Vec<u32> {
    (0..).zip(matched).filter(|(_, matched)| !**matched).map(|(row, _)| row).collect()
}

pub(crate) struct OptionalExec<'a> {
    pub branch: Pipeline<'a>,
    pub tag: Var,
    pub live: &'a VarSet,
}

impl Operator for OptionalExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let (mut matched, tagged) = MatchedRows::track(&batch, self.tag);
        self.branch.run(tagged, &mut |output| {
            matched.mark(&output);
            out(output)
        })?;
        // The rows with no match go on as they came.
        out(batch.select(&unmatched(&matched.rows), self.live))
    }
}

/// Tests each distinct combination of the correlated variables once, which makes it a semi-join on those.
pub(crate) struct ExistsExec<'a> {
    branch: Pipeline<'a>,
    tag: Var,
    /// Where the outcome goes. Without it this is `NOT EXISTS`, which keeps the rows with no match.
    flag: Option<Var>,
    /// `None` if each row is tested for itself.
    correlated: Option<&'a [Var]>,
    /// Recent combinations, and the outcome of each by its number.
    keys: RowSet,
    outcomes: Vec<bool>,
    /// The rows that `keys` have stood for.
    rows: usize,
    live: &'a VarSet,
}

impl<'a> ExistsExec<'a> {
    pub(crate) fn new(
        branch: Pipeline<'a>,
        tag: Var,
        flag: Option<Var>,
        correlated: Option<&'a [Var]>,
        live: &'a VarSet,
    ) -> Self {
        let keys = RowSet::new(correlated.map_or(0, <[_]>::len));
        Self { branch, tag, flag, correlated, keys, outcomes: Vec::new(), rows: 0, live }
    }

    fn test_keys(&mut self, batch: &Batch, vars: &[Var]) -> Result<Vec<bool>> {
        let numbers = self.keys.number_rows(batch, vars);
        if self.outcomes.len() < self.keys.len() {
            let outcomes = self.test(&self.keys.batch(self.outcomes.len()..self.keys.len(), vars))?;
            self.outcomes.extend(outcomes);
        }
        let matched = numbers.into_iter().map(|number| self.outcomes[number as usize]).collect();
        self.rows += batch.len();
        if self.keys.len() > MAX_KEYS {
            // Keys that seldom repeat are not worth remembering.
            if self.rows < 2 * self.keys.len() {
                self.correlated = None;
            }
            self.keys = RowSet::new(vars.len());
            self.outcomes.clear();
            self.rows = 0;
        }
        Ok(matched)
    }

    fn test(&mut self, batch: &Batch) -> Result<Vec<bool>> {
        let (mut matched, mut tagged) = MatchedRows::track(batch, self.tag);
        // Only whether a row matches is asked, and its weight could overflow in the branch for nothing.
        tagged.set_weights(Vec::new());
        into_result(self.branch.run(tagged, &mut |output| {
            matched.mark(&output);
            // Once every row has a match, further matches tell nothing.
            if matched.missing == 0 { Err(Halt::Enough) } else { Ok(()) }
        }))?;
        Ok(matched.rows)
    }
}

impl Operator for ExistsExec<'_> {
    fn push(&mut self, mut batch: Batch, out: Sink<'_>) -> Flow {
        let matched = match self.correlated {
            Some(vars) => self.test_keys(&batch, vars)?,
            None => self.test(&batch)?,
        };
        match self.flag {
            Some(flag) => batch.set(flag, matched.into_iter().map(TermId::boolean).collect()),
            None => batch = batch.select(&unmatched(&matched), self.live),
        }
        out(batch)
    }
}
