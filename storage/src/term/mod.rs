//! RDF terms as ids and as text.
//!
//! Inside Tropism a term is a [`TermId`]. Small numbers, booleans and dates live in the id itself; any other term is
//! kept in the dictionary as an *encoded term*, a string that [`TermView`] reads and writes. Both forms keep the
//! spelling, so `"07"^^xsd:integer` and `"7"^^xsd:integer` stay two terms.
//!
//! The low bits of an id name its shard, and `shards` has sets of those. `packed` is how ids cross the network.

pub(crate) mod id;
pub(crate) mod inline;
pub(crate) mod inline_value;
pub(crate) mod packed;
pub(crate) mod shards;
pub(crate) mod view;

pub use id::TermId;
pub use view::{TermView, encode, encode_scoped};
