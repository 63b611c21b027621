//! Starts a task on another node, and streams its answer.

use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use tropism_storage::{Shards, WireFormat};

use crate::context::Context;
use crate::error::Result;
use crate::peers::page::{RowPage, malformed};
use crate::peers::task::{PeerTask, PeerWork};
use crate::peers::{Packets, Traffic};
use crate::rows::batch::Sink;
use crate::rows::flow::Flow;

/// Starts a task on a holder of each of `shards` that this node lacks. All of them run at once.
///
/// `work_for` is given the shards that one holder is to read.
pub(super) fn call_holders<'a>(
    context: &'a Context<'a>,
    shards: Shards,
    traffic: &'a Traffic,
    work_for: impl Fn(Shards) -> Result<PeerWork>,
) -> Result<Vec<PeerCall<'a>>> {
    let lacking = shards - context.snapshot.held();
    let peers = match &context.options.peers {
        Some(peers) if !lacking.is_empty() => peers,
        _ => return Ok(Vec::new()),
    };
    let call = |(node, shards)| call_node(context, node, shards, traffic, work_for(shards)?);
    peers.cover(lacking)?.into_iter().map(call).collect()
}

/// Starts a task on one node, which holds `shards`.
pub(super) fn call_node<'a>(
    context: &'a Context<'a>,
    node: u64,
    shards: Shards,
    traffic: &'a Traffic,
    work: PeerWork,
) -> Result<PeerCall<'a>> {
    let is_exchange = !matches!(work, PeerWork::Fragment(_) | PeerWork::Whole(_));
    let default_graph = (&context.default_graph).into();
    let named_graphs = (&context.named_graphs).into();
    let task = PeerTask { shards, default_graph, named_graphs, work }.to_wire()?;
    traffic.own.fetch_add(task.len() as u64, Relaxed);
    if is_exchange {
        metrics::counter!("tropism_exchange_bytes_total").increment(task.len() as u64);
        metrics::counter!("tropism_exchanges_total").increment(1);
        context.exchanged.fetch_add(task.len() as u64, Relaxed);
    }
    let packets =
        context.options.peers.as_ref().ok_or_else(malformed)?.start(node, task, &context.options.cancellation);
    Ok(PeerCall { context, packets, is_exchange, traffic })
}

/// A task that another node is running. Dropping it cancels the task.
pub(super) struct PeerCall<'a> {
    context: &'a Context<'a>,
    packets: Box<dyn Packets>,
    /// Whether it serves a join between nodes, whose cost a replica could save. A fragment's rows must come anyway.
    is_exchange: bool,
    traffic: &'a Traffic,
}

impl PeerCall<'_> {
    /// Writes an answer that is bytes, and not pages of rows.
    pub(super) fn copy_to(mut self, out: &mut dyn Write) -> Result<()> {
        while let Some(packet) = self.packets.next()? {
            out.write_all(&packet)?;
        }
        Ok(())
    }

    /// Passes on all the rows of the answer.
    pub(super) fn drain(mut self, out: Sink<'_>) -> Flow {
        let context = self.context;
        loop {
            let asked = Instant::now();
            let packet = self.packets.next()?;
            if self.is_exchange {
                context.waited.fetch_add(asked.elapsed().as_nanos() as u64, Relaxed);
            }
            let Some(packet) = packet else { return Ok(()) };
            let page = RowPage::from_wire(&packet)?;
            self.traffic.own.fetch_add(packet.len() as u64, Relaxed);
            self.traffic.further.fetch_add(page.exchanged, Relaxed);
            // Of a fragment, only the exchanges that it made in turn count.
            context.exchanged.fetch_add(if self.is_exchange { packet.len() as u64 } else { page.exchanged }, Relaxed);
            // The nodes wait side by side, so the query has waited as long as the slowest.
            context.waited.fetch_max(page.waited, Relaxed);
            out(page.into_batch(|term| context.intern_unstored(term))?)?;
        }
    }
}
