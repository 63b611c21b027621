//! Derived data: tables and sets that can be computed again from the quads, such as indexes and materialized views.
//!
//! Storage does not know what they mean. It lets their maker `build` them in the store's pages, and saves them under a
//! `root` of their own. So saving them holds up no writer, and damage to them costs only speed.

mod build;
pub(crate) mod root;
