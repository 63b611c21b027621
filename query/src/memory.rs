//! The memory that queries may use for hash tables, sorts and computed terms.
//!
//! All running queries share one budget. Each has a [`MemoryAccount`] in it, and each operator that holds rows has a
//! [`Reservation`] in that. An operator that can spill to disk takes at most half of what the others have left, so that
//! there is always room for one more. Whatever cannot spill takes what it needs, and fails if that passes the budget.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::error::{Error, Result};

/// A query may have one part in this many of the budget, whatever the others have.
const ASSURED_PARTS: usize = 256;
/// An operator that spills works in one part in this many of the budget, even if none is free.
const WORKING_PARTS: usize = 64;
/// Computed terms stay until their query ends, so they go to disk once they take this part of what is free.
const PARTS_FOR_TERMS: usize = 3;
/// See [`MemoryAccount::charge_essential`].
const ESSENTIAL_PARTS: usize = 4;

/// One query's part of the budget, given back when it is dropped.
pub(crate) struct MemoryAccount<'a> {
    budget: usize,
    used_by_all: &'a AtomicUsize,
    used: AtomicUsize,
    can_spill: bool,
}

impl<'a> MemoryAccount<'a> {
    pub(crate) fn new(budget: usize, used_by_all: &'a AtomicUsize) -> Self {
        Self { budget, used_by_all, used: AtomicUsize::new(0), can_spill: false }
    }

    pub(crate) fn spilling(mut self, can_spill: bool) -> Self {
        self.can_spill = can_spill;
        self
    }

    pub(crate) fn can_spill(&self) -> bool {
        self.can_spill
    }

    /// Whether computed terms that take so much should be followed by no more in memory.
    pub(crate) fn has_enough_terms(&self, bytes: usize) -> bool {
        self.can_spill && bytes > (self.free() / PARTS_FOR_TERMS).max(self.budget / WORKING_PARTS)
    }

    fn free(&self) -> usize {
        self.budget.saturating_sub(self.used_by_all.load(Relaxed))
    }

    /// Counts memory that stays in use until the query ends.
    pub(crate) fn charge(&self, bytes: usize) -> Result<()> {
        // A huge request must not wrap the counters around.
        let bytes = bytes.min(self.budget.saturating_add(1));
        let own = self.used.fetch_add(bytes, Relaxed).saturating_add(bytes);
        let all = self.used_by_all.fetch_add(bytes, Relaxed).saturating_add(bytes);
        if all <= self.budget || own <= self.budget / ASSURED_PARTS {
            return Ok(());
        }
        self.release(bytes);
        // A query that takes most of the budget is at fault itself. Any other may succeed when fewer are running.
        if own > self.budget / 4 * 3 {
            return Err(Error::OutOfMemory(self.budget));
        }
        let cause = format!("the running queries need more than their {} MiB of memory together", self.budget >> 20);
        Err(tropism_storage::Error::unavailable(cause).into())
    }

    /// As [`Self::charge`], for more of what a query that spills cannot do without, and of which it has `held` bytes.
    /// Up to a bound it is not refused, since the operators that spill make way for it.
    pub(crate) fn charge_essential(&self, bytes: usize, held: usize) -> Result<()> {
        if !self.can_spill || held.saturating_add(bytes) > self.budget / ESSENTIAL_PARTS {
            return self.charge(bytes);
        }
        self.overdraw(bytes);
        Ok(())
    }

    fn overdraw(&self, bytes: usize) {
        self.used.fetch_add(bytes, Relaxed);
        self.used_by_all.fetch_add(bytes, Relaxed);
    }

    fn release(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
        self.used_by_all.fetch_sub(bytes, Relaxed);
    }

    pub(crate) fn reservation(&self) -> Reservation<'_> {
        Reservation { account: self, bytes: 0 }
    }

    /// For one piece of work, which fails if it passes the budget.
    pub(crate) fn working_memory(&self) -> WorkingMemory<'_> {
        WorkingMemory { reservation: Mutex::new(self.reservation()), most: None }
    }

    /// For one piece of work that can be cut smaller. It is soon over, so it may take more than an operator holds.
    pub(crate) fn bounded_working_memory(&self) -> WorkingMemory<'_> {
        let most = (self.free() / 8 * 7).max(self.budget / WORKING_PARTS);
        WorkingMemory { most: Some(most), ..self.working_memory() }
    }
}

impl Drop for MemoryAccount<'_> {
    fn drop(&mut self) {
        self.release(self.used.load(Relaxed));
    }
}

/// One operator's part of the query's memory, given back when it is dropped.
pub(crate) struct Reservation<'a> {
    account: &'a MemoryAccount<'a>,
    bytes: usize,
}

impl Reservation<'_> {
    /// As [`Self::require`], for so many more bytes.
    pub(crate) fn grow(&mut self, bytes: usize) -> Result<()> {
        self.require(self.bytes.saturating_add(bytes))
    }

    /// See [`MemoryAccount::charge_essential`].
    pub(crate) fn grow_essential(&mut self, bytes: usize) -> Result<()> {
        self.account.charge_essential(bytes, self.bytes)?;
        self.bytes += bytes;
        Ok(())
    }

    /// As [`Self::resize`], for what cannot spill. Where others can, it is refused only beyond its [`Self::share`].
    pub(crate) fn require(&mut self, bytes: usize) -> Result<()> {
        if self.fit(bytes)? { Ok(()) } else { self.resize(bytes) }
    }

    pub(crate) fn resize(&mut self, bytes: usize) -> Result<()> {
        match bytes.checked_sub(self.bytes) {
            Some(0) => {}
            Some(more) => self.account.charge(more)?,
            None => self.account.release(self.bytes - bytes),
        }
        self.bytes = bytes;
        Ok(())
    }

    /// Takes over all of another reservation of the same query.
    pub(crate) fn take_from(&mut self, other: &mut Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// The most that its operator should hold now.
    pub(crate) fn share(&self) -> usize {
        (self.bytes.saturating_add(self.account.free()) / 2).max(self.account.budget / WORKING_PARTS)
    }

    /// As [`Self::resize`], but never refused. It is for an operator that keeps to its [`Self::share`] by itself.
    pub(crate) fn hold(&mut self, bytes: usize) {
        match bytes.checked_sub(self.bytes) {
            Some(0) => {}
            Some(more) => self.account.overdraw(more),
            None => self.account.release(self.bytes - bytes),
        }
        self.bytes = bytes;
    }

    /// Resizes it, or returns false if its operator has to spill. Where nothing may spill, it fails at the budget.
    pub(crate) fn fit(&mut self, bytes: usize) -> Result<bool> {
        if !self.account.can_spill {
            return self.resize(bytes).map(|()| true);
        }
        let fits = bytes <= self.bytes || bytes <= self.share();
        if fits {
            self.hold(bytes);
        }
        Ok(fits)
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.account.release(self.bytes);
    }
}

/// The memory of one piece of work, which its threads share. It is given back when it is dropped.
pub(crate) struct WorkingMemory<'a> {
    reservation: Mutex<Reservation<'a>>,
    /// Without it, the bound is the budget.
    most: Option<usize>,
}

impl WorkingMemory<'_> {
    /// Fails with [`Error::OutOfMemory`] past its own bound.
    pub(crate) fn take(&self, bytes: usize) -> Result<()> {
        let mut reservation = self.reservation.lock();
        let total = reservation.bytes.saturating_add(bytes);
        match self.most {
            None => reservation.resize(total)?,
            Some(most) if total > most => return Err(Error::OutOfMemory(reservation.account.budget)),
            Some(_) => reservation.hold(total),
        }
        Ok(())
    }
}

/// Cuts some rows into portions, each with as many rows as can be worked on in the memory that is free.
///
/// What a row needs shows only in the work, since it depends on the row's terms. So a portion that does not fit is
/// halved, and one that does tells how large the next may be.
pub(crate) struct Portions {
    rows: usize,
}

impl Portions {
    const MAX_GROWTH: usize = 4;
    const MAX_ROWS: usize = 1 << 24;

    pub(crate) fn starting_at(rows: usize) -> Self {
        Self { rows }
    }

    /// How many rows are likely to fit.
    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    /// Has `prepare` work on the rows below `len` in order, and hands each outcome to `consume`. `prepare` must have no
    /// effect, since it is called again if it runs out of its memory. A single row gets whatever it needs.
    pub(crate) fn for_each<T, E: From<Error>>(
        &mut self,
        account: &MemoryAccount<'_>,
        len: usize,
        prepare: impl Fn(Range<usize>, &WorkingMemory<'_>) -> Result<T>,
        mut consume: impl FnMut(Range<usize>, T) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut start = 0;
        while start < len {
            // A short rest goes with the rows before it.
            let left = len - start;
            let rows = if left <= self.rows + self.rows / 8 { left } else { self.rows };
            let mut memory = account.bounded_working_memory();
            let most = memory.most.unwrap_or(usize::MAX);
            if rows == 1 {
                memory.most = Some(usize::MAX);
            }
            match prepare(start..start + rows, &memory) {
                Err(Error::OutOfMemory(_)) if rows > 1 => self.rows = rows / 2,
                outcome => {
                    consume(start..start + rows, outcome?)?;
                    start += rows;
                    // Some room is left, since the next rows may need more.
                    let used = memory.reservation.lock().bytes.max(1);
                    let fitting = (rows as f64 * 0.8 * most as f64 / used as f64) as usize;
                    self.rows = fitting.clamp(1, Self::MAX_ROWS.min(self.rows * Self::MAX_GROWTH));
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_given_back_with_its_reservation_or_its_account() {
        let used = AtomicUsize::new(0);
        let account = MemoryAccount::new(1000, &used);
        account.charge(100).unwrap();
        let mut reservation = account.reservation();
        reservation.resize(500).unwrap();
        assert!(matches!(reservation.grow(500), Err(Error::OutOfMemory(1000))));
        assert_eq!(used.load(Relaxed), 600);
        drop(reservation);
        assert_eq!(used.load(Relaxed), 100);
        drop(account);
        assert_eq!(used.load(Relaxed), 0);
    }

    #[test]
    fn a_query_that_others_crowd_out_keeps_its_assured_part_and_may_try_again() {
        let used = AtomicUsize::new(0);
        let greedy = MemoryAccount::new(100 * ASSURED_PARTS, &used);
        let modest = MemoryAccount::new(100 * ASSURED_PARTS, &used);
        greedy.charge(100 * ASSURED_PARTS).unwrap();
        modest.charge(100).unwrap();
        assert!(modest.charge(1).unwrap_err().is_unavailable());
    }

    #[test]
    fn operators_that_can_spill_each_leave_half_and_never_fail() {
        let used = AtomicUsize::new(0);
        let account = MemoryAccount::new(6400, &used).spilling(true);
        let mut first = account.reservation();
        let mut second = account.reservation();
        assert!(!first.fit(3201).unwrap() && first.fit(3200).unwrap());
        assert!(!second.fit(1601).unwrap() && second.fit(1600).unwrap());
        account.charge(1600).unwrap();
        assert!(account.reservation().fit(6400 / WORKING_PARTS).unwrap());
    }

    #[test]
    fn portions_cover_all_rows_in_order_and_only_a_single_row_passes_the_bound() {
        let used = AtomicUsize::new(0);
        let account = MemoryAccount::new(3000, &used);
        let needs = |rows: Range<usize>| rows.map(|row| if row == 500 { 9000 } else { 10 }).sum();
        let mut portions = Vec::new();
        let prepare = |rows, memory: &WorkingMemory<'_>| memory.take(needs(rows));
        let consume = |rows, ()| -> Result<()> {
            portions.push(rows);
            Ok(())
        };
        Portions::starting_at(1000).for_each(&account, 1000, prepare, consume).unwrap();
        assert!(portions.iter().cloned().flatten().eq(0..1000));
        assert!(portions.iter().all(|rows| needs(rows.clone()) <= 2625 || *rows == (500..501)));
        assert!(portions.len() < 30);
        assert_eq!(used.load(Relaxed), 0);
    }
}
