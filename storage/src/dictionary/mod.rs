//! Dictionary encoding: terms to dense ids and back.
//!
//! A stable hash of a term picks its `shard`. Each shard numbers its terms in order of arrival and keeps them in that
//! order in compressed `block`s, which answers "id to term". A run of (hash, id) rows answers "term to id"; a hit there
//! is confirmed against the term itself, so hashes may collide.
//!
//! A number is given out once. A `sweep` collects the terms that no quad uses, and leaves gaps. A `scan` searches
//! the terms in the order that they are stored in.
//!
//! In a cluster a node holds only some shards. It asks for the others' terms through `remote_terms`, and caches the
//! answers as `remote_pages`. `transfer` copies a shard to another node, with the same ids.

pub(crate) mod block;
pub(crate) mod reader;
mod remote_pages;
pub(crate) mod remote_terms;
pub(crate) mod scan;
pub(crate) mod shard;
mod sweep;
pub(crate) mod term_dictionary;
mod transfer;
