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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{any_rows, expanded, first_vars, for_all, output_of};

    #[test]
    fn a_slice_counts_solutions_and_not_rows() {
        let live = first_vars(1);
        for_all(
            (any_rows(1, 9, 15), 1..5_usize, 0..20_u64, proptest::option::of(0..20_u64)),
            |(rows, batch_rows, offset, limit)| {
                let expected =
                    expanded(&rows).into_iter().skip(offset as usize).take(limit.unwrap_or(u64::MAX) as usize);
                assert_eq!(
                    output_of(SliceExec { offset, limit, live: &live }, &rows, batch_rows, 1),
                    Vec::from_iter(expected)
                );
            },
        );
    }

    #[test]
    fn a_limit_that_is_met_stops_the_steps_before_it() {
        let mut slice = SliceExec { offset: 0, limit: Some(3), live: &VarSet::default() };
        assert!(slice.push(Batch::with_len(2), &mut |_| Ok(())).is_ok());
        assert!(matches!(slice.push(Batch::with_len(1), &mut |_| Ok(())), Err(Halt::Enough)));
    }
}
