//! What the kinds that index terms by their values share.
//!
//! Each keeps a [`tropism_storage::Run`] whose keys are codes made from terms. `terms` reads an end's terms for a build
//! and finds those that a write has changed, `keys` packs a value into a key, and `listing` describes such a table.
//! `sorted` compares lists, for their patches.

mod keys;
mod listing;
mod sorted;
mod terms;

pub(crate) use keys::KeyCodec;
pub(crate) use listing::{end_label, end_pattern};
pub(crate) use sorted::{differences, sorted_set};
pub(crate) use terms::{SWEPT, build_run, patch_run, patched, sample_terms};
