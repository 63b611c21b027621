//! The store: what a program opens.
//!
//! `local_store` ties the layers together. It recovers the latest version at its start, and gives out snapshots to
//! readers and transactions to writers. `background` runs its merges and compactions. `staging` is the further way to
//! commit that a member of a cluster needs.

mod background;
pub(crate) mod local_store;
pub(crate) mod options;
mod staging;
