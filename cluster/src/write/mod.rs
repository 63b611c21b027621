//! The write path. Any node coordinates a write, and one write runs at a time.
//!
//! 1. The [`coordinator`] gets the write [`lease`] from the leader's [`lease_manager`].
//! 2. Its [`transaction`] sends each step, by [`fan_out`], to the holders of the shards. Each is a [`participant`], and
//!    applies the step where no reader sees it.
//! 3. One entry of Raft's log commits the write on all shards. A small write is in that entry. A large one has been
//!    staged on the participants' disks, and in a [`handoff`] for any holder that missed it.
//!
//! It resembles two-phase commit, but the decision is the entry of the log, so the death of a coordinator leaves no
//! participant in doubt.

pub(crate) mod coordinator;
pub(crate) mod fan_out;
pub(crate) mod handoff;
pub(crate) mod lease;
pub(crate) mod lease_manager;
pub(crate) mod participant;
pub(crate) mod transaction;
