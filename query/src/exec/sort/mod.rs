//! `ORDER BY`, and top-k.
//!
//! Comparing terms is dear, so each distinct term is decoded once and given its rank among the others. The rows are
//! then radix sorted: one stable counting sort by rank for each key, from the last key to the first.
//! That is the job of `order` and `ranks`.
//!
//! Under a `LIMIT`, only the best rows so far are kept, and a row whose first key is past their `cutoff` is dropped as it
//! arrives. Rows that do not fit in memory are sorted a portion at a time, into `runs` on disk.

mod cutoff;
mod order;
mod ranks;
mod runs;

use super::operator::Operator;
use crate::algebra::VarSet;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::memory::{Portions, Reservation};
use crate::plan::Order;
use crate::rows::batch::{BATCH_ROWS, Batch, Sink};
use crate::rows::chunked::ChunkedRows;
use crate::rows::flow::Flow;
use crate::terms::TermDecoder;
use cutoff::Cutoff;
use order::RowSorter;
use runs::SortedRuns;

/// A top-k sort drops no rows until it holds more than this many.
const FEWEST_TO_PRUNE: u64 = 512;

pub(crate) struct SortExec<'a> {
    context: &'a Context<'a>,
    order: &'a Order<'a>,
    live: &'a VarSet,
    /// The live variables and the keys.
    held: VarSet,
    rows: ChunkedRows,
    cutoff: Option<Cutoff>,
    /// The rows before `rows`, once some have not fitted.
    spilled: Option<SpilledRows<'a>>,
    reader: TermDecoder<'a>,
    memory: Reservation<'a>,
}

struct SpilledRows<'a> {
    runs: SortedRuns<'a>,
    portions: Portions,
}

impl<'a> SortExec<'a> {
    pub(crate) fn new(context: &'a Context<'a>, order: &'a Order<'a>, live: &'a VarSet) -> Self {
        let held = live.iter().chain(order.keys.iter().map(|key| key.var)).collect();
        let reader = context.reader();
        let memory = context.memory.reservation();
        Self { context, order, live, held, rows: ChunkedRows::default(), cutoff: None, spilled: None, reader, memory }
    }

    /// The positions of the wanted rows in order, or `None` if their keys do not fit in memory.
    fn sorted(&self) -> Result<Option<Vec<u32>>> {
        let account = &self.context.memory;
        let memory = if account.can_spill() { account.bounded_working_memory() } else { account.working_memory() };
        let sorter = RowSorter { context: self.context, order: self.order, rows: &self.rows };
        match sorter.sort((0..self.rows.len() as u32).collect(), &memory) {
            Err(Error::OutOfMemory(_)) if account.can_spill() => Ok(None),
            sorted => Ok(Some(sorted?.positions)),
        }
    }

    /// Keeps only the `wanted` best rows, and makes the last of them the cutoff.
    fn prune(&mut self, wanted: u64) -> Result<()> {
        let Some(best) = self.sorted()? else { return self.spill() };
        let kept = std::mem::take(&mut self.rows).gather(&best, &self.held);
        // Under `DISTINCT` there may be too few yet, and then any row can still be wanted.
        if best.len() as u64 == wanted
            && let Some(last) = best.len().checked_sub(1)
        {
            let key = self.order.keys[0];
            self.cutoff = Some(Cutoff::at(kept.get(key.var, last), key, &mut self.reader)?);
        }
        self.rows.push(kept, &self.held);
        Ok(())
    }

    /// Writes the rows to disk, as one sorted run or as several.
    fn spill(&mut self) -> Result<()> {
        let Self { context, order, live, .. } = *self;
        let rows = std::mem::take(&mut self.rows);
        let SpilledRows { runs, portions } = match &mut self.spilled {
            Some(spilled) => spilled,
            none => none.insert(SpilledRows {
                runs: SortedRuns::new(context, order.keys, live)?,
                portions: Portions::starting_at(rows.len().div_ceil(2)),
            }),
        };
        let sorter = RowSorter { context, order, rows: &rows };
        portions.for_each(
            &context.memory,
            rows.len(),
            |portion, memory| sorter.sort(portion.map(|position| position as u32).collect(), memory),
            |_, sorted| runs.write(&rows, sorted),
        )?;
        self.memory.hold(0);
        Ok(())
    }
}

impl Operator for SortExec<'_> {
    fn push(&mut self, mut batch: Batch, _: Sink<'_>) -> Flow {
        if let Some(cutoff) = &self.cutoff {
            let kept = cutoff.rows_within(&batch, &mut self.reader)?;
            if kept.is_empty() {
                return Ok(());
            }
            batch = batch.select(&kept, &self.held);
        }
        self.rows.push(batch, &self.held);
        // Waiting for twice the wanted rows keeps the cost of each sort in proportion to the rows that it drops.
        if let Some(wanted) = self.order.top.rows
            && self.rows.len() as u64 > wanted.saturating_mul(2).max(FEWEST_TO_PRUNE)
        {
            self.prune(wanted)?;
        }
        let fills_run = self.spilled.as_ref().is_some_and(|spilled| self.rows.len() >= spilled.portions.rows());
        if !self.memory.fit(self.rows.bytes())? || fills_run {
            self.spill()?;
        }
        Ok(())
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        if self.spilled.is_none()
            && let Some(sorted) = self.sorted()?
        {
            self.memory.hold(self.rows.bytes() + size_of_val(&sorted[..]));
            let rows = std::mem::take(&mut self.rows);
            sorted.chunks(BATCH_ROWS).try_for_each(|positions| out(rows.gather(positions, self.live)))?;
            self.memory.hold(0);
            return Ok(());
        }
        self.spill()?;
        self.spilled.take().map_or(Ok(()), |spilled| spilled.runs.finish(out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::algebra::{OrderKey, Var};
    use crate::plan::Top;
    use crate::testing::{
        ModelRow, ModelSolution, TestStore, any_rows, deduplicated, expanded, first_vars, for_all, in_each_setting,
        output_of,
    };

    /// Sorts rows of three variables by the first two.
    fn sorted_by_operator(
        context: &Context<'_>,
        rows: &[ModelRow],
        descending: [bool; 2],
        top: Top<'_>,
    ) -> Vec<ModelSolution> {
        let keys = [0, 1].map(|index| OrderKey { var: Var(index), descending: descending[index] });
        output_of(SortExec::new(context, &Order { keys: &keys, top }, &first_vars(3)), rows, 100, 3)
    }

    fn sorted_by_model(mut rows: Vec<ModelRow>, descending: [bool; 2]) -> Vec<ModelRow> {
        for index in [1, 0] {
            rows.sort_by(|a, b| {
                let order = a.terms[index].cmp(&b.terms[index]);
                if descending[index] { order.reverse() } else { order }
            });
        }
        rows
    }

    #[test]
    fn a_sort_is_stable_and_has_unbound_as_the_least() {
        in_each_setting(|store| {
            let context = store.context();
            for_all((any_rows(3, 4, 30), [proptest::bool::ANY; 2]), |(rows, descending)| {
                let sorted = sorted_by_operator(&context, &rows, descending, Top::default());
                assert_eq!(sorted, expanded(&sorted_by_model(rows, descending)));
            });
            context.spill.summary()
        });
    }

    #[test]
    fn top_k_gives_the_start_of_the_whole_order_though_it_drops_rows_on_the_way() {
        let store = TestStore::new();
        let context = store.context();
        let vars = [Var(0), Var(1), Var(2)];
        let cases = (any_rows(3, 6, 3 * FEWEST_TO_PRUNE as usize), [proptest::bool::ANY; 2], 0..40_usize);
        for_all(cases, |(rows, descending, wanted)| {
            let top =
                |distinct| sorted_by_operator(&context, &rows, descending, Top { rows: Some(wanted as u64), distinct });
            let all = sorted_by_model(rows.clone(), descending);
            assert_eq!(top(None), expanded(&all[..wanted.min(all.len())]));
            let distinct = deduplicated(expanded(&all));
            assert_eq!(deduplicated(top(Some(&vars))), distinct[..wanted.min(distinct.len())]);
        });
    }
}
