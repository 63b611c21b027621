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
