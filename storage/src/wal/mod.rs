//! The write-ahead log (WAL): the commits that came after the checkpoint.
//!
//! A small transaction is durable once its `record` is appended here and fsynced. Its blocks are written later, by a
//! merge, which takes a new checkpoint and truncates the `log`. Recovery loads the checkpoint and redoes the records
//! after it. Recovery needs no undo, since only whole commits are logged.
//!
//! The log is a series of `segment` files, each named after the first version that it may hold. A crash can tear the
//! records that were not yet fsynced, in any order, and recovery drops those. Each record's header says which version
//! was durable when it was written, which tells such a tear from damage to an acknowledged commit.
//!
//! After a failed fsync the kernel may have dropped the data, and a second one would report success. So the segment is
//! abandoned. The next one is named after the first version that was not durable, and recovery ignores the old one's
//! records from that version on.
//!
//! A write with an idempotency key also logs a `receipt`.
//! `transaction::manager` decides when to append and to fsync.

pub(crate) mod log;
pub(crate) mod receipt;
pub(crate) mod record;
pub(crate) mod segment;
