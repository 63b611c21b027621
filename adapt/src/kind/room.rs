//! The memory that resident tables may still take.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

/// One table may take a part in this many of the limit.
const PARTS_FOR_A_TABLE: u64 = 4;

/// Resident tables grow between the advisor's rounds, and take their bytes from here. Nothing is given back: each round
/// measures the tables, and sets the room anew.
#[derive(Default)]
pub(crate) struct MemoryRoom {
    left: AtomicU64,
    limit: AtomicU64,
    was_short: AtomicBool,
}

impl MemoryRoom {
    /// There are `left` bytes, of the `limit` that all resident tables share.
    pub(crate) fn set(&self, left: u64, limit: u64) {
        self.left.store(left, Relaxed);
        self.limit.store(limit, Relaxed);
    }

    /// Until the next [`Self::set`], there is no room.
    pub(crate) fn close(&self) {
        self.left.store(0, Relaxed);
    }

    /// The most bytes that one table may have.
    pub(crate) fn for_a_table(&self) -> u64 {
        self.limit.load(Relaxed) / PARTS_FOR_A_TABLE
    }

    /// Takes `more` bytes for a table that has `held`, and returns whether it may have them.
    pub(crate) fn take(&self, held: u64, more: u64) -> bool {
        if held + more > self.for_a_table() {
            return false;
        }
        let is_taken = self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(more)).is_ok();
        self.was_short.fetch_or(!is_taken, Relaxed);
        is_taken
    }

    /// Whether a table has wanted more than was left, since the last call.
    pub(crate) fn take_shortage(&self) -> bool {
        self.was_short.swap(false, Relaxed)
    }
}
