//! What calls take and return.
//!
//! These types travel as they are, with their fields' names. A field that the reader does not know is skipped, and one
//! that the writer did not know gets its default, so that a client and a node of different releases work together.

pub(crate) mod adaptation;
pub(crate) mod cluster;
pub(crate) mod data;
pub(crate) mod operation;
