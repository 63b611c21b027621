//! A hash set of rows of ids, which numbers them in order of arrival.
//!
//! It is the hash table of joins, grouping and `DISTINCT`. The rows lie end to end in one vector, and an operator keeps
//! what it knows of each in vectors of its own, by number.

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use tropism_storage::TermId;

use super::batch::Batch;
use crate::algebra::Var;

pub(crate) struct RowSet {
    width: usize,
    terms: Vec<TermId>,
    numbers: HashTable<RowSlot>,
    hasher: foldhash::fast::RandomState,
    salt: u32,
    /// Whether every row is one small id. Those have hashes of their own, so that a lookup need not read a row.
    is_narrow: bool,
}

/// The hash is kept, so that growing the table reads no row, and is over soon.
struct RowSlot {
    number: u32,
    hash: u32,
}

struct RowHash {
    hash: u32,
    /// Whether an equal hash means an equal row.
    is_exact: bool,
}

/// The outcome of [`RowSet::insert`].
pub(crate) struct InsertedRow {
    pub number: usize,
    pub is_new: bool,
}

/// The table takes a place from the low bits, and a tag from the high ones.
#[inline]
fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl RowSet {
    /// For rows of `width` terms.
    pub(crate) fn new(width: usize) -> Self {
        Self {
            width,
            terms: Vec::new(),
            numbers: HashTable::new(),
            hasher: Default::default(),
            salt: fastrand::u32(..),
            is_narrow: true,
        }
    }

    #[inline]
    fn hash(&self, row: &[TermId]) -> RowHash {
        if let [id] = row
            && let Ok(id) = u32::try_from(id.bits())
        {
            // Each step can be undone, so no two small ids have the same hash.
            let mixed = (id ^ self.salt).wrapping_mul(0x9e37_79b1);
            let mixed = (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b);
            return RowHash { hash: mixed ^ mixed >> 13, is_exact: self.is_narrow };
        }
        let mut hasher = self.hasher.build_hasher();
        row.iter().for_each(|term| hasher.write_u64(term.bits()));
        RowHash { hash: hasher.finish() as u32, is_exact: false }
    }

    pub(crate) fn len(&self) -> usize {
        self.numbers.len()
    }

    #[inline]
    pub(crate) fn row(&self, number: usize) -> &[TermId] {
        &self.terms[number * self.width..][..self.width]
    }

    #[inline(always)]
    pub(crate) fn find(&self, row: &[TermId]) -> Option<usize> {
        let RowHash { hash, is_exact } = self.hash(row);
        let is_it = |slot: &RowSlot| slot.hash == hash && (is_exact || self.row(slot.number as usize).iter().eq(row));
        self.numbers.find(widened(hash), is_it).map(|slot| slot.number as usize)
    }

    #[inline]
    pub(crate) fn insert(&mut self, row: &[TermId]) -> InsertedRow {
        let RowHash { hash, is_exact } = self.hash(row);
        let next = self.len();
        let Self { width, terms, numbers, is_narrow, .. } = self;
        let is_it = |slot: &RowSlot| {
            slot.hash == hash && (is_exact || terms[slot.number as usize * *width..][..*width].iter().eq(row))
        };
        match numbers.entry(widened(hash), is_it, |slot| widened(slot.hash)) {
            Entry::Occupied(entry) => InsertedRow { number: entry.get().number as usize, is_new: false },
            Entry::Vacant(entry) => {
                entry.insert(RowSlot { number: next as u32, hash });
                // One wide row can collide with a narrow one, so from then on every lookup compares rows.
                *is_narrow = is_exact;
                terms.extend(row.iter().copied());
                InsertedRow { number: next, is_new: true }
            }
        }
    }

    /// As [`Self::insert`], and quicker if the row is there.
    #[inline(always)]
    pub(crate) fn number(&mut self, row: &[TermId]) -> u32 {
        self.find(row).unwrap_or_else(|| self.insert(row).number) as u32
    }

    /// Inserts rows of one term each, and writes their numbers. A short loop lets their cache misses overlap.
    pub(crate) fn number_all(&mut self, terms: &[TermId], numbers: &mut [u32]) {
        for (term, number) in terms.iter().zip(numbers) {
            *number = self.number(&[*term]);
        }
    }

    /// Inserts what each row of a batch has for `vars`, and returns the numbers.
    pub(crate) fn number_rows(&mut self, batch: &Batch, vars: &[Var]) -> Vec<u32> {
        let mut numbers = vec![0; batch.len()];
        let mut terms = Vec::new();
        match *vars {
            // With no variables, every row is the one empty row.
            [] => _ = self.insert(&[]),
            [var] if !batch.column(var).is_empty() => self.number_all(batch.column(var), &mut numbers),
            _ => numbers.iter_mut().enumerate().for_each(|(row, number)| {
                batch.read_row(vars, row, &mut terms);
                *number = self.number(&terms);
            }),
        }
        numbers
    }

    /// Some of the rows, with their terms as those of `vars`.
    pub(crate) fn batch(&self, numbers: Range<usize>, vars: &[Var]) -> Batch {
        let mut batch = Batch::with_len(numbers.len());
        for (index, var) in vars.iter().enumerate() {
            batch.set(*var, numbers.clone().map(|number| self.row(number)[index]).collect());
        }
        batch
    }

    /// The rows, end to end.
    pub(crate) fn terms(&self) -> &[TermId] {
        &self.terms
    }

    pub(crate) fn bytes(&self) -> usize {
        self.terms.capacity() * size_of::<TermId>() + self.numbers.allocation_size()
    }
}

#[cfg(test)]
mod tests {

    use proptest::collection::vec;

    use super::*;
    use crate::testing::for_all;

    #[test]
    fn rows_are_numbered_in_order_of_arrival_whether_their_ids_are_small_or_not() {
        for_all((1..3_usize, vec((0..12_u64, proptest::bool::weighted(0.1)), 0..120)), |(width, ids)| {
            // A large id has the low bits of a small one.
            let ids =
                Vec::from_iter(ids.iter().map(|&(low, is_large)| TermId::from_bits(low | u64::from(is_large) << 32)));
            let mut set = RowSet::new(width);
            let mut model: Vec<&[TermId]> = Vec::new();
            for row in ids.chunks_exact(width) {
                let known = model.iter().position(|other| *other == row);
                assert_eq!(set.find(row), known);
                let inserted = set.insert(row);
                assert_eq!(inserted.number, known.unwrap_or(model.len()));
                assert_eq!(inserted.is_new, known.is_none());
                if known.is_none() {
                    model.push(row);
                }
            }
            assert_eq!(set.terms(), model.concat());
        });
    }

    #[test]
    fn rows_of_no_terms_are_all_one_row() {
        let mut set = RowSet::new(0);
        assert_eq!(set.number_rows(&Batch::with_len(3), &[]), [0, 0, 0]);
        assert_eq!(set.len(), 1);
    }
}
