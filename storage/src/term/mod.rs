//! RDF terms as ids and as text.
//!
//! Inside Tropism a term is a [`TermId`]. Small numbers, booleans and dates live in the id itself; any other term is
//! kept in the dictionary as an *encoded term*, a string that [`TermView`] reads and writes. Both forms keep the
//! spelling, so `"07"^^xsd:integer` and `"7"^^xsd:integer` stay two terms.

mod id;
mod inline;
mod view;

pub use id::TermId;
pub(crate) use view::tag;
pub use view::{TermView, encode, encode_scoped};
