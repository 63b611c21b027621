//! `OFFSET` and `LIMIT`.

use super::operator::Operator;
use crate::algebra::VarSet;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::{Flow, Halt};

/// Both counts go down as solutions pass.
pub(crate) struct SliceExec<'a> {
    pub offset: u64,
    pub limit: Option<u64>,
    pub live: &'a VarSet,
}

impl Operator for SliceExec<'_> {
    fn push(&mut self, batch: Batch, out: Sink<'_>) -> Flow {
        let mut kept = Vec::new();
        let mut weights = Vec::new();
        for row in 0..batch.len() {
            // The counts are of solutions, so either end of the slice can fall inside one weighted row.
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
        // This stops the steps before it.
        if self.limit == Some(0) { Err(Halt::Enough) } else { Ok(()) }
    }
}
