//! Raft as it runs: the storage of [`crate::raft`], joined to the other nodes by [`crate::transport`].
//!
//! The [`handle`] starts openraft, tells who the members and the leader are, and proposes commands. openraft's own
//! messages go through the [`network`]. A command takes effect on each node when that node applies it, which
//! [`applied_versions`] waits for.
//!
//! The [`log_budget`] holds writes back while the log is full, and [`rollback`] catches up a node that has forgotten
//! some of it. Raft's read index is in [`crate::read::read_index`].

pub(crate) mod applied_versions;
pub(crate) mod handle;
pub(crate) mod log_budget;
pub(crate) mod network;
pub(crate) mod rollback;
