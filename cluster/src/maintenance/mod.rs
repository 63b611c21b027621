//! The work that keeps a cluster in order while it serves.
//!
//! The [`scheduler`] has the list of background tasks. Each looks at the present state, takes one step toward the
//! wanted one, and is run again, so a task that a crash or a new leader interrupts needs no recovery of its own.
//! [`cleanup`] and [`log_compaction`] are here, and the other tasks are in the folders of their subjects. [`verify`]
//! runs on request.

pub(crate) mod cleanup;
pub(crate) mod log_compaction;
pub(crate) mod scheduler;
pub(crate) mod verify;
