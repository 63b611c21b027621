//! Points in one sorted run, tiled as the sort-tile-recursive method packs the leaves of an R-tree.
//!
//! The first axis is cut into stripes with equally many points, and each stripe is sorted by the second axis. A box is
//! then one range of keys in each stripe that it meets. The cuts follow the data, so dense regions get narrow stripes.

use std::sync::Arc;

use tropism_query::{ValueKey, ValueRange};
use tropism_storage::{KeyRange, Result, Row, Run, TermId};

use crate::indexing::KeyCodec;

/// A coordinate is a packed key without these low bits, which leaves a number eight digits.
const DROPPED_BITS: u32 = 20;
const COORDINATE_BITS: u32 = u64::BITS - DROPPED_BITS;
const MAX_STRIPES: f64 = 4096.0;
/// More ranges than this on one axis are read as one, from the first to the last.
const MAX_RANGES: usize = 8;

pub(super) fn coordinate(term: &str) -> TermId {
    TermId::from_bits(KeyCodec::default().pack(&ValueKey::of_term(term)) >> DROPPED_BITS)
}

fn coordinates(ranges: &[ValueRange]) -> Vec<KeyRange> {
    let ranges = KeyCodec::default().pack_ranges(ranges, DROPPED_BITS);
    match &ranges[..] {
        [first, .., last] if ranges.len() > MAX_RANGES => vec![*first.start()..=*last.end()],
        _ => ranges,
    }
}

/// The first coordinate of each stripe but the first, in order. Any cuts are right for any points. It is saved.
#[derive(Clone, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(super) struct Stripes(Arc<[TermId]>);

impl Stripes {
    /// A stripe costs a search, and a wide one has many points beside the box. This balances the two.
    pub(super) fn count_for(points: u64) -> usize {
        ((points as f64).sqrt() / 2.0).clamp(1.0, MAX_STRIPES) as usize
    }

    /// So many stripes, cut at the quantiles of a `sample` of first coordinates.
    pub(super) fn fitted_to(mut sample: Vec<TermId>, count: usize) -> Self {
        sample.sort_unstable();
        let mut cuts =
            Vec::from_iter((1..count).filter_map(|stripe| sample.get(stripe * sample.len() / count)).copied());
        cuts.dedup();
        Self(cuts.into())
    }

    fn stripe_of(&self, x: TermId) -> u64 {
        self.0.partition_point(|cut| *cut <= x) as u64
    }

    fn key(stripe: u64, y: TermId) -> TermId {
        TermId::from_bits(stripe << COORDINATE_BITS | y.bits())
    }

    /// A point's row. Its third column is the subject.
    pub(super) fn row(&self, subject: TermId, [x, y]: [TermId; 2]) -> Row {
        Row { key: Self::key(self.stripe_of(x), y), value: x, graph: subject }
    }

    pub(super) fn search(&self, ranges: [&[ValueRange]; 2]) -> BoxSearch {
        let [xs, ys] = ranges.map(coordinates);
        let mut stripes = Vec::from_iter(xs.iter().flat_map(|x| self.stripe_of(*x.start())..=self.stripe_of(*x.end())));
        stripes.dedup();
        let in_stripe = |stripe| ys.iter().map(move |y| Self::key(stripe, *y.start())..=Self::key(stripe, *y.end()));
        BoxSearch { keys: stripes.into_iter().flat_map(in_stripe).collect(), xs }
    }
}

/// Where the points of some boxes are.
pub(super) struct BoxSearch {
    keys: Vec<KeyRange>,
    /// The outermost stripes reach beyond the boxes, so each point's first coordinate is tested.
    xs: Vec<KeyRange>,
}

impl BoxSearch {
    pub(super) fn rows(&self, run: &Run) -> Result<u64> {
        self.keys.iter().map(|keys| run.count_between(keys)).sum()
    }

    pub(super) fn subjects(&self, run: &Run) -> Result<Vec<TermId>> {
        let mut subjects = Vec::new();
        for keys in &self.keys {
            run.scan_between(keys, |block, rows| {
                let inside = rows.filter(|row| self.xs.iter().any(|xs| xs.contains(&block.values()[*row])));
                subjects.extend(inside.map(|row| block.graphs().at(row)));
            })?;
        }
        Ok(subjects)
    }
}
