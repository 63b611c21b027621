//! Changes to the shard map.
//!
//! Each node whose shards change builds its next store beside the present one, from a version that stays readable while
//! queries and writes go on. Only its catching up with the writes since then takes the turn to write. One commit then
//! switches the map and all those stores.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use tropism_query::Cancellation;
use tropism_storage::{Draft, Operation, Packet, RequestId, Shards, Tag, Version};

use crate::health::Condition;
use crate::ledger::{Body, Commit};
use crate::map::ShardMap;
use crate::stream::Incoming;
use crate::versions::Kept;
use crate::wire::{Fault, Job, Move, Reply};
use crate::{Cluster, NodeId};

/// A move gives up its turn, and starts again, if its nodes take longer than this to catch up with the latest writes.
const LONGEST_TURN: Duration = Duration::from_secs(60);

/// This node's next store, as of the version that a move started from.
pub(crate) struct Copies {
    part: Move,
    base: Arc<Kept>,
    draft: Draft,
}

impl Copies {
    pub(crate) fn is_outdated(&self, latest: &Kept) -> bool {
        latest.map != self.base.map
    }
}

impl Cluster {
    /// On the leader. Every node that is to hold other shards than now, and some, must be up.
    ///
    /// The `repaired` nodes build their stores anew, even if their shards stay the same.
    pub(crate) async fn move_shards(
        self: &Arc<Self>,
        base: Arc<Kept>,
        target: ShardMap,
        repaired: &[NodeId],
    ) -> tropism_storage::Result<()> {
        let id = fastrand::u64(..);
        let mut parts = Vec::new();
        let changed = target.only(|node| target.of(node) != base.map.of(node) || repaired.contains(&node));
        for (turn, (node, shards)) in changed.holders().enumerate() {
            // A node takes what it has from itself, unless its store is in doubt.
            let is_trusted = self.links.condition(node) < Condition::Checking;
            let kept = if is_trusted { shards & base.map.of(node) } else { Shards::NONE };
            let mut sources = self.live(&base.map, base.version, shards - kept)?.cover(shards - kept, turn);
            sources.extend((!kept.is_empty()).then_some((node, kept)));
            parts.push((self.links.get(node)?, Move { id, base: base.version, sources }));
        }
        try_join_all(
            parts
                .iter()
                .map(|(link, part)| link.call(async |peer, context| peer.copy_shards(context, part.clone()).await)),
        )
        .await?;
        let slot = Arc::clone(self).take_turn().await?;
        if slot.base.map != base.map {
            return Err(Fault::unavailable("the shard map changed meanwhile").into());
        }
        let tag = slot.tag;
        let version = slot.base.version;
        let staged = try_join_all(
            parts
                .iter()
                .map(|(link, _)| link.call(async |peer, context| peer.stage_shards(context, id, tag, version).await)),
        );
        tokio::time::timeout(LONGEST_TURN, staged)
            .await
            .map_err(|_| Fault::unavailable("a node took too long to catch up"))??;
        let nodes: Vec<NodeId> = parts.iter().map(|(link, _)| link.node).collect();
        let commit = Commit { body: Body::Staged(nodes), map: Some(target), ..slot.blank_commit() };
        slot.commit(commit, RequestId::random()).await
    }

    pub(crate) fn copy_shards(&self, part: Move, base: Arc<Kept>, cancellation: &Cancellation) -> Reply<()> {
        self.drafts.copies.lock().take();
        let mut draft = self.replica.store.draft(&base.snapshot);
        let held = base.snapshot.held();
        // A node that gives up no shard adds to its store. Any other builds it anew, from itself too.
        let keeps = part.sources.contains(&(self.id, held));
        draft.hold(part.sources.iter().map(|(_, shards)| *shards).collect(), keeps);
        for &source in part.sources.iter().filter(|(node, _)| !keeps || *node != self.id) {
            self.take_shards(source, None, base.version, &mut draft, cancellation)?;
        }
        *self.drafts.copies.lock() = Some(Copies { part, base, draft });
        Ok(())
    }

    pub(crate) fn stage_shards(&self, id: u64, tag: Tag, version: Version, cancellation: &Cancellation) -> Reply<()> {
        let lost = || Fault::unavailable("a node has lost the shards that it had copied");
        let Copies { part, base, mut draft } =
            self.drafts.copies.lock().take_if(|copies| copies.part.id == id).ok_or_else(lost)?;
        for &source in part.sources.iter().filter(|_| version > base.version) {
            self.take_shards(source, Some(base.version), version, &mut draft, cancellation)?;
        }
        self.replica.store.stage(tag, draft, version.next())?.then_some(()).ok_or_else(lost)
    }

    fn take_shards(
        &self,
        (node, shards): (NodeId, Shards),
        since: Option<Version>,
        version: Version,
        draft: &mut Draft,
        cancellation: &Cancellation,
    ) -> Reply<()> {
        let mut steps =
            Incoming::start(&self.runtime, self.links.get(node), Job::Shards { version, shards, since }, cancellation);
        while let Some(packet) = steps.packet()? {
            cancellation.check()?;
            metrics::counter!("tropism_shard_bytes_total").increment(if node == self.id {
                0
            } else {
                packet.len() as u64
            });
            draft.step(Operation::from_packet(&packet)?)?;
        }
        Ok(())
    }
}
