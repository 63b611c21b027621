//! A decoded block: distinct keys, and for each the range of its values.

use std::ops::Range;

use super::row::Row;
use crate::cache::block_cache::MemorySize;
use crate::term::id::TermId;

/// Keys get a rank index if it takes at most this many bits per key.
const RANK_BITS_PER_KEY: u64 = 128;

/// Up to 4,096 sorted rows, as columns.
#[derive(Default)]
pub struct Block {
    keys: Box<[TermId]>,
    /// The rows of `keys[i]` are `starts[i]..starts[i + 1]`.
    starts: Box<[u16]>,
    values: Box<[TermId]>,
    /// One entry if every row has the same graph.
    graphs: Box<[TermId]>,
    /// One bit per id from the first key on, with the count of keys before each word: a lookup with no search.
    ranks: Box<[RankWord]>,
}

/// Which of 64 consecutive ids are keys.
#[derive(Clone, Copy, Default)]
struct RankWord {
    word: u64,
    /// How many keys come before them.
    before: u16,
}

/// The graph column of a [`Block`].
#[derive(Clone, Copy)]
pub enum GraphColumn<'a> {
    /// Every row has this graph.
    Same(TermId),
    /// One graph per row.
    Each(&'a [TermId]),
}

impl GraphColumn<'_> {
    /// The graph of one row.
    #[inline]
    pub fn at(self, row: usize) -> TermId {
        match self {
            Self::Same(graph) => graph,
            Self::Each(graphs) => graphs[row],
        }
    }
}

impl Block {
    /// `keys` increase strictly, and `starts` has one more entry than they do.
    pub(super) fn new(keys: Vec<TermId>, starts: Vec<u16>, values: Vec<TermId>, mut graphs: Vec<TermId>) -> Self {
        if graphs.iter().all(|graph| *graph == graphs[0]) {
            graphs.truncate(1);
        }
        let ranks = rank_index(&keys).unwrap_or_default();
        Self { keys: keys.into(), starts: starts.into(), values: values.into(), graphs: graphs.into(), ranks }
    }

    pub(super) fn from_rows(rows: &[Row]) -> Self {
        let mut keys = Vec::new();
        let mut starts = Vec::new();
        for (index, row) in rows.iter().enumerate() {
            if keys.last() != Some(&row.key) {
                keys.push(row.key);
                starts.push(index as u16);
            }
        }
        starts.push(rows.len() as u16);
        let column = |field: fn(&Row) -> TermId| rows.iter().map(field).collect();
        Self::new(keys, starts, column(|row| row.value), column(|row| row.graph))
    }

    /// The distinct keys, in order.
    #[inline]
    pub fn keys(&self) -> &[TermId] {
        &self.keys
    }

    /// The value of every row.
    #[inline]
    pub fn values(&self) -> &[TermId] {
        &self.values
    }

    /// The graph of every row.
    #[inline]
    pub fn graphs(&self) -> GraphColumn<'_> {
        match *self.graphs {
            [graph] => GraphColumn::Same(graph),
            _ => GraphColumn::Each(&self.graphs),
        }
    }

    /// The rows of the key at `index` in [`Self::keys`].
    #[inline]
    pub fn rows_at(&self, index: usize) -> Range<usize> {
        self.starts[index].into()..self.starts[index + 1].into()
    }

    /// The rows with `key`.
    #[inline]
    pub fn rows_of(&self, key: TermId) -> Range<usize> {
        self.index_of(key).map_or(0..0, |index| self.rows_at(index))
    }

    /// The rows with `key` and `value`: one for each graph.
    #[inline]
    pub fn rows_of_pair(&self, key: TermId, value: TermId) -> Range<usize> {
        let rows = self.rows_of(key);
        let values = &self.values[rows.clone()];
        let skipped = values.partition_point(|other| *other < value);
        let equal = values[skipped..].iter().take_while(|other| **other == value).count();
        rows.start + skipped..rows.start + skipped + equal
    }

    #[inline]
    fn index_of(&self, key: TermId) -> Option<usize> {
        if self.ranks.is_empty() {
            return interpolation_search(&self.keys, key);
        }
        // A key below the first wraps around to a bit beyond the end.
        let bit = key.bits().wrapping_sub(self.keys[0].bits());
        let &RankWord { word, before } = self.ranks.get((bit / 64) as usize)?;
        let mask = 1 << (bit % 64);
        (word & mask != 0).then(|| usize::from(before) + (word & (mask - 1)).count_ones() as usize)
    }

    pub(super) fn contains(&self, row: Row) -> bool {
        self.rows_of_pair(row.key, row.value).any(|index| self.graphs().at(index) == row.graph)
    }

    /// The row at `index`.
    pub fn row_at(&self, index: usize) -> Row {
        self.row(self.keys[self.starts.partition_point(|start| usize::from(*start) <= index) - 1], index)
    }

    pub(super) fn row(&self, key: TermId, index: usize) -> Row {
        Row { key, value: self.values[index], graph: self.graphs().at(index) }
    }

    /// The rows whose key and whose value each pass their test.
    pub fn select(&self, has_key: impl Fn(TermId) -> bool, has_value: impl Fn(TermId) -> bool) -> Vec<Row> {
        let mut rows = Vec::new();
        for (at, &key) in self.keys().iter().enumerate().filter(|(_, key)| has_key(**key)) {
            let own = self.rows_at(at).filter(|row| has_value(self.values()[*row]));
            rows.extend(own.map(|row| Row { key, value: self.values()[row], graph: self.graphs().at(row) }));
        }
        rows
    }

    /// Every row, in order.
    pub fn rows(&self) -> impl Iterator<Item = Row> + '_ {
        let keys = self.keys.iter().enumerate();
        keys.flat_map(move |(index, &key)| self.rows_at(index).map(move |row| self.row(key, row)))
    }
}

/// Starts where the key would be if the keys were evenly spread, as hashes are and ids nearly. A plain binary search
/// would wait for memory at almost every step.
fn interpolation_search(keys: &[TermId], key: TermId) -> Option<usize> {
    let first = keys.first()?.bits();
    let last = keys.last()?.bits();
    if key.bits() < first || key.bits() > last {
        return None;
    }
    let share = (key.bits() - first) as f64 / (last - first).max(1) as f64;
    let guess = ((share * keys.len() as f64) as usize).min(keys.len() - 1);
    // Gallop away from the guess until the key lies in `start..end`.
    let mut start = guess;
    let mut end = guess + 1;
    let mut step = 8;
    while keys[start] > key {
        end = start;
        start = start.saturating_sub(step);
        step *= 4;
    }
    while keys[end - 1] < key {
        start = end;
        end = (end + step).min(keys.len());
        step *= 4;
    }
    keys[start..end].binary_search(&key).ok().map(|index| start + index)
}

/// `None` if the keys are too sparse for it.
fn rank_index(keys: &[TermId]) -> Option<Box<[RankWord]>> {
    let first = keys.first()?.bits();
    let span = keys.last()?.bits() - first;
    if span > keys.len() as u64 * RANK_BITS_PER_KEY {
        return None;
    }
    let mut ranks = vec![RankWord::default(); (span / 64 + 1) as usize];
    // Going backwards leaves in each word the index of its first key.
    for (index, key) in keys.iter().enumerate().rev() {
        let bit = key.bits() - first;
        let RankWord { word, before } = &mut ranks[(bit / 64) as usize];
        *word |= 1 << (bit % 64);
        *before = index as u16;
    }
    Some(ranks.into())
}

impl MemorySize for Block {
    fn bytes(&self) -> usize {
        let ids = self.keys.len() + self.values.len() + self.graphs.len();
        size_of::<Self>() + ids * size_of::<TermId>() + size_of_val(&*self.starts) + size_of_val(&*self.ranks)
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn the_search_finds_what_a_binary_search_does_however_skewed_the_keys() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut keys: Vec<_> =
                (0..random.usize(1..500)).map(|_| TermId::from_bits(random.u64(..) >> random.u32(..64))).collect();
            keys.sort();
            keys.dedup();
            for key in keys.iter().flat_map(|key| [0, 1].map(|step| TermId::from_bits(key.bits() ^ step))) {
                assert_eq!(interpolation_search(&keys, key), keys.binary_search(&key).ok());
            }
        }
    }
}
