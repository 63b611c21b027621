//! What commands write.
//!
//! Data may hold anything, so whatever reaches a terminal has its control characters spelled out: by `text` for
//! messages and JSON, by `columns` for listings, and by `terminal` for streams. `prefixes` shortens IRIs for people to
//! read. `atomic` makes a dump or a backup appear whole or not at all.

pub(crate) mod atomic;
pub(crate) mod columns;
pub(crate) mod prefixes;
pub(crate) mod terminal;
pub(crate) mod text;
