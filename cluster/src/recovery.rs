//! Reads the folders of stopped members, and makes one whole store of them.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use openraft::EntryPayload;
use tropism_storage::{
    DiskStep, Draft, ErrorKind, Operation, Packet, Result, Shards, Snapshot, Store, Target, Version,
};

use crate::NodeId;
use crate::files::{self, Paths};
use crate::handoff::read_steps;
use crate::ledger::{Body, Command, Commit, Ledger};
use crate::raft::{Entry, LogContent, State};
use crate::seat::Identity;

fn refused(problem: String) -> tropism_storage::Error {
    ErrorKind::InvalidOption(problem).into()
}

/// A stopped member.
struct Survivor {
    store: Arc<Store>,
    paths: Paths,
    identity: Identity,
    state: State,
    log: LogContent,
}

impl Survivor {
    fn open(store: &Arc<Store>) -> Result<Self> {
        let paths = Paths::of(store);
        let alone =
            || refused(format!("{} is no member of a cluster, and needs no recovery", store.folder().display()));
        Ok(Self {
            store: Arc::clone(store),
            identity: files::load_json(&paths.identity())?.ok_or_else(alone)?,
            state: State::read(&paths.snapshot())?,
            log: LogContent::read(&paths.log())?.0,
            paths,
        })
    }

    /// Follows `entries` as far as this member's shards can, and returns them then, with the ledger at the end.
    ///
    /// It commits nothing. An entry that no leader got to commit is taken too, as a new leader would take it.
    fn replay(&self, entries: &BTreeMap<u64, &Entry>, all: &[Self]) -> Result<(Snapshot, Ledger)> {
        let mut state = self.state.clone();
        let mut snapshot = Snapshot::clone(&self.store.snapshot());
        while let Some(entry) = entries.get(&state.applied.map_or(0, |applied| applied.index + 1)) {
            if let EntryPayload::Normal(command @ Command::Commit(commit)) = &entry.payload
                && let Some((version, map)) = state.ledger.outcome(command, entry.log_id.leader_id.term)
                && version > snapshot.version()
                && !map.of(self.identity.node).is_empty()
            {
                match self.follow(&snapshot, commit, all) {
                    Err(error) if error.is_about_disk() => return Err(error),
                    next => snapshot = next.ok().flatten().unwrap_or(snapshot),
                }
            }
            state.apply(entry);
        }
        Ok((snapshot, state.ledger))
    }

    /// The version after a commit, if there is a way to it.
    fn follow(&self, base: &Snapshot, commit: &Commit, all: &[Self]) -> Result<Option<Snapshot>> {
        if commit.body.is_staged_on(self.identity.node) {
            return self.store.staged(commit.tag).map(Some);
        } else if base.version() != commit.base {
            return Ok(None);
        }
        let mut draft = self.store.draft(base);
        match &commit.body {
            Body::Staged(_) => {}
            Body::Logged(steps) => {
                Vec::<Operation>::from_packet(steps)?.into_iter().try_for_each(|step| draft.apply(step))?
            }
            Body::Handoff { .. } => {
                // A node that failed to become a keeper may have a part of the file.
                let mut files = all.iter().map(|survivor| commit.handoff().file_in(&survivor.paths.handoffs()));
                let Some(whole) = files.find(|file| read_steps(file, |_| Ok(())).is_ok()) else { return Ok(None) };
                read_steps(&whole, |step| draft.apply(base.part_of(step, base.held())))?;
            }
        }
        draft.snapshot().map(Some)
    }
}

/// Some shards as one survivor has them.
struct Copy {
    node: NodeId,
    snapshot: Snapshot,
    /// Whether it is in the store that is being recovered, and has been checked, so that its blocks can stay.
    is_in_place: bool,
}

/// What a recovery keeps and loses.
#[derive(Clone, Debug, Default)]
pub struct Losses {
    /// The last commit that a survivor knows of. Any later one is lost.
    pub version: Version,
    /// The quads that the cluster had then.
    pub cluster_quads: u64,
    /// The quads that are kept.
    pub kept_quads: u64,
    /// The store's count of shards.
    pub shards: usize,
    /// The shards that no survivor has.
    pub lost: Shards,
    /// The shards that the survivors have only as of an earlier commit, each group with that commit.
    pub outdated: Vec<(Shards, Version)>,
    /// The quads on the surviving shards that go too, because they name a term that is lost.
    pub dangling_quads: u64,
    /// The survivors whose shards cannot be read, each with the damage.
    pub unreadable: Vec<(u64, String)>,
    /// The members whose folders were not given, each with its address and its shards.
    pub absent: Vec<(u64, String, Shards)>,
}

impl Losses {
    /// Whether every shard is there as of [`Self::version`].
    pub fn is_whole(&self) -> bool {
        self.lost.is_empty() && self.outdated.is_empty()
    }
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
            return Err(refused(format!("{} is a member of another cluster", stranger.store.folder().display())));
        }
        let (copies, ledger) = Self::replay(&all)?;
        let mut losses = Losses {
            version: ledger.version,
            cluster_quads: ledger.quads,
            shards: first.snapshot().shards(),
            ..Losses::default()
        };
        losses.absent = Self::absent(&all, &ledger);
        let mut draft = Self::gather(first, copies, &mut losses)?;
        if !losses.is_whole() {
            losses.dangling_quads = draft.make_whole()?;
        }
        draft.remember(ledger.receipts());
        losses.kept_quads = draft.snapshot()?.quads();
        Ok(Self { first: all.swap_remove(0), draft, losses })
    }

    /// Each survivor's shards after the longest log and as they are on disk, the first survivor's first.
    fn replay(all: &[Survivor]) -> Result<(Vec<Copy>, Ledger)> {
        // Where logs differ, the one that ends latest is right, as it is in an election.
        let mut by_end: Vec<&Survivor> = all.iter().collect();
        by_end.sort_by_key(|survivor| survivor.log.last());
        let mut entries: BTreeMap<u64, &Entry> = BTreeMap::new();
        for Survivor { log, .. } in by_end {
            // What this log has forgotten is taken from the earlier ones only if they lead up to it. If they do not, they
            // may end in entries that the cluster replaced.
            if log.purged.is_some_and(|purged| entries.get(&purged.index).is_none_or(|entry| entry.log_id != purged)) {
                entries.clear();
            }
            entries.split_off(&log.last().map_or(0, |last| last.index + 1));
            entries.extend(log.entries.iter().map(|(index, entry)| (*index, entry)));
        }
        let mut copies = Vec::new();
        let mut latest = Ledger::default();
        for survivor in all {
            let (snapshot, ledger) = survivor.replay(&entries, all)?;
            let node = survivor.identity.node;
            let is_in_place = copies.is_empty() && !survivor.store.verify_data(&|| false).is_data_damaged;
            copies.push(Copy { node, snapshot, is_in_place });
            copies.push(Copy { node, snapshot: Snapshot::clone(&survivor.store.snapshot()), is_in_place: false });
            latest = if ledger.version > latest.version { ledger } else { latest };
        }
        Ok((copies, latest))
    }

    fn absent(all: &[Survivor], ledger: &Ledger) -> Vec<(u64, String, Shards)> {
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
        let absent = ledger.map.only(|node| all.iter().all(|survivor| survivor.identity.node != node));
        absent.holders().map(|(node, shards)| (node, urls.remove(&node).unwrap_or_default(), shards)).collect()
    }

    /// Takes each shard from the latest copy that has it and can be read.
    fn gather(store: &Store, mut copies: Vec<Copy>, losses: &mut Losses) -> Result<Draft> {
        // The store of a node that never got any shard holds all of them, empty, at version 0.
        copies.retain(|copy| copy.snapshot.version() > Version::default());
        copies.sort_by_key(|copy| std::cmp::Reverse(copy.snapshot.version()));
        losses.version = copies.first().map_or(losses.version, |copy| copy.snapshot.version().max(losses.version));
        'attempt: loop {
            let in_place = copies.first().filter(|copy| copy.is_in_place).map(|copy| copy.snapshot.clone());
            let mut draft = store.draft(in_place.as_ref().unwrap_or(&store.snapshot().emptied()));
            losses.lost = Shards::ALL;
            losses.outdated.clear();
            for (place, Copy { node, snapshot, .. }) in copies.iter().enumerate() {
                let shards = snapshot.held() & losses.lost;
                losses.lost = losses.lost - shards;
                draft.hold(shards, true);
                if !shards.is_empty() && snapshot.version() < losses.version {
                    losses.outdated.push((shards, snapshot.version()));
                }
                if shards.is_empty() || (place == 0 && in_place.is_some()) {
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
        store.unstage_before(Version(u64::MAX))?;
        // The identity goes last, because a store without one must have no log either.
        for path in
            [paths.handoffs(), paths.log(), paths.snapshot(), paths.progress(), paths.application(), paths.identity()]
        {
            let remove = || if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
            if path.exists() {
                disk.step(DiskStep::Remove, &path, remove)?;
                disk.sync(&paths.0)?;
            }
        }
        Ok(())
    }
}
