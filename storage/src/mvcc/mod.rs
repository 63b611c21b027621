//! Multi-version concurrency control (MVCC): the immutable snapshots that readers see.
//!
//! Every commit makes a new `snapshot` of the whole store: its dictionary, tables and directories. Snapshots are
//! persistent data structures, so one shares all that did not change with the one before. A reader holds a snapshot
//! and takes no lock. There are no version chains and no vacuum of rows: a block is freed when the last snapshot that
//! has it is dropped.
//!
//! `apply` derives the next snapshot from changes. A `checkpoint` makes one durable, so that the write-ahead log
//! before it can go.

mod apply;
pub(crate) mod attempt;
pub(crate) mod checkpoint;
pub(crate) mod snapshot;
mod sweep;
