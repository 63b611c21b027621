//! Systematic samples of a run, for estimates.

use tropism_storage::{Result, Row, Run};

/// A sample has this many rows, taken from at most `SAMPLED_BLOCKS` blocks.
const SAMPLED_ROWS: usize = 512;
const SAMPLED_BLOCKS: usize = 16;

/// The middle of the `number`-th of `parts` equal parts of `length`.
fn middle_of_part(number: usize, parts: usize, length: usize) -> usize {
    (2 * number + 1) * length / (2 * parts)
}

/// Rows from all over a run, evenly spaced, or all of them if there are few.
pub(crate) fn sample_rows(run: &Run) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    let blocks = run.blocks().min(SAMPLED_BLOCKS);
    for number in 0..blocks {
        let block = run.block(middle_of_part(number, blocks, run.blocks()))?;
        let all = block.values().len();
        let wanted = all.min(SAMPLED_ROWS / blocks);
        rows.extend((0..wanted).map(|index| block.row_at(middle_of_part(index, wanted, all))));
    }
    Ok(rows)
}
