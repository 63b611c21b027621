//! Transactions: how a write becomes the next version.
//!
//! There is one writer at a time, so writes are serializable and never conflict. A write is a series of `operation`s
//! on a `draft`, its private copy of the latest snapshot. To abort is to drop the draft. The `manager` commits it: a
//! small one through the write-ahead log, with group commit, and a large one by a checkpoint. Then it publishes the
//! new snapshot to readers.
//!
//! Logged changes stay in memory as patches. When enough have gathered, a background *merge* writes them into new
//! blocks, takes a checkpoint and truncates the log, as a column store merges its delta into its main part.
//!
//! `load` is the way in for RDF documents.

pub(crate) mod draft;
pub(crate) mod handle;
pub(crate) mod load;
pub(crate) mod manager;
pub(crate) mod operation;
