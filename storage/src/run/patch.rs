//! Patches: the sorted inserts and deletes that lie in memory over an immutable block, for rows of any type.
//!
//! A patch inserts only rows that its base lacks, and deletes only rows that its base has.

use std::sync::Arc;

use super::row::Row;
use crate::cache::block_cache::MemorySize;
use crate::error::Result;
use crate::pages::page_store::Extent;

/// A longer patch is folded into its block in memory, which bounds what one commit copies.
pub(crate) const PATCH_ROWS: usize = 512;

/// A row to insert or to remove.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowChange<R = Row> {
    /// The row.
    pub row: R,
    /// Whether it is there afterwards.
    pub present: bool,
}

/// The block under a patch.
pub(crate) enum BaseBlock<B> {
    Stored(Arc<Extent>),
    /// It exists only in memory, until it is written.
    Resident(Arc<B>),
}

impl<B> Clone for BaseBlock<B> {
    fn clone(&self) -> Self {
        match self {
            Self::Stored(extent) => Self::Stored(Arc::clone(extent)),
            Self::Resident(block) => Self::Resident(Arc::clone(block)),
        }
    }
}

impl<B: MemorySize> BaseBlock<B> {
    /// A stored block is read through the block cache.
    #[inline]
    pub(crate) fn block(&self, decode: impl FnOnce(&[u8]) -> Option<B>) -> Result<Arc<B>> {
        match self {
            Self::Stored(extent) => extent.decoded(decode),
            Self::Resident(block) => Ok(Arc::clone(block)),
        }
    }
}

/// Hands each of the `old` slots its share of the sorted `changes`, and appends the untouched ones to `slots`.
///
/// `old` is not empty. `apply` appends what a touched slot becomes.
pub(crate) fn route_changes<S, R: Ord>(
    old: &[Arc<S>],
    last_row: impl Fn(&S) -> &R,
    mut changes: &[RowChange<R>],
    slots: &mut Vec<Arc<S>>,
    mut apply: impl FnMut(&Arc<S>, &[RowChange<R>], &mut Vec<Arc<S>>) -> Result<()>,
) -> Result<()> {
    let mut next = 0;
    while let Some(change) = changes.first() {
        // A row belongs to the first slot that does not end before it, or else to the last.
        let index = old.partition_point(|slot| *last_row(slot) < change.row).min(old.len() - 1);
        let is_last = index + 1 == old.len();
        let count = changes.partition_point(|change| is_last || change.row <= *last_row(&old[index]));
        let (own, later) = changes.split_at(count);
        slots.extend_from_slice(&old[next..index]);
        apply(&old[index], own, slots)?;
        changes = later;
        next = index + 1;
    }
    slots.extend_from_slice(&old[next..]);
    Ok(())
}

/// The patch that has the effect of `old` and then of `changes`, which are sorted and distinct.
///
/// The changes that make a difference are appended to `effective`.
pub(crate) fn combine_patch<R: Ord + Clone>(
    old: &[RowChange<R>],
    changes: &[RowChange<R>],
    base_contains: impl Fn(&R) -> bool,
    effective: &mut Vec<RowChange<R>>,
) -> Vec<RowChange<R>> {
    let mut patch = Vec::with_capacity(old.len() + changes.len());
    let mut old = old.iter().peekable();
    for change in changes {
        while let Some(earlier) = old.next_if(|old| old.row < change.row) {
            patch.push(earlier.clone());
        }
        let in_base = base_contains(&change.row);
        let was_present = old.next_if(|old| old.row == change.row).map_or(in_base, |old| old.present);
        if change.present != was_present {
            effective.push(change.clone());
        }
        // A change that brings the row back to what the base says needs no entry.
        if change.present != in_base {
            patch.push(change.clone());
        }
    }
    patch.extend(old.cloned());
    patch
}

/// Visits in order the rows that are left when a patch with the rows `patched` is applied to `base`.
pub(crate) fn for_each_patched_row<R: Ord>(
    base: impl Iterator<Item = R>,
    patched: impl Iterator<Item = R>,
    mut visit: impl FnMut(R),
) {
    let mut patched = patched.peekable();
    base.for_each(|row| {
        while let Some(inserted) = patched.next_if(|other| *other < row) {
            visit(inserted);
        }
        // A row that is both in the base and in the patch is a delete.
        if patched.next_if_eq(&row).is_none() {
            visit(row);
        }
    });
    patched.for_each(visit);
}

/// The size that cuts `rows` rows into the fewest blocks of about equal size, so that an overflow leaves no sliver.
pub(crate) fn even_block_rows(rows: usize, max_block_rows: usize) -> usize {
    let blocks = rows.div_ceil(max_block_rows).max(1);
    rows.div_ceil(blocks).max(1)
}

/// Cuts `rows` by [`even_block_rows`].
pub(crate) fn even_blocks<R>(rows: &[R], max_block_rows: usize) -> std::slice::Chunks<'_, R> {
    rows.chunks(even_block_rows(rows.len(), max_block_rows))
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn batch() -> impl Strategy<Value = BTreeMap<u8, bool>> {
        prop::collection::btree_map(0..20_u8, any::<bool>(), 0..10)
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn a_patch_over_a_base_behaves_as_a_set_and_keeps_only_the_differences(
            base in prop::collection::btree_set(0..20_u8, 0..15),
            batches in prop::collection::vec(batch(), 1..6),
        ) {
            let mut model: BTreeSet<u8> = base.clone();
            let mut patch = Vec::new();
            for batch in batches {
                let mut changes: Vec<_> = batch.into_iter().map(|(row, present)| RowChange { row, present }).collect();
                let mut effective = Vec::new();
                patch = combine_patch(&patch, &changes, |row| base.contains(row), &mut effective);
                changes.retain(|change| if change.present { model.insert(change.row) } else { model.remove(&change.row) });
                prop_assert_eq!(effective, changes);

                let patched = || patch.iter().map(|change| change.row);
                prop_assert!(patched().eq(&model ^ &base));
                let mut rows = Vec::new();
                for_each_patched_row(base.iter().copied(), patched(), |row| rows.push(row));
                prop_assert!(rows.iter().eq(&model));
            }
        }
    }
}
