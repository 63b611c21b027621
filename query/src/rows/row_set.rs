//! A hash set of rows of ids, which numbers them in order of arrival.
//!
//! It is the hash table of joins, grouping and `DISTINCT`. The rows lie end to end in one vector, and an operator keeps
//! what it knows of each in vectors of its own, by number.
//!
//! The table is open-addressed with linear probing. A large table spends its time waiting for memory, and hashbrown
//! cannot be asked where a key would be. Here the slots of many rows are fetched together, before any is looked at.

use std::hash::{BuildHasher, Hasher};
use std::hint::black_box;
use std::ops::Range;

use tropism_storage::TermId;

use super::batch::{BATCH_ROWS, Batch};
use crate::algebra::Var;

/// What [`RowSet::find_rows`] gives for a row that is not in the set.
pub(crate) const ABSENT: u32 = u32::MAX;

const FEWEST_SLOTS: usize = 16;
/// A table of fewer slots takes next to no memory.
const TINY_SLOTS: usize = 1 << 10;
/// A table of up to this many slots stays in the processor's cache.
const CACHED_SLOTS: usize = 1 << 14;
/// The slots of this many rows are fetched together.
const PREFETCHED_ROWS: usize = 64;

pub(crate) struct RowSet {
    width: usize,
    len: usize,
    terms: Vec<TermId>,
    /// A power of two of them, or none before the first row.
    slots: Vec<RowSlot>,
    hasher: foldhash::fast::RandomState,
    salt: u32,
    /// Whether every row is one small id. Those have hashes of their own, so that a lookup need not read a row.
    is_narrow: bool,
}

/// The hash is kept, so that growing the table reads no row, and is over soon.
#[derive(Clone, Copy)]
struct RowSlot {
    number: u32,
    hash: u32,
}

const VACANT: RowSlot = RowSlot { number: ABSENT, hash: 0 };

#[derive(Clone, Copy)]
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

/// How many rows a table of so many slots takes. A small one is kept sparse, since there the probes are the cost.
#[inline]
fn capacity_of(slots: usize) -> usize {
    slots / 4 * (1 + usize::from(slots > TINY_SLOTS) + usize::from(slots > CACHED_SLOTS))
}

/// A tiny table grows fourfold, since few rows must not pay for many steps.
fn grown(slots: usize) -> usize {
    (slots * if slots < TINY_SLOTS { 4 } else { 2 }).max(FEWEST_SLOTS)
}

fn slots_for(len: usize) -> usize {
    let mut slots = FEWEST_SLOTS;
    while capacity_of(slots) < len {
        slots = grown(slots);
    }
    slots
}

/// The high bits of a hash pick its first slot, so a table that grows is written from its start to its end.
#[inline(always)]
fn first_slot(hash: u32, slots: usize) -> usize {
    ((u64::from(hash) * slots as u64) >> 32) as usize
}

/// Comparing whole arrays would wait for their parts to be stored, and so for every cache miss before that.
#[inline(always)]
fn are_equal(a: &[TermId], b: &[TermId]) -> bool {
    let mut difference = 0;
    for index in 0..b.len() {
        difference |= a[index].bits() ^ b[index].bits();
    }
    difference == 0
}

/// Gives rows their numbers. Through a mutable set it inserts the new ones, and through a shared one they are [`ABSENT`].
trait Numbering: Sized {
    fn set(&self) -> &RowSet;

    fn number_of(&mut self, row: &[TermId]) -> u32;

    fn of_batch(mut self, batch: &Batch, vars: &[Var]) -> Vec<u32> {
        let columns = Vec::from_iter(vars.iter().map(|var| batch.full_column(*var)));
        let len = batch.len();
        // The usual widths have loops of their own, in which a row stays in registers.
        match &Vec::from_iter(columns.iter().map(|column| &column[..len]))[..] {
            [] => vec![self.number_of(&[]); len],
            [a] => self.of_rows(len, |row| [a[row]]),
            [a, b] => self.of_rows(len, |row| [a[row], b[row]]),
            [a, b, c] => self.of_rows(len, |row| [a[row], b[row], c[row]]),
            [a, b, c, d] => self.of_rows(len, |row| [a[row], b[row], c[row], d[row]]),
            columns => {
                let mut terms = Vec::new();
                Vec::from_iter((0..len).map(|row| {
                    terms.clear();
                    terms.extend(columns.iter().map(|column| column[row]));
                    self.number_of(&terms)
                }))
            }
        }
    }

    #[inline(always)]
    fn of_rows<const WIDTH: usize>(mut self, len: usize, row_at: impl Fn(usize) -> [TermId; WIDTH]) -> Vec<u32> {
        let mut numbers = vec![0; len];
        for (numbers, start) in numbers.chunks_mut(PREFETCHED_ROWS).zip((0..).step_by(PREFETCHED_ROWS)) {
            self.set().prefetch(start..start + numbers.len(), &row_at);
            let mut previous = row_at(start);
            let mut latest = self.number_of(&previous);
            for (offset, number) in numbers.iter_mut().enumerate() {
                // A run of equal rows, such as a scan gives, is looked up once.
                let row = row_at(start + offset);
                if !are_equal(&row, &previous) {
                    latest = self.number_of(&row);
                    previous = row;
                }
                *number = latest;
            }
        }
        numbers
    }
}

impl Numbering for &RowSet {
    fn set(&self) -> &RowSet {
        self
    }

    #[inline(always)]
    fn number_of(&mut self, row: &[TermId]) -> u32 {
        self.probe(row, self.hash(row)).unwrap_or(ABSENT)
    }
}

impl Numbering for &mut RowSet {
    fn set(&self) -> &RowSet {
        self
    }

    #[inline(always)]
    fn number_of(&mut self, row: &[TermId]) -> u32 {
        self.number(row)
    }
}

/// The rows that have each number from `next` up for the first time.
pub(crate) fn first_occurrences(numbers: &[u32], mut next: usize) -> Vec<u32> {
    let mut rows = vec![0; numbers.len()];
    let mut found = 0;
    // Without a branch, since new rows and known ones come in no pattern.
    for (row, number) in (0..).zip(numbers) {
        let is_new = usize::from(*number as usize == next);
        rows[found] = row;
        found += is_new;
        next += is_new;
    }
    rows.truncate(found);
    rows
}

impl RowSet {
    /// For rows of `width` terms.
    pub(crate) fn new(width: usize) -> Self {
        Self {
            width,
            len: 0,
            terms: Vec::new(),
            slots: Vec::new(),
            hasher: Default::default(),
            salt: fastrand::u32(..),
            is_narrow: true,
        }
    }

    pub(crate) fn with_capacity(width: usize, rows: usize) -> Self {
        let slots = vec![VACANT; slots_for(rows)];
        Self { terms: Vec::with_capacity(rows * width), slots, ..Self::new(width) }
    }

    #[inline(always)]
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
        for term in row {
            hasher.write_u64(term.bits());
        }
        RowHash { hash: (hasher.finish().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32, is_exact: false }
    }

    #[inline]
    /// The number of one row, if it is there.
    pub(crate) fn find(&self, row: &[TermId]) -> Option<usize> {
        self.probe(row, self.hash(row)).ok().map(|number| number as usize)
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn row(&self, number: usize) -> &[TermId] {
        &self.terms[number * self.width..][..self.width]
    }

    /// A row's number, or else the vacant slot at which the search for it ended.
    #[inline(always)]
    fn probe(&self, row: &[TermId], RowHash { hash, is_exact }: RowHash) -> Result<u32, usize> {
        let mut at = first_slot(hash, self.slots.len());
        while let Some(slot) = self.slots.get(at)
            && slot.number != ABSENT
        {
            if slot.hash == hash && (is_exact || are_equal(&self.terms[slot.number as usize * row.len()..], row)) {
                return Ok(slot.number);
            }
            at = (at + 1) & (self.slots.len() - 1);
        }
        Err(at)
    }

    /// Brings the slots of some rows into the processor's cache, and then the rows that those lead to. No load depends
    /// on a branch, so their misses overlap.
    #[inline(always)]
    fn prefetch<const WIDTH: usize>(&self, rows: Range<usize>, row_at: &impl Fn(usize) -> [TermId; WIDTH]) {
        if self.slots.len() <= CACHED_SLOTS {
            return;
        }
        let mut places = [0; PREFETCHED_ROWS];
        let mut hashes = [0; PREFETCHED_ROWS];
        let count = rows.len();
        for (hash, row) in hashes.iter_mut().zip(rows) {
            *hash = self.hash(&row_at(row)).hash;
        }
        for index in 0..count {
            let slot = self.slots[first_slot(hashes[index], self.slots.len())];
            places[index] = slot.number as usize * WIDTH * usize::from(slot.hash == hashes[index]);
        }
        let mut sum = 0;
        for place in places.iter().take(if self.is_narrow { 0 } else { count }) {
            sum ^= self.terms.get(*place).map_or(0, |term| term.bits());
        }
        black_box((&places, sum));
    }

    #[inline]
    pub(crate) fn insert(&mut self, row: &[TermId]) -> InsertedRow {
        let next = self.len;
        let number = self.number(row) as usize;
        InsertedRow { number, is_new: number == next }
    }

    /// The number of a row, which is inserted if it is new.
    #[inline(always)]
    pub(crate) fn number(&mut self, row: &[TermId]) -> u32 {
        let hash = self.hash(row);
        let mut at = match self.probe(row, hash) {
            Ok(number) => return number,
            Err(at) => at,
        };
        if self.len == capacity_of(self.slots.len()) {
            self.grow();
            at = self.vacant_slot(hash.hash);
        }
        let number = self.len as u32;
        self.slots[at] = RowSlot { number, hash: hash.hash };
        self.len += 1;
        // One wide row can collide with a narrow one, so from then on every lookup compares rows.
        self.is_narrow = hash.is_exact;
        for term in row {
            self.terms.push(*term);
        }
        number
    }

    #[inline]
    fn vacant_slot(&self, hash: u32) -> usize {
        let mut at = first_slot(hash, self.slots.len());
        while self.slots[at].number != ABSENT {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }

    #[cold]
    fn grow(&mut self) {
        let slots = vec![VACANT; grown(self.slots.len())];
        for slot in std::mem::replace(&mut self.slots, slots) {
            if slot.number != ABSENT {
                let at = self.vacant_slot(slot.hash);
                self.slots[at] = slot;
            }
        }
        // The rows grow when the table does, so that one capacity tells what both take.
        self.terms.reserve_exact(self.capacity() * self.width - self.terms.len());
    }

    /// Inserts rows of one term each, and returns their numbers.
    pub(crate) fn number_terms(&mut self, terms: &[TermId]) -> Vec<u32> {
        self.of_rows(terms.len(), |row| [terms[row]])
    }

    /// As [`Self::number_terms`], but inserts nothing and gives [`ABSENT`] for a new term.
    pub(crate) fn find_terms(&self, terms: &[TermId]) -> Vec<u32> {
        self.of_rows(terms.len(), |row| [terms[row]])
    }

    /// Inserts what each row of a batch has for `vars`, and returns the numbers.
    pub(crate) fn number_rows(&mut self, batch: &Batch, vars: &[Var]) -> Vec<u32> {
        self.of_batch(batch, vars)
    }

    /// As [`Self::number_rows`], but inserts nothing and gives [`ABSENT`] for a new row.
    pub(crate) fn find_rows(&self, batch: &Batch, vars: &[Var]) -> Vec<u32> {
        self.of_batch(batch, vars)
    }

    /// Some of the rows, with their terms as those of `vars`.
    pub(crate) fn batch(&self, numbers: Range<usize>, vars: &[Var]) -> Batch {
        let mut batch = Batch::with_len(numbers.len());
        for (index, var) in vars.iter().enumerate() {
            batch.set(*var, numbers.clone().map(|number| self.row(number)[index]).collect());
        }
        batch
    }

    /// All rows, as [`Self::batch`] gives them.
    pub(crate) fn batches(&self, vars: &[Var]) -> impl Iterator<Item = Batch> {
        (0..self.len()).step_by(BATCH_ROWS).map(|start| self.batch(start..self.len().min(start + BATCH_ROWS), vars))
    }

    /// The rows, end to end.
    pub(crate) fn terms(&self) -> &[TermId] {
        &self.terms
    }

    /// How many rows it takes before it grows.
    pub(crate) fn capacity(&self) -> usize {
        capacity_of(self.slots.len())
    }

    /// What a set of `len` rows takes, with `extra` bytes beside each row that it has room for.
    pub(crate) fn bytes_for(len: usize, width: usize, extra: usize) -> usize {
        let slots = slots_for(len);
        slots * size_of::<RowSlot>() + capacity_of(slots) * (width * size_of::<TermId>() + extra)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.terms.capacity() * size_of::<TermId>() + size_of_val(&self.slots[..])
    }
}

#[cfg(test)]
mod tests {

    use proptest::collection::vec;

    use super::*;
    use crate::testing::{any_rows, batch_of, for_all};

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
                assert_eq!(set.probe(row, set.hash(row)).ok(), known.map(|number| number as u32));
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
    fn a_batch_of_any_width_is_numbered_as_its_rows_are_one_by_one() {
        for_all((any_rows(5, 2, 90), 1..6_usize), |(rows, width)| {
            let vars = Vec::from_iter((0..width).map(Var));
            let batch = batch_of(&rows);
            let mut model = RowSet::new(width);
            let mut terms = Vec::new();
            let inserted = Vec::from_iter((0..rows.len()).map(|row| {
                batch.read_row(&vars, row, &mut terms);
                model.insert(&terms)
            }));
            let mut set = RowSet::new(width);
            assert!(set.find_rows(&batch, &vars).iter().all(|number| *number == ABSENT));
            let numbers = set.number_rows(&batch, &vars);
            assert!(numbers.iter().map(|number| *number as usize).eq(inserted.iter().map(|row| row.number)));
            assert_eq!(set.find_rows(&batch, &vars), numbers);
            let new = (0..).zip(&inserted).filter(|(_, row)| row.is_new).map(|(row, _)| row);
            assert_eq!(first_occurrences(&numbers, 0), Vec::from_iter(new));
        });
    }

    #[test]
    fn a_table_beyond_the_cache_finds_its_rows_and_takes_what_was_foretold() {
        let mut random = fastrand::Rng::with_seed(1);
        let terms = Vec::from_iter((0..3 * CACHED_SLOTS).map(|_| TermId::local(random.usize(..2 * CACHED_SLOTS))));
        let mut set = RowSet::new(1);
        let numbers = set.number_terms(&terms);
        let model = indexmap::IndexSet::<_, foldhash::fast::RandomState>::from_iter(terms.iter().copied());
        assert!(terms.iter().zip(&numbers).all(|(term, number)| model[*number as usize] == *term));
        assert!(set.find_terms(&terms) == numbers);
        assert_eq!(set.bytes(), RowSet::bytes_for(model.len(), 1, 0));
    }

    #[test]
    fn rows_of_no_terms_are_all_one_row() {
        let mut set = RowSet::new(0);
        assert_eq!(set.number_rows(&Batch::with_len(3), &[]), [0, 0, 0]);
        assert_eq!(set.len(), 1);
    }
}
