//! What changed between two versions of a run.
//!
//! Versions share the slots that no commit touched, so the work follows the changes and not the run's size. It needs no
//! log, and so holds across bulk loads and merges too.

use std::cmp::Ordering;
use std::sync::Arc;

use super::patch::RowChange;
use super::sorted_run::Run;
use crate::error::Result;

impl Run {
    /// The rows that this run has and `old` lacks (`present`), and those that it lacks and `old` has, in order.
    ///
    /// `budget` goes down by the rows that had to be compared. If it would not suffice, the answer is `None`.
    pub fn changes_since(&self, old: &Self, budget: &mut u64) -> Result<Option<Vec<RowChange>>> {
        let mut old_slots = old.slots.iter().peekable();
        let mut new_slots = self.slots.iter().peekable();
        let mut changes = Vec::new();
        let mut rewritten = Vec::new();
        loop {
            // Both lists of slots are walked in step. `Equal` is a pair that is accounted for without reading a block.
            let order = match (old_slots.peek(), new_slots.peek()) {
                (None, None) => break,
                (Some(old), Some(new)) if Arc::ptr_eq(old, new) => Ordering::Equal,
                (Some(old), Some(new)) if new.patch_since(old, &mut changes) => Ordering::Equal,
                (Some(old), Some(new)) => old.last.cmp(&new.last).then(Ordering::Less),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
            };
            match order {
                Ordering::Equal => {
                    old_slots.next();
                    new_slots.next();
                }
                Ordering::Less => rewritten.extend(old_slots.next().map(|slot| (slot, false))),
                Ordering::Greater => rewritten.extend(new_slots.next().map(|slot| (slot, true))),
            }
        }
        let compared = changes.len() as u64 + rewritten.iter().map(|(slot, _)| u64::from(slot.rows)).sum::<u64>();
        let Some(left) = budget.checked_sub(compared) else { return Ok(None) };
        *budget = left;
        // A rewritten block counts as the removal of all its old rows and the insertion of all its new ones.
        for (slot, present) in rewritten {
            changes.extend(slot.block()?.rows().map(|row| RowChange { row, present }));
        }
        // Each run has a row at most once, so a row that is listed twice is in both.
        changes.sort();
        let single = |same: &[RowChange]| (same.len() == 1).then_some(same[0]);
        Ok(Some(changes.chunk_by(|a, b| a.row == b.row).filter_map(single).collect()))
    }
}
