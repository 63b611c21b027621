//! Disaster recovery, for a cluster that has lost its majority for good. It works on stopped members, with no network.
//!
//! The logs of all the survivors are joined into the longest one. Each [`survivor`] replays that on its own shards, and
//! [`merge`] takes every shard from its latest readable copy, into one store that stands alone. [`losses`] says what
//! could not be saved.

pub(crate) mod losses;
pub(crate) mod merge;
pub(crate) mod survivor;
