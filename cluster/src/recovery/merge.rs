//! Makes one whole store of the survivors' shards.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use openraft::EntryPayload;
use tropism_storage::{DiskStep, Draft, ErrorKind, Result, Shards, Snapshot, Store, Version, WriteTarget};

use crate::files;
use crate::metadata::cluster_metadata::ClusterMetadata;
use crate::node_id::NodeId;
use crate::raft::types::RaftEntry;
use crate::recovery::losses::Losses;
use crate::recovery::survivor::{ReplayedSurvivor, Survivor};

/// Some shards as one survivor has them.
struct SurvivingCopy {
    node: NodeId,
    snapshot: Snapshot,
    /// Whether it is in the store that is being recovered, and has been checked, so that its blocks can stay.
    is_in_place: bool,
}

/// One whole store, made from the survivors of a cluster and not yet committed.
pub struct Recovery {
    first: Survivor,
    draft: Draft,
    losses: Losses,
}

impl Recovery {
    /// Builds it beside the store of `first`, with the best copy of each shard. It changes no store.
    pub fn prepare(first: &Arc<Store>, others: &[Arc<Store>]) -> Result<Self> {
        let mut all = [first].into_iter().chain(others).map(Survivor::open).collect::<Result<Vec<_>>>()?;
        if let Some(stranger) = all.iter().find(|survivor| survivor.identity.cluster != all[0].identity.cluster) {
            return Err(ErrorKind::InvalidOption(format!(
                "{} is a member of another cluster",
                stranger.store.folder().display()
            ))
            .into());
        }
        let (copies, metadata) = Self::replay(&all)?;
        let mut losses = Losses {
            version: metadata.version,
            cluster_quads: metadata.quads,
            shards: first.snapshot().shards(),
            ..Losses::default()
        };
        losses.absent = Self::absent_members(&all, &metadata);
        let mut draft = Self::gather_shards(first, copies, &mut losses)?;
        if !losses.is_whole() {
            // A term is on the shard of its hash, so the quads that are kept may name terms that are not.
            losses.dangling_quads = draft.make_whole()?;
        }
        draft.remember(metadata.receipts());
        losses.kept_quads = draft.snapshot()?.quads();
        Ok(Self { first: all.swap_remove(0), draft, losses })
    }

    /// Each survivor's shards after the longest log and as they are on disk, the first survivor's first.
    fn replay(all: &[Survivor]) -> Result<(Vec<SurvivingCopy>, ClusterMetadata)> {
        // Where logs differ, the one that ends latest is right, as it is in an election.
        let mut by_end: Vec<&Survivor> = all.iter().collect();
        by_end.sort_by_key(|survivor| survivor.log.last());
        let mut entries: BTreeMap<u64, &RaftEntry> = BTreeMap::new();
        for Survivor { log, .. } in by_end {
            // What this log has forgotten is taken from the earlier ones only if they lead up to it. If they do not,
            // they may end in entries that the cluster replaced.
            if log.purged.is_some_and(|purged| entries.get(&purged.index).is_none_or(|entry| entry.log_id != purged)) {
                entries.clear();
            }
            // This log replaces whatever the earlier ones have beyond its end.
            entries.split_off(&log.last().map_or(0, |last| last.index + 1));
            entries.extend(log.entries.iter().map(|(index, entry)| (*index, entry)));
        }
        let mut copies = Vec::new();
        let mut latest = ClusterMetadata::default();
        for survivor in all {
            let ReplayedSurvivor { snapshot, metadata } = survivor.replay(&entries, all)?;
            let node = survivor.identity.node;
            let is_in_place = copies.is_empty() && !survivor.store.verify_data(&|| false).is_data_damaged;
            copies.push(SurvivingCopy { node, snapshot, is_in_place });
            copies.push(SurvivingCopy {
                node,
                snapshot: Snapshot::clone(&survivor.store.snapshot()),
                is_in_place: false,
            });
            if metadata.version > latest.version {
                latest = metadata;
            }
        }
        Ok((copies, latest))
    }

    /// The holders whose folders were not given, each with its last known address and its shards.
    fn absent_members(all: &[Survivor], metadata: &ClusterMetadata) -> Vec<(u64, String, Shards)> {
        let mut urls = BTreeMap::new();
        for Survivor { state, log, .. } in all {
            let logged = log.entries.values().filter_map(|entry| match &entry.payload {
                EntryPayload::Membership(membership) => Some(membership),
                _ => None,
            });
            let memberships = [state.membership.membership()].into_iter().chain(logged);
            urls.extend(
                memberships.flat_map(|membership| membership.nodes()).map(|(id, node)| (*id, node.addr.clone())),
            );
        }
        let absent = metadata.map.only(|node| all.iter().all(|survivor| survivor.identity.node != node));
        absent.holders().map(|(node, shards)| (node, urls.remove(&node).unwrap_or_default(), shards)).collect()
    }

    /// Takes each shard from the latest copy that has it and can be read.
    fn gather_shards(store: &Store, mut copies: Vec<SurvivingCopy>, losses: &mut Losses) -> Result<Draft> {
        // The store of a node that never got any shard holds all of them, empty, at version 0.
        copies.retain(|copy| copy.snapshot.version() > Version::default());
        copies.sort_by_key(|copy| std::cmp::Reverse(copy.snapshot.version()));
        losses.version = copies.first().map_or(losses.version, |copy| copy.snapshot.version().max(losses.version));
        // A copy may turn out to be damaged halfway. The store is then built again without that survivor.
        'attempt: loop {
            let in_place = copies.first().filter(|copy| copy.is_in_place).map(|copy| copy.snapshot.clone());
            let mut draft = store.draft(in_place.as_ref().unwrap_or(&store.snapshot().emptied()));
            losses.lost = Shards::ALL;
            losses.outdated.clear();
            for (index, SurvivingCopy { node, snapshot, .. }) in copies.iter().enumerate() {
                let shards = snapshot.held() & losses.lost;
                losses.lost = losses.lost - shards;
                draft.hold(shards, true);
                if !shards.is_empty() && snapshot.version() < losses.version {
                    losses.outdated.push((shards, snapshot.version()));
                }
                if shards.is_empty() || (index == 0 && in_place.is_some()) {
                    continue;
                }
                match snapshot.copy_out(shards, &mut |step| draft.apply(step)) {
                    Err(error) if matches!(error.kind(), ErrorKind::Damaged(_)) => {
                        let damaged = *node;
                        losses.unreadable.push((damaged, error.to_string()));
                        copies.retain(|copy| copy.node != damaged);
                        continue 'attempt;
                    }
                    outcome => outcome?,
                }
            }
            return Ok(draft);
        }
    }

    /// What it keeps and loses.
    pub fn losses(&self) -> &Losses {
        &self.losses
    }

    /// The whole store, to read.
    pub fn into_snapshot(mut self) -> Result<Snapshot> {
        Ok(self.draft.snapshot()?.numbered(self.losses.version))
    }

    /// Makes the first survivor a store that stands alone. If that is interrupted, it can be done again.
    pub fn commit(self) -> Result<()> {
        let Survivor { store, paths, identity, .. } = self.first;
        let disk = store.disk()?;
        // From here on the node refuses to serve as a member, and later ignores the old cluster's calls.
        let mut former: Vec<String> = files::load_json(&paths.recovered())?.unwrap_or_default();
        former.push(identity.cluster);
        files::save_json(&disk, &paths.recovered(), &former)?;
        store.commit_draft(self.draft, self.losses.version.next())?;
        // No commit will ever name what the old cluster staged.
        store.unstage_before(Version(u64::MAX))?;
        // The identity goes last, because a store without one must have no log either.
        for path in
            [paths.handoffs(), paths.log(), paths.snapshot(), paths.progress(), paths.pending_join(), paths.identity()]
        {
            let remove = || if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
            if path.exists() {
                disk.step(DiskStep::Remove, &path, remove)?;
                disk.sync(&paths.folder)?;
            }
        }
        Ok(())
    }
}
