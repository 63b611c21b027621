//! What the tests share: a store or a node in a temporary folder, and answers that can be compared.

mod adapting;
mod answer;
mod fixture;
mod nodes;
mod proxy;
mod server;

pub(crate) use answer::{Answer, Row, canonical, parse_rdf};
pub(crate) use fixture::{Fixture, PREFIXES};
pub(crate) use nodes::{Nodes, eventually};
pub(crate) use server::{Reply, Server};

/// `TROPISM_SEEDS` multiplies the seeds, for a longer search.
pub(crate) fn seeds(count: u64) -> std::ops::Range<u64> {
    0..count * std::env::var("TROPISM_SEEDS").map_or(1, |factor| factor.parse().unwrap())
}
