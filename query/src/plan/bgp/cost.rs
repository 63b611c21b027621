//! The cost model of a join. Its unit is about a nanosecond.

use crate::plan::fold::MAX_KEPT;

/// Copying a row into the next batch.
pub(super) const ROW: f64 = 3.0;
/// Reading one value of a key.
pub(super) const VALUE: f64 = 1.0;
/// Testing one id against one set.
pub(super) const TEST: f64 = 1.0;
/// Intersecting bitmaps, per member of the smallest and per bitmap.
pub(super) const INTERSECT: f64 = 0.3;
/// Evaluating a filter for one row.
pub(super) const EXPRESSION: f64 = 40.0;
/// Finding a row among those that are being folded or grouped.
pub(super) const FOLD: f64 = 10.0;
/// Finding a key in a precomputed join.
pub(super) const SEEK: f64 = 12.0;
/// Finding a value in the list of one key, if that has more values than [`LONG_LIST`] and so spans blocks.
pub(super) const SEARCH: f64 = 60.0;
pub(super) const LONG_LIST: f64 = 4096.0;

/// Finding a key in a table of so many blocks. A larger one misses the processor's caches more often.
pub(super) fn lookup(blocks: f64) -> f64 {
    8.0 + 2.0 * blocks.log2().max(0.0)
}

/// What a way through some patterns costs, and the rows that it hands on after its folds.
#[derive(Clone, Copy, Default)]
pub(super) struct CostEstimate {
    pub cost: f64,
    pub rows: f64,
}

/// A fold that the `fold` pass is expected to add.
pub(super) struct ExpectedFold {
    /// The share of the rows that is left after it and all earlier folds.
    pub unfolded: f64,
    pub cost: f64,
}

/// The fold of `rows` that have only so many `distinct` values, if it pays. Earlier folds have left the share
/// `unfolded`.
pub(super) fn expected_fold(rows: f64, unfolded: f64, distinct: f64) -> Option<ExpectedFold> {
    let made = rows * unfolded;
    (distinct <= made * MAX_KEPT).then(|| ExpectedFold { unfolded: distinct / rows, cost: made * FOLD })
}
