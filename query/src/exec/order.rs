//! `ORDER BY`. Each distinct term is decoded once and ranked, and the rows are sorted by rank.
//!
//! Under a `LIMIT`, only the best rows so far are kept, and a row whose first key is worse than all of theirs is
//! dropped as it arrives.

use parking_lot::Mutex;
use rayon::prelude::*;
use tropism_storage::TermId;

use super::sort::{self, PIECE};
use super::{BATCH_ROWS, Batch, Flow, Operator, RowSet, Sink};
use crate::Result;
use crate::algebra::{Var, VarSet};
use crate::context::{Context, Reservation};
use crate::expr::SortKey;
use crate::plan::Order;
use crate::terms::Reader;

pub(super) struct Sort<'a> {
    context: &'a Context<'a>,
    order: &'a Order<'a>,
    live: &'a VarSet,
    /// The live variables and the keys.
    held: VarSet,
    rows: Batch,
    /// The first key of the last wanted row so far.
    cutoff: Option<SortKey<'static>>,
    reader: Reader<'a>,
    memory: Reservation<'a>,
}

impl<'a> Sort<'a> {
    pub(super) fn new(context: &'a Context<'a>, order: &'a Order<'a>, live: &'a VarSet) -> Self {
        let held = live.iter().chain(order.keys.iter().map(|(var, _)| *var)).collect();
        let (reader, memory) = (context.reader(), context.reservation());
        Self { context, order, live, held, rows: Batch::default(), cutoff: None, reader, memory }
    }

    /// For each row, how many smaller values the variable has.
    fn ranks(rows: &Batch, var: Var, context: &Context<'_>) -> Result<Vec<u32>> {
        let (mut distinct, mut ranks) = (RowSet::new(1), Vec::with_capacity(rows.len()));
        let memory = Mutex::new(context.reservation());
        for start in (0..rows.len()).step_by(PIECE) {
            ranks.extend(
                (start..rows.len().min(start + PIECE)).map(|row| distinct.insert(&[rows.get(var, row)]).0 as u32),
            );
            context.check()?;
            memory.lock().resize(distinct.bytes())?;
        }
        let keys = sort::by_pieces(distinct.terms(), context, |terms| {
            let mut reader = context.reader();
            reader.fetch_terms(terms.iter().copied())?;
            let keys = terms
                .iter()
                .map(|term| Ok(SortKey::of_id(*term, &mut reader)?.into_owned()))
                .collect::<Result<Vec<_>>>()?;
            memory.lock().grow(keys.iter().map(SortKey::bytes).sum()).map(|()| keys)
        })?;
        let by_number = sort::ranks(keys, context)?;
        ranks.iter_mut().for_each(|number| *number = by_number[*number as usize]);
        Ok(ranks)
    }

    /// The positions of the wanted rows, in order.
    fn sorted(&self) -> Result<Vec<u32>> {
        let (rows, context, keys) = (&self.rows, self.context, self.order.keys);
        let rank = |(var, _): &(Var, bool)| Self::ranks(rows, *var, context);
        let ranks: Result<Vec<_>> =
            if rows.len() > PIECE { keys.par_iter().map(rank).collect() } else { keys.iter().map(rank).collect() };
        let mut positions = rows.positions();
        // Stable passes from the last key to the first.
        for ((_, descending), ranks) in keys.iter().zip(ranks?).rev() {
            positions = sort::by_rank(&positions, &ranks, *descending, context)?;
        }
        if let Some(wanted) = self.order.top.rows {
            if let Some(vars) = self.order.top.distinct {
                let (mut seen, mut terms) = (RowSet::new(vars.len()), Vec::<TermId>::new());
                positions.retain(|row| {
                    self.rows.read_row(vars, *row as usize, &mut terms);
                    seen.insert(&terms).1
                });
            }
            positions.truncate(usize::try_from(wanted).unwrap_or(usize::MAX));
        }
        Ok(positions)
    }
}

impl Operator for Sort<'_> {
    fn push(&mut self, mut batch: Batch, _: Sink<'_>) -> Flow {
        let (first, descending) = self.order.keys[0];
        self.reader.fetch(&batch, self.order.keys.iter().map(|(var, _)| *var))?;
        if let Some(cutoff) = &self.cutoff {
            let (mut kept, mut previous) = (Vec::new(), None);
            for row in 0..batch.len() {
                let term = batch.get(first, row);
                if previous.is_none_or(|(known, _)| known != term) {
                    let key = SortKey::of_id(term, &mut self.reader)?;
                    previous = Some((term, if descending { key >= *cutoff } else { key <= *cutoff }));
                }
                kept.extend((previous == Some((term, true))).then_some(row as u32));
            }
            batch = batch.select(&kept, &self.held);
        }
        self.rows.append(&batch, &self.held);
        // Sorting adds two positions per row, and a rank for each key.
        self.memory.resize(self.rows.bytes() + 4 * (2 + self.order.keys.len()) * self.rows.len())?;
        if let Some(wanted) =
            self.order.top.rows.filter(|wanted| self.rows.len() as u64 > wanted.saturating_mul(2).max(512))
        {
            let best = self.sorted()?;
            self.rows = self.rows.gather(&best, &self.held);
            if let Some(last) = best.len().checked_sub(1).filter(|_| best.len() as u64 == wanted) {
                self.cutoff = Some(SortKey::of_id(self.rows.get(first, last), &mut self.reader)?.into_owned());
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: Sink<'_>) -> Flow {
        self.sorted()?.chunks(BATCH_ROWS).try_for_each(|positions| out(self.rows.gather(positions, self.live)))
    }
}
