//! A stable k-way merge of sorted runs, by a tree of losers.

use std::cmp::Ordering;
use std::rc::Rc;

use crate::algebra::{Var, VarSet};
use crate::error::Result;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::flow::Flow;

/// The most runs that are merged at once. Each has a page in memory.
pub(crate) const FAN_IN: usize = 128;

/// Some consecutive rows of a sorted run. It has at least one.
pub(crate) trait SortedPage {
    fn rows(&self) -> &Batch;

    /// Rows are ordered by this number first, which must be below `u64::MAX`.
    fn prefix(&self, _row: usize) -> u64 {
        0
    }

    /// The order of two rows with equal prefixes.
    fn compare(&self, _row: usize, _other: &Self, _other_row: usize) -> Ordering {
        Ordering::Equal
    }
}

/// The next rows of a merge.
pub(crate) struct MergedRows<P> {
    pages: Vec<Rc<P>>,
    picks: Vec<PickedRow>,
}

#[derive(Clone, Copy)]
struct PickedRow {
    /// Among [`MergedRows::pages`].
    page: u32,
    row: u32,
}

impl<P: SortedPage> MergedRows<P> {
    pub(crate) fn len(&self) -> usize {
        self.picks.len()
    }

    /// The page that a row came from, and its place there.
    pub(crate) fn source(&self, row: usize) -> (&P, usize) {
        let pick = self.picks[row];
        (&self.pages[pick.page as usize], pick.row as usize)
    }

    pub(crate) fn gather(&self, vars: &VarSet) -> Batch {
        let mut batch = Batch::with_len(self.len());
        for var in vars.iter() {
            let columns = Vec::from_iter(self.pages.iter().map(|page| page.rows().column(var)));
            if columns.iter().any(|column| !column.is_empty()) {
                let term = |pick: &PickedRow| columns[pick.page as usize].get(pick.row as usize).copied();
                batch.set(var, self.picks.iter().map(|pick| term(pick).unwrap_or_default()).collect());
            }
        }
        if self.pages.iter().any(|page| page.rows().is_weighted()) {
            let sources = (0..self.len()).map(|row| self.source(row));
            batch.set_weights(sources.map(|(page, row)| page.rows().weight(row)).collect());
        }
        batch
    }
}

/// A run, by the prefix of its next row. One that has ended has the greatest.
#[derive(Clone, Copy)]
struct Contender {
    prefix: u64,
    run: usize,
}

const ENDED: u64 = u64::MAX;

struct Merger<P, R> {
    runs: Vec<R>,
    /// Each run's next row.
    heads: Vec<PickedRow>,
    merged: MergedRows<P>,
    /// The loser of the match at each inner node. The children of node `n` are `2n` and `2n + 1`, and run `r` is the
    /// leaf `runs.len() + r`.
    losers: Vec<Contender>,
}

impl<P: SortedPage, R: Iterator<Item = Result<P>>> Merger<P, R> {
    fn next_page(&mut self, run: usize) -> Result<Contender> {
        let Some(page) = self.runs[run].next().transpose()? else { return Ok(Contender { prefix: ENDED, run }) };
        let prefix = page.prefix(0);
        self.heads[run] = PickedRow { page: self.merged.pages.len() as u32, row: 0 };
        self.merged.pages.push(Rc::new(page));
        Ok(Contender { prefix, run })
    }

    #[inline(always)]
    fn precedes(&self, a: Contender, b: Contender) -> bool {
        if a.prefix != b.prefix || a.prefix == ENDED { a.prefix < b.prefix } else { self.wins_tie(a, b) }
    }

    fn wins_tie(&self, a: Contender, b: Contender) -> bool {
        let own = self.heads[a.run];
        let other = self.heads[b.run];
        let pages = &self.merged.pages;
        let order = pages[own.page as usize].compare(own.row as usize, &pages[other.page as usize], other.row as usize);
        // Of equal rows, that of the earlier run comes first.
        order.then(a.run.cmp(&b.run)).is_lt()
    }

    /// Plays the first matches below a node, and returns their winner.
    fn start(&mut self, node: usize) -> Result<Contender> {
        if let Some(run) = node.checked_sub(self.runs.len()) {
            return self.next_page(run);
        }
        let left = self.start(2 * node)?;
        let right = self.start(2 * node + 1)?;
        let [winner, loser] = if self.precedes(left, right) { [left, right] } else { [right, left] };
        self.losers[node] = loser;
        Ok(winner)
    }

    /// Takes the winning run's row, and returns the next winner.
    #[inline]
    fn advance(&mut self, run: usize) -> Result<Contender> {
        let head = &mut self.heads[run];
        self.merged.picks.push(*head);
        head.row += 1;
        let page = &self.merged.pages[head.page as usize];
        let mut winner = match head.row as usize {
            row if row < page.rows().len() => Contender { prefix: page.prefix(row), run },
            _ => self.next_page(run)?,
        };
        let mut node = (self.runs.len() + run) / 2;
        while node > 0 {
            let rival = self.losers[node];
            // Which of two rows comes first cannot be predicted.
            let is_beaten = self.precedes(rival, winner);
            self.losers[node] = std::hint::select_unpredictable(is_beaten, winner, rival);
            winner = std::hint::select_unpredictable(is_beaten, rival, winner);
            node /= 2;
        }
        Ok(winner)
    }

    /// Forgets the rows that have been passed on, and the pages that have no others.
    fn clear(&mut self) {
        self.merged.picks.clear();
        let pages = std::mem::take(&mut self.merged.pages);
        for head in &mut self.heads {
            match pages.get(head.page as usize).filter(|page| (head.row as usize) < page.rows().len()) {
                Some(page) => {
                    head.page = self.merged.pages.len() as u32;
                    self.merged.pages.push(Rc::clone(page));
                }
                None => *head = NO_ROW,
            }
        }
    }
}

const NO_ROW: PickedRow = PickedRow { page: u32::MAX, row: 0 };

/// Passes on the rows of all `runs` in order, a batch at a time.
pub(crate) fn merge<P: SortedPage>(
    runs: Vec<impl Iterator<Item = Result<P>>>,
    mut out: impl FnMut(&MergedRows<P>) -> Flow,
) -> Flow {
    let count = runs.len();
    if count == 0 {
        return Ok(());
    }
    let merged = MergedRows { pages: Vec::new(), picks: Vec::new() };
    let losers = vec![Contender { prefix: ENDED, run: 0 }; count];
    let mut merger = Merger { runs, heads: vec![NO_ROW; count], merged, losers };
    let mut winner = merger.start(1)?;
    while winner.prefix != ENDED {
        winner = merger.advance(winner.run)?;
        // Pages of long terms have few rows, and many of them must not pile up.
        if merger.merged.len() == BATCH_ROWS || merger.merged.pages.len() > count + FAN_IN / 4 || winner.prefix == ENDED
        {
            out(&merger.merged)?;
            merger.clear();
        }
    }
    Ok(())
}

/// Has `merge_some` make one run of several neighbours, until few enough are left to be merged at once.
pub(crate) fn within_fan_in<R>(mut runs: Vec<R>, mut merge_some: impl FnMut(Vec<R>) -> Result<R>) -> Result<Vec<R>> {
    let mut next = 0;
    while runs.len() > FAN_IN {
        // No more runs are merged than is needed, and none again before all have had their turn.
        let count = FAN_IN.min(runs.len() - FAN_IN + 1);
        if next + count > runs.len() {
            next = 0;
        }
        let merged = merge_some(runs.drain(next..next + count).collect())?;
        runs.insert(next, merged);
        next += 1;
    }
    Ok(runs)
}

/// Rows in the order of the plain numbers in one of their columns.
struct NumberedPage {
    rows: Batch,
    by: Var,
}

impl SortedPage for NumberedPage {
    #[inline]
    fn rows(&self) -> &Batch {
        &self.rows
    }

    #[inline]
    fn prefix(&self, row: usize) -> u64 {
        self.rows.get(self.by, row).bits()
    }
}

/// Merges runs that are in the order of the numbers in the column `by`, and passes on their columns for `vars`.
pub(crate) fn merge_by_column(
    runs: impl IntoIterator<Item = impl Iterator<Item = Result<Batch>>>,
    by: Var,
    vars: &VarSet,
    out: Sink<'_>,
) -> Flow {
    let runs = runs.into_iter().map(|run| run.map(|rows| Ok(NumberedPage { rows: rows?, by })));
    merge(runs.collect(), |merged| out(merged.gather(vars)))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;

    use super::*;
    use crate::testing::{any_rows, batch_of, collected, expanded, first_vars, for_all};

    #[test]
    fn a_merge_is_a_stable_sort_of_its_runs_end_to_end() {
        for_all((vec(any_rows(2, 9, 40), 0..9), 1..4_usize), |(mut runs, page_rows)| {
            runs.iter_mut().for_each(|run| run.sort_by_key(|row| row.terms[0]));
            let pages = runs.iter().map(|run| run.chunks(page_rows).map(|rows| Ok(batch_of(rows))));
            let merged = collected(2, |out| merge_by_column(pages, Var(0), &first_vars(2), out));
            let mut all = runs.concat();
            all.sort_by_key(|row| row.terms[0]);
            assert_eq!(merged, expanded(&all));
        });
    }

    #[test]
    fn too_many_runs_are_merged_with_their_neighbours_first() {
        for count in [FAN_IN, FAN_IN + 1, 3 * FAN_IN, FAN_IN * FAN_IN + 5] {
            let concatenate = |some: Vec<Vec<usize>>| {
                assert!((2..=FAN_IN).contains(&some.len()));
                Ok(some.concat())
            };
            let runs = within_fan_in((0..count).map(|run| vec![run]).collect(), concatenate).unwrap();
            assert_eq!(runs.len(), FAN_IN);
            assert!(runs.concat().into_iter().eq(0..count));
        }
    }
}
