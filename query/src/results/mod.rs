//! Turns rows of ids into the bytes of a response.
//!
//! This is late materialization: a term's text is read only here, or where an expression needs it. [`solutions`] writes
//! `SELECT` and `ASK` results in any `solution_syntax` (`json`, `xml`, and the `separated` CSV and TSV). [`graph`]
//! writes RDF, and a [`template`] makes the quads of `CONSTRUCT`, `INSERT` and `DELETE`.

mod buffer;
pub(crate) mod format;
pub(crate) mod graph;
mod json;
mod rdf_xml;
mod separated;
mod solution_syntax;
pub(crate) mod solutions;
pub(crate) mod template;
mod windows;
mod xml;
