//! `DISTINCT`, `OFFSET` and `LIMIT`.

use super::{Batch, Flow, Halt, Operator, RowSet, Sink};
use crate::algebra::{Var, VarSet};
use crate::context::{Context, Reservation};

pub(super) struct Distinct<'a> {
    vars: &'a [Var],
    seen: RowSet,
    memory: Reservation<'a>,
    live: &'a VarSet,
}

impl<'a> Distinct<'a> {
    pub(super) fn new(context: &'a Context<'a>, vars: &'a [Var], live: &'a VarSet) -> Self {
        Self { vars, seen: RowSet::new(vars.len()), memory: context.reservation(), live }
    }
}

impl Operator for Distinct<'_> {
    fn push(&mut self, mut batch: Batch, out: Sink<'_>) -> Flow {
        let mut kept = batch.positions();
        let mut terms = Vec::new();
        kept.retain(|row| {
            batch.read_row(self.vars, *row as usize, &mut terms);
            self.seen.insert(&terms).1
        });
        self.memory.resize(self.seen.bytes())?;
        batch.set_weights(Vec::new());
        out(batch.select(&kept, self.live))
    }
}

/// Both counts go down as solutions pass.
pub(super) struct Slice<'a> {
    pub offset: u64,
    pub limit: Option<u64>,
    pub live: &'a VarSet,
}

impl Operator for Slice<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let mut kept = Vec::new();
        let mut weights = Vec::new();
        for row in 0..batch.len() {
            let skipped = batch.weight(row).min(self.offset);
            let taken = (batch.weight(row) - skipped).min(self.limit.unwrap_or(u64::MAX));
            self.offset -= skipped;
            self.limit = self.limit.map(|limit| limit - taken);
            if taken > 0 {
                kept.push(row as u32);
                weights.push(taken);
            }
        }
        let mut batch = batch.select(&kept, self.live);
        batch.set_weights(weights);
        out(batch)?;
        if self.limit == Some(0) { Err(Halt::Enough) } else { Ok(()) }
    }
}
