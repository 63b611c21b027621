//! From files as people have them to batches of encoded quads.
//!
//! A `document` is decompressed (`compression`), decoded to UTF-8 (`encoding`) and cut into `pieces`. Pieces of a line
//! format are raw `lines`, which any thread can parse. The `structured` formats cannot be cut safely, so their pieces
//! come already parsed, after a `sanitizer` has bounded what the parser may be asked to do. Either way the result is a
//! `batch` of quads.

pub(crate) mod batch;
mod compression;
pub(crate) mod document;
mod encoding;
pub(crate) mod format;
pub(crate) mod limits;
pub(crate) mod lines;
pub(crate) mod pieces;
mod reader;
mod sanitizer;
mod structured;
