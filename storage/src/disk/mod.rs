//! The store's files.
//!
//! `folder` locks the data folder, checks its format version and names its parts. `file_ops` has the operations that
//! durability rests on: write, fsync, and atomic replacement by a rename. Tests inject crashes and I/O errors there.
//! `scratch` has the temporary files of loads and of queries that spill.

pub(crate) mod file_ops;
pub(crate) mod folder;
pub(crate) mod scratch;
