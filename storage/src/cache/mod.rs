//! The caches between readers and the disk.
//!
//! The `block_cache` holds decoded blocks and bitmaps in striped LRU lists, within a byte budget. Blocks are immutable,
//! so nothing is ever invalidated or written back: an entry goes when it is evicted, or when its owner is dropped.
//! A `reader_cache` holds the few blocks that one reader is using, and needs no lock. `term_hints` lead from the text
//! of another node's term to the cached page that has it.

pub(crate) mod block_cache;
pub(crate) mod reader_cache;
pub(crate) mod term_hints;
