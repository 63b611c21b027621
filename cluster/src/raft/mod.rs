//! Raft's storage on one node: the log and the state machine.
//!
//! openraft runs the elections and the replication. It appends entries to the [`log`], and once a majority has an
//! entry, it hands that to the [`state_machine`], which applies it to the metadata and to the node's store. A snapshot
//! is the [`applied_state`] in one file, and lets the log before it be purged.
//!
//! Two guards go beyond the textbook. The [`disk_monitor`] keeps a full disk from being fatal, and the
//! [`rollback_fence`] keeps a node that was restored from an old folder from breaking Raft's promises.
//!
//! Nothing here calls another node. That is left to [`crate::consensus`].

pub(crate) mod applied_state;
pub(crate) mod config;
pub(crate) mod disk_monitor;
pub(crate) mod log;
pub(crate) mod log_content;
pub(crate) mod log_file;
pub(crate) mod peer_progress;
pub(crate) mod rollback_fence;
pub(crate) mod state_machine;
pub(crate) mod state_machine_adapter;
pub(crate) mod types;
