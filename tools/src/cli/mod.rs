//! The command line, as clap's types. Their doc comments are the text of `--help`.
//!
//! `arguments` lists the commands, with the flags of those that work with data and derived tables, and `operation` has
//! the flags of those that look after a store. Most include `target`, which says what node to use. The flags of a
//! node's settings are not written out anywhere: `settings` makes them from the daemon's declarations.

pub(crate) mod arguments;
pub(crate) mod operation;
pub(crate) mod settings;
pub(crate) mod target;
pub(crate) mod values;
