//! What a document passes through on its way to one of Oxigraph's parsers.
//!
//! Those parsers recurse without limit, expand entities without limit, and misread some legal XML. A sanitizer is a
//! small lexer that sees each byte first. It refuses what would exhaust the stack or the memory, and rewrites what
//! would be misread.

pub(super) mod dispatch;
pub(super) mod fault;
pub(super) mod json;
pub(super) mod turtle;
pub(super) mod xml;
