//! Sets of dictionary ids.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use roaring::{MultiOps, RoaringBitmap, RoaringTreemap};

use crate::cache::block_cache::MemorySize;
use crate::term::id::TermId;

/// A set gets a flat copy if that takes at most this many bits per member.
const FLAT_BITS_PER_MEMBER: u64 = 1024;
/// One test in roaring takes about as long as spreading this many members.
const MEMBERS_PER_TEST: u64 = 8;
/// How many members stand for a set in estimates.
const SAMPLE: u64 = 128;

/// An immutable set of ids that are in the dictionary. It never holds an inline literal.
///
/// It is a roaring bitmap for storing, counting and intersecting. Testing one id in roaring takes two searches, so a
/// set that has filtered many rows also spreads itself over a flat array of bits.
#[derive(Default)]
pub struct IdSet {
    ids: RoaringTreemap,
    len: u64,
    flat: OnceLock<Option<FlatBitset>>,
    /// How many ids it has been asked about while it had no flat copy.
    tests: AtomicU64,
    sample: OnceLock<Box<[TermId]>>,
}

/// One bit for each id from `base` on.
struct FlatBitset {
    base: u64,
    words: Box<[u64]>,
}

impl FlatBitset {
    #[inline]
    fn contains(&self, id: TermId) -> bool {
        // An id below the base wraps around to a bit beyond the end.
        let bit = id.bits().wrapping_sub(self.base);
        self.words.get((bit / 64) as usize).is_some_and(|word| word >> (bit % 64) & 1 == 1)
    }
}

impl IdSet {
    pub(crate) fn new(ids: RoaringTreemap) -> Self {
        Self { len: ids.len(), ids, flat: OnceLock::new(), tests: AtomicU64::new(0), sample: OnceLock::new() }
    }

    pub(crate) fn bitmap(&self) -> &RoaringTreemap {
        &self.ids
    }

    /// The ids that are in every one of `sets`.
    pub fn intersection<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut sets: Vec<&Self> = sets.into_iter().collect();
        // Starting with the smallest keeps every intermediate result small.
        sets.sort_by_key(|set| set.len);
        Self::new(sets.iter().map(|set| &set.ids).intersection())
    }

    /// The ids that are in any of `sets`.
    pub fn union<'a>(sets: impl IntoIterator<Item = &'a Self>) -> Self {
        Self::new(sets.into_iter().map(|set| &set.ids).union())
    }

    /// The ids that `other` lacks.
    pub fn without(&self, other: &Self) -> Self {
        Self::new(&self.ids - &other.ids)
    }

    /// In roaring's portable serialization.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.ids.serialized_size());
        // Writing to a vector cannot fail.
        let _ = self.ids.serialize_into(&mut bytes);
        bytes
    }

    /// The reverse, unless the bytes are no such thing.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        RoaringTreemap::deserialize_from(bytes).ok().map(Self::new)
    }

    /// About how many ids are in every one of `sets`. It is zero only if there are none.
    pub fn estimate_intersection(sets: &[&Self]) -> f64 {
        let Some(smallest) = sets.iter().min_by_key(|set| set.len) else { return 0.0 };
        if sets.len() == 1 || smallest.len == 0 {
            return smallest.len as f64;
        }
        // A stratified sample of the smallest set is tested against the others.
        let sample = smallest.sample.get_or_init(|| {
            let mut random = fastrand::Rng::with_seed(0);
            let strata = smallest.len.min(SAMPLE);
            let rank =
                |stratum: u64| random.u64(stratum * smallest.len / strata..(stratum + 1) * smallest.len / strata);
            (0..strata).map(rank).filter_map(|rank| smallest.ids.select(rank)).map(TermId::from_bits).collect()
        });
        let others = || sets.iter().filter(|set| !std::ptr::eq(**set, *smallest));
        match sample.iter().filter(|id| others().all(|set| set.contains(**id))).count() {
            // A sample with no hit does not prove that there is none.
            0 if smallest.len > SAMPLE => Self::intersection(sets.iter().copied()).len as f64,
            hits => smallest.len as f64 * hits as f64 / sample.len() as f64,
        }
    }

    /// How many ids there are.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The ids in increasing order.
    pub fn iter(&self) -> impl Iterator<Item = TermId> + '_ {
        self.ids.iter().map(TermId::from_bits)
    }

    /// A reader of the ids in increasing order, many at a time.
    pub fn reader(&self) -> IdReader<'_> {
        IdReader { bitmaps: self.ids.bitmaps(), current: None }
    }

    /// Whether `id` is a member.
    #[inline]
    pub fn contains(&self, id: TermId) -> bool {
        match self.flat(1) {
            Some(flat) => flat.contains(id),
            None => self.ids.contains(id.bits()),
        }
    }

    /// Keeps the `positions` in `ids` that hold a member.
    pub fn retain(&self, ids: &[TermId], positions: &mut Vec<u32>) {
        let Some(flat) = self.flat(positions.len()) else {
            return positions.retain(|&at| self.ids.contains(ids[at as usize].bits()));
        };
        // Writing always and advancing on a match leaves no branch to mispredict.
        let mut kept = 0;
        for index in 0..positions.len() {
            let at = positions[index];
            positions[kept] = at;
            kept += usize::from(flat.contains(ids[at as usize]));
        }
        positions.truncate(kept);
    }

    /// The first id and the words of the flat copy, if the set is dense enough for one.
    fn flat_extent(&self) -> Option<(u64, usize)> {
        let first = self.ids.min()?;
        let last = self.ids.max()?;
        (last - first <= self.len * FLAT_BITS_PER_MEMBER).then_some((first, ((last - first) / 64 + 1) as usize))
    }

    /// The flat copy, for so many tests. It is made once the tests have cost as much as making it would, so a lookup
    /// after a write does not pay for all the members of a large set.
    #[inline]
    fn flat(&self, tests: usize) -> Option<&FlatBitset> {
        if let Some(flat) = self.flat.get() {
            return flat.as_ref();
        } else if (self.tests.fetch_add(tests as u64, Relaxed) + tests as u64) * MEMBERS_PER_TEST < self.len {
            return None;
        }
        let spread = || {
            let (base, words) = self.flat_extent()?;
            let mut words = vec![0_u64; words];
            self.ids.iter().for_each(|id| words[((id - base) / 64) as usize] |= 1 << ((id - base) % 64));
            Some(FlatBitset { base, words: words.into() })
        };
        self.flat.get_or_init(spread).as_ref()
    }
}

/// See [`IdSet::reader`].
pub struct IdReader<'a> {
    bitmaps: roaring::treemap::BitmapIter<'a>,
    current: Option<LowHalves<'a>>,
}

/// The ids that share their high 32 bits.
struct LowHalves<'a> {
    high: u32,
    lows: roaring::bitmap::Iter<'a>,
}

impl IdReader<'_> {
    /// Appends between one and `limit` ids, or returns false at the end.
    pub fn read(&mut self, limit: usize, out: &mut Vec<TermId>) -> bool {
        let mut buffer = [0; 512];
        loop {
            if let Some(LowHalves { high, lows }) = &mut self.current {
                let lows = lows.next_many(&mut buffer[..limit.min(512)]);
                out.extend(lows.iter().map(|low| TermId::from_bits(u64::from(*high) << 32 | u64::from(*low))));
                if !lows.is_empty() {
                    return true;
                }
            }
            let Some((high, bitmap)) = self.bitmaps.next() else { return false };
            self.current = Some(LowHalves { high, lows: bitmap.iter() });
        }
    }
}

/// Ids that are not in the dictionary are left out.
impl FromIterator<TermId> for IdSet {
    fn from_iter<I: IntoIterator<Item = TermId>>(ids: I) -> Self {
        let mut bits: Vec<u64> = ids.into_iter().filter(|id| id.is_in_dictionary()).map(TermId::bits).collect();
        bits.sort_unstable();
        bits.dedup();
        // Appending whole stretches spares the search for the greatest member that each push makes.
        let stretch = |ids: &[u64]| {
            let lows = RoaringBitmap::from_sorted_iter(ids.iter().map(|id| *id as u32));
            ((ids[0] >> 32) as u32, lows.unwrap_or_default())
        };
        Self::new(RoaringTreemap::from_bitmaps(bits.chunk_by(|a, b| a >> 32 == b >> 32).map(stretch)))
    }
}

impl MemorySize for IdSet {
    fn bytes(&self) -> usize {
        // The sample and the flat copy are counted before they are made, since the cache weighs a value only once.
        self.ids.serialized_size()
            + self.len.min(SAMPLE) as usize * 8
            + self.flat_extent().map_or(0, |(_, words)| words * 8)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    /// Dense ids get a flat copy and sparse ones do not. Some are not in the dictionary at all.
    fn ids() -> impl Strategy<Value = Vec<TermId>> {
        let list = |bits: BoxedStrategy<u64>| prop::collection::vec(bits.prop_map(TermId::from_bits), 0..700);
        prop_oneof![list((0..2000_u64).boxed()), list(prop_oneof![0..2000_u64, 0..1_u64 << 34, any::<u64>()].boxed())]
    }

    fn model(ids: &[TermId]) -> BTreeSet<TermId> {
        ids.iter().copied().filter(|id| id.is_in_dictionary()).collect()
    }

    proptest! {
        #![proptest_config(seeded(64))]

        #[test]
        fn every_way_to_read_a_set_agrees_with_a_sorted_set(members in ids(), probes in ids(), limit in 1..600_usize) {
            let set = IdSet::from_iter(members.iter().copied());
            let model = model(&members);
            prop_assert_eq!(set.len(), model.len() as u64);
            prop_assert!(IdSet::from_bytes(&set.to_bytes()).unwrap().iter().eq(model.iter().copied()));

            let mut reader = set.reader();
            let mut read = Vec::new();
            while reader.read(limit, &mut read) {}
            prop_assert!(read.iter().eq(&model));

            let probes = [probes, members].concat();
            prop_assert!(probes.iter().all(|id| set.contains(*id) == model.contains(id)));
            let mut kept = Vec::from_iter(0..probes.len() as u32);
            set.retain(&probes, &mut kept);
            prop_assert!(kept.iter().map(|at| &probes[*at as usize]).eq(probes.iter().filter(|id| model.contains(id))));
        }

        #[test]
        fn set_algebra_agrees_with_sorted_sets(left in ids(), right in ids()) {
            let a = IdSet::from_iter(left.iter().copied());
            let b = IdSet::from_iter(right.iter().copied());
            let both = &model(&left) & &model(&right);
            prop_assert_eq!(IdSet::estimate_intersection(&[&a, &b]) == 0.0, both.is_empty());
            prop_assert!(IdSet::intersection([&a, &b]).iter().eq(both));
            prop_assert!(IdSet::union([&a, &b]).iter().eq(&model(&left) | &model(&right)));
            prop_assert!(a.without(&b).iter().eq(&model(&left) - &model(&right)));
        }
    }
}
