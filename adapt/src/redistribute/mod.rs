//! What the nodes of a cluster agree on, so that hot shapes run with no exchange. It follows AdPart.
//!
//! Coordinators send what they see to the leader's `heat_map`. For a shape that keeps exchanging, the leader lays out a
//! `tree` and asks every node for it. Each node's advisor builds the replicas that its own budget allows, and announces
//! them to everyone's `index`. None of this needs to arrive or to survive a failure: a shape that still exchanges is
//! asked for again.

mod heat_map;
mod index;
mod notes;
mod tree;

pub(crate) use heat_map::{Cost, HeatMap, Sighting};
pub(crate) use index::{PatternIndex, RouteKey, route_key};
pub(crate) use notes::{Holding, Note, Steer};
pub(crate) use tree::Tree;
use tropism_storage::{Packet, Result, Shards};

use crate::{Basis, Shared};

/// The cluster that a store is a member of, if it is.
pub trait Fellows: Send + Sync {
    /// The latest version that this node has.
    fn latest(&self) -> Option<Basis>;

    /// `None` for a store that stands alone.
    fn roster(&self) -> Option<Roster>;

    /// Has each node pass a note to [`crate::Adaptation::answer`], and does not wait for that.
    fn tell(&self, nodes: &[u64], note: Vec<u8>);

    /// As [`Self::tell`], and waits for each node's answer.
    fn ask(&self, nodes: &[u64], note: Vec<u8>) -> Vec<Result<Vec<u8>>>;
}

/// A cluster's nodes.
pub struct Roster {
    /// This one.
    pub own: u64,
    /// The leader.
    pub leader: Option<u64>,
    /// Those that are up, each with its shards.
    pub live: Vec<(u64, Shards)>,
}

impl Roster {
    pub(crate) fn all(&self) -> Vec<u64> {
        self.live.iter().map(|(node, _)| *node).collect()
    }

    fn partial(&self) -> impl Iterator<Item = &(u64, Shards)> {
        self.live.iter().filter(|(_, shards)| ![Shards::NONE, Shards::ALL].contains(shards))
    }

    /// The nodes that replicas are of any use to.
    pub(crate) fn needing(&self) -> Vec<u64> {
        self.partial().map(|(node, _)| *node).collect()
    }

    /// The largest share of the shards that one of those holds.
    pub(crate) fn share(&self) -> Option<f64> {
        self.partial().map(|(_, shards)| shards.share()).reduce(f64::max)
    }
}

impl Shared {
    pub(crate) fn roster(&self) -> Option<Roster> {
        self.fellows.get()?.roster()
    }

    pub(crate) fn tell(&self, nodes: &[u64], note: &Note) -> Result<()> {
        let note = note.to_packet()?;
        self.fellows.get().inspect(|fellows| fellows.tell(nodes, note));
        Ok(())
    }

    /// The answers of the nodes that gave one.
    pub(crate) fn ask<T: Packet>(&self, nodes: &[u64], note: &Note) -> Result<Vec<(u64, T)>> {
        let note = note.to_packet()?;
        let answers = self.fellows.get().map(|fellows| fellows.ask(nodes, note)).unwrap_or_default();
        Ok(nodes
            .iter()
            .zip(answers)
            .filter_map(|(node, answer)| Some((*node, T::from_packet(&answer.ok()?).ok()?)))
            .collect())
    }
}
