//! The memory that queries may use for hash tables, sorts and computed terms.
//!
//! All running queries share one budget. Each has a [`MemoryAccount`] in it, and each operator that holds rows has a
//! [`Reservation`] in that. Nothing is spilled to disk: a query that would pass the budget fails.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::{Error, Result};

/// A query may have one part in this many of the budget, whatever the others have.
const ASSURED_PARTS: usize = 256;

/// One query's part of the budget, given back when it is dropped.
pub(crate) struct MemoryAccount<'a> {
    budget: usize,
    used_by_all: &'a AtomicUsize,
    used: AtomicUsize,
}

impl<'a> MemoryAccount<'a> {
    pub(crate) fn new(budget: usize, used_by_all: &'a AtomicUsize) -> Self {
        Self { budget, used_by_all, used: AtomicUsize::new(0) }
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

    fn release(&self, bytes: usize) {
        self.used.fetch_sub(bytes, Relaxed);
        self.used_by_all.fetch_sub(bytes, Relaxed);
    }

    pub(crate) fn reservation(&self) -> Reservation<'_> {
        Reservation { account: self, bytes: 0 }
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
    pub(crate) fn grow(&mut self, bytes: usize) -> Result<()> {
        self.resize(self.bytes + bytes)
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
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.account.release(self.bytes);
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
}
