//! What commands read.
//!
//! `files` reads a file or standard input, and decodes text as editors save it. `query_log` reads a list of queries.

pub(crate) mod files;
pub(crate) mod query_log;
