//! The bulk loader, which sorts its input and builds blocks bottom-up, past the write-ahead log.
//!
//! In `parallel_parse`, every core takes pieces of the input, parses them, and turns their terms into ids through the
//! `interner`. An `external_sort` files the rows by predicate, and spills sorted runs when its share of memory is
//! full. Then `build` merges each table with its new rows into new blocks.
//!
//! All of it happens in a [`crate::Draft`], so nothing shows until the commit takes a checkpoint. In a cluster, one
//! node parses and sends to a `sink`, and the holders of each shard have the `bulk` load's state.
//!
//! The way in is [`crate::load()`]. The `run_sorter` lends the external sort to derived data.

mod buffers;
mod build;
pub(crate) mod bulk;
mod external_sort;
mod interner;
pub(crate) mod options;
pub(crate) mod parallel_parse;
pub(crate) mod run_sorter;
pub(crate) mod sink;
