//! The page store: immutable, checksummed byte strings on disk, committed by shadow paging.
//!
//! An *extent* is a byte string cut into consecutively numbered pages. Nothing is overwritten. New pages go to the one
//! active `volume`, which is a sled database; no other module names sled. A *root* is a named pointer to an extent. To
//! commit, the active volume is sealed (fsynced, and from then on only read) and the `roots_file` is replaced
//! atomically, so a crash leaves either the old roots or the new.
//!
//! Extents are reference-counted. The store holds the handles of what the roots lead to, and snapshots hold theirs, so
//! neither a reader nor a recovery misses a page. When the last handle is dropped the `volume_map` counts the pages as
//! garbage, and `compaction` later gives their space back.

pub(crate) mod address;
mod compaction;
pub(crate) mod page_store;
mod roots_file;
mod volume;
mod volume_map;
