//! Distinct rows of ids, numbered in order of arrival.

use std::hash::{BuildHasher, Hasher};

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use tropism_storage::TermId;

pub(crate) struct RowSet {
    width: usize,
    terms: Vec<TermId>,
    numbers: HashTable<usize>,
    hasher: foldhash::fast::RandomState,
}

#[inline]
fn hash(hasher: &foldhash::fast::RandomState, row: &[TermId]) -> u64 {
    let mut hasher = hasher.build_hasher();
    row.iter().for_each(|term| hasher.write_u64(term.bits()));
    hasher.finish()
}

impl RowSet {
    pub(crate) fn new(width: usize) -> Self {
        Self { width, terms: Vec::new(), numbers: HashTable::new(), hasher: Default::default() }
    }

    pub(crate) fn len(&self) -> usize {
        self.numbers.len()
    }

    #[inline]
    pub(super) fn row(&self, number: usize) -> &[TermId] {
        &self.terms[number * self.width..][..self.width]
    }

    #[inline]
    pub(super) fn find(&self, row: &[TermId]) -> Option<usize> {
        self.numbers.find(hash(&self.hasher, row), |number| self.row(*number).iter().eq(row)).copied()
    }

    /// The row's number, and whether it is new.
    #[inline]
    pub(crate) fn insert(&mut self, row: &[TermId]) -> (usize, bool) {
        let Self { width, terms, numbers, hasher } = self;
        let (stored, next) = (|number: &usize| &terms[number * *width..][..*width], numbers.len());
        match numbers.entry(
            hash(hasher, row),
            |number| stored(number).iter().eq(row),
            |number| hash(hasher, stored(number)),
        ) {
            Entry::Occupied(entry) => (*entry.get(), false),
            Entry::Vacant(entry) => {
                entry.insert(next);
                terms.extend(row.iter().copied());
                (next, true)
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.terms.capacity() * size_of::<TermId>() + self.numbers.allocation_size()
    }
}
