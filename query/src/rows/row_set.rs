//! Distinct rows of ids, numbered in order of arrival.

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
    /// Each row's number and hash. Growing the table then reads no row, and so is over soon.
    numbers: HashTable<(u32, u32)>,
    hasher: foldhash::fast::RandomState,
    salt: u32,
    /// Whether every row is one small id. Those have hashes of their own, so that a lookup need not read a row.
    is_narrow: bool,
}

/// The table takes a place from the low bits, and a tag from the high ones.
#[inline]
fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl RowSet {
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

    /// A row's hash, and whether an equal hash means an equal row.
    #[inline]
    fn hash(&self, row: &[TermId]) -> (u32, bool) {
        if let [id] = row
            && let Ok(id) = u32::try_from(id.bits())
        {
            // Each step can be undone.
            let mixed = (id ^ self.salt).wrapping_mul(0x9e37_79b1);
            let mixed = (mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b);
            return (mixed ^ mixed >> 13, self.is_narrow);
        }
        let mut hasher = self.hasher.build_hasher();
        row.iter().for_each(|term| hasher.write_u64(term.bits()));
        (hasher.finish() as u32, false)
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
        let (hash, is_exact) = self.hash(row);
        let is_it = |&(number, own): &(u32, u32)| own == hash && (is_exact || self.row(number as usize).iter().eq(row));
        self.numbers.find(widened(hash), is_it).map(|(number, _)| *number as usize)
    }

    /// The row's number, and whether it is new.
    #[inline]
    pub(crate) fn insert(&mut self, row: &[TermId]) -> (usize, bool) {
        let (hash, is_exact) = self.hash(row);
        let next = self.len();
        let Self { width, terms, numbers, is_narrow, .. } = self;
        let is_it = |&(number, own): &(u32, u32)| {
            own == hash && (is_exact || terms[number as usize * *width..][..*width].iter().eq(row))
        };
        match numbers.entry(widened(hash), is_it, |(_, hash)| widened(*hash)) {
            Entry::Occupied(entry) => (entry.get().0 as usize, false),
            Entry::Vacant(entry) => {
                entry.insert((next as u32, hash));
                *is_narrow = is_exact;
                terms.extend(row.iter().copied());
                (next, true)
            }
        }
    }

    /// As [`Self::insert`], and quicker if the row is there.
    #[inline(always)]
    pub(crate) fn number(&mut self, row: &[TermId]) -> u32 {
        self.find(row).unwrap_or_else(|| self.insert(row).0) as u32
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
