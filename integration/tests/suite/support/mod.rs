//! What the tests share: a store or a node in a temporary folder, and answers that can be compared.

mod adapting;
mod answer;
mod fixture;
mod nodes;
mod proxy;
mod server;

pub(crate) use answer::{QueryAnswer, SolutionRow, canonical, parse_rdf};
pub(crate) use fixture::{Fixture, PREFIXES};
pub(crate) use nodes::{Nodes, RaftRoles, TextReply, eventually};
pub(crate) use server::{HttpReply, Server};

/// `TROPISM_SEEDS` multiplies the seeds, for a longer search.
pub(crate) fn seeds(count: u64) -> std::ops::Range<u64> {
    let factor: u64 = std::env::var("TROPISM_SEEDS").map_or(1, |factor| factor.parse().unwrap());
    assert!(factor > 0, "with no seeds, a test would pass by doing nothing");
    0..count * factor
}
