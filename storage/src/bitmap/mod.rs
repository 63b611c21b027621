//! Sets of ids as compressed (roaring) bitmaps.
//!
//! They are the attribute indexes of the tables, and the semi-join filters of queries. An `id_set` is in memory. A
//! `stored_set` is in pages, is read through the block cache, and keeps its recent changes as a patch in memory.

pub(crate) mod id_set;
pub(crate) mod stored_set;
