//! The integrity check of a store, which runs on a snapshot while writes go on.
//!
//! The `scrub` reads every block, the manifest and the write-ahead log from disk, past the cache, which tests their
//! checksums. `consistency` checks that each index agrees with the data. The `report` names every damaged part.

mod consistency;
pub(crate) mod report;
mod scrub;
