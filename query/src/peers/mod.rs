//! The other nodes of a cluster, as a query sees them.
//!
//! A node sends another a `task`, which that one runs on some of its shards in `serve`, and gets `page`s of rows back.
//! A `selection` is the task that fills a replica.

mod page;
mod selection;
mod serve;
mod task;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

pub(crate) use page::Page;
pub use selection::{Keys, Selection};
pub use serve::serve_task;
pub(crate) use task::{Fragment, QuadsTask, StarTask, Work};
use tropism_storage::{Change, Packet, Shards, TermId, Version};

use crate::context::Context;
use crate::exec::{Flow, Sink};
use crate::{Cancellation, Result};

/// Reaches the nodes that hold the shards which a snapshot lacks, at that snapshot's version.
pub trait Peers: Send + Sync {
    /// Divides shards among as few live holders as it can.
    fn cover(&self, shards: Shards) -> tropism_storage::Result<Vec<(u64, Shards)>>;

    /// Has a node pass `task` to [`serve_task`]. This does not wait. Dropping the result cancels the task.
    fn start(&self, node: u64, task: Vec<u8>, cancellation: &Cancellation) -> Box<dyn Packets>;

    /// The rows of a predicate, on any shard, that the commits after `version` have named, each as it is now and with its
    /// subject as the key. `None` if one of those commits was large, or is no longer remembered.
    fn changes_since(&self, version: Version, predicate: TermId) -> Option<Vec<Change>>;
}

/// What a task writes, as it is asked for.
pub trait Packets {
    /// The next packet, or `None` once the task has succeeded.
    fn next(&mut self) -> Result<Option<Vec<u8>>>;
}

/// A task that another node is running.
pub(crate) struct Call<'a> {
    context: &'a Context<'a>,
    packets: Box<dyn Packets>,
    is_exchange: bool,
    traffic: &'a Traffic,
}

/// The bytes that one step of a plan has moved.
#[derive(Default)]
pub(crate) struct Traffic {
    /// Its own tasks and their answers.
    pub own: AtomicU64,
    /// What the nodes that ran those exchanged in turn.
    pub further: AtomicU64,
}

impl<'a> Context<'a> {
    /// The node that reads each part of `shards` that this one lacks.
    pub(crate) fn holders(&self, shards: Shards) -> Result<Vec<(u64, Shards)>> {
        let foreign = shards - self.snapshot.held();
        match &self.options.peers {
            Some(peers) if !foreign.is_empty() => Ok(peers.cover(foreign)?),
            _ => Ok(Vec::new()),
        }
    }

    pub(crate) fn call(&'a self, (node, shards): (u64, Shards), work: Work, traffic: &'a Traffic) -> Result<Call<'a>> {
        let is_exchange = !matches!(work, Work::Fragment(_));
        let task = task::Task { shards, graphs: [&self.default_graph, &self.named_graphs].map(Into::into), work }
            .to_packet()?;
        traffic.own.fetch_add(task.len() as u64, Relaxed);
        if is_exchange {
            metrics::counter!("tropism_exchange_bytes_total").increment(task.len() as u64);
            metrics::counter!("tropism_exchanges_total").increment(1);
            self.exchanged.fetch_add(task.len() as u64, Relaxed);
        }
        let peers = self
            .options
            .peers
            .as_ref()
            .ok_or_else(|| tropism_storage::Error::unavailable("there are no other nodes"))?;
        Ok(Call { context: self, packets: peers.start(node, task, &self.options.cancellation), is_exchange, traffic })
    }
}

impl Call<'_> {
    /// Passes on all the rows of the answer.
    pub(crate) fn drain(mut self, out: Sink<'_>) -> Flow {
        loop {
            let asked = Instant::now();
            let packet = self.packets.next()?;
            self.context
                .waited
                .fetch_add(if self.is_exchange { asked.elapsed().as_nanos() as u64 } else { 0 }, Relaxed);
            let Some(packet) = packet else { return Ok(()) };
            let page = Page::from_packet(&packet)?;
            self.traffic.own.fetch_add(packet.len() as u64, Relaxed);
            self.traffic.further.fetch_add(page.exchanged, Relaxed);
            self.context
                .exchanged
                .fetch_add(if self.is_exchange { packet.len() as u64 } else { page.exchanged }, Relaxed);
            self.context.waited.fetch_max(page.waited, Relaxed);
            out(page.into_batch(self.context)?)?;
        }
    }
}
