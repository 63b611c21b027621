//! A node's settings.
//!
//! Each is declared once, in the table in `settings`. Its field of `Config`, its key in the TOML file, its flag, its
//! environment variable and its help all follow from that, through the macro in `declaration`. A file, a variable, a
//! flag and the default all give a value as text, which one of the parsers in `values` reads.
//!
//! To add a setting, add it to the table. The tests then ask for it in `conf/tropism.toml` and `docs/configuration.md`.

pub(crate) mod declaration;
pub(crate) mod settings;
pub(crate) mod values;
