//! The folder of one stopped member, and how far a log can bring its shards.

use std::collections::BTreeMap;
use std::sync::Arc;

use openraft::EntryPayload;
use tropism_storage::{ErrorKind, Operation, Result, Snapshot, Store, WireFormat, WriteTarget};

use crate::files::{self, MemberPaths};
use crate::membership::identity::NodeIdentity;
use crate::metadata::cluster_metadata::{ClusterMetadata, NextVersion};
use crate::metadata::command::{CommitBody, CommitCommand, RaftCommand};
use crate::raft::applied_state::AppliedState;
use crate::raft::log_content::LogContent;
use crate::raft::types::RaftEntry;
use crate::store::handoffs::{handoff_path, read_handoff};

/// A stopped member.
pub(super) struct Survivor {
    pub store: Arc<Store>,
    pub paths: MemberPaths,
    pub identity: NodeIdentity,
    /// Its last snapshot of Raft's state machine.
    pub state: AppliedState,
    pub log: LogContent,
}

/// What a log makes of a survivor.
pub(super) struct ReplayedSurvivor {
    /// Its shards, as far as they could follow.
    pub snapshot: Snapshot,
    /// The metadata at the end of the log.
    pub metadata: ClusterMetadata,
}

impl Survivor {
    pub(super) fn open(store: &Arc<Store>) -> Result<Self> {
        let paths = MemberPaths::of(store);
        let alone = || {
            ErrorKind::InvalidOption(format!(
                "{} is no member of a cluster, and needs no recovery",
                store.folder().display()
            ))
        };
        Ok(Self {
            store: Arc::clone(store),
            identity: files::load_json(&paths.identity())?.ok_or_else(alone)?,
            state: AppliedState::read(&paths.snapshot())?,
            log: LogContent::read(&paths.log())?.content,
            paths,
        })
    }

    /// Follows `entries` as far as this member's shards can.
    ///
    /// It commits nothing. An entry that no leader got to commit is taken too, as a new leader would take it.
    pub(super) fn replay(&self, entries: &BTreeMap<u64, &RaftEntry>, all: &[Self]) -> Result<ReplayedSurvivor> {
        let mut state = self.state.clone();
        let mut snapshot = Snapshot::clone(&self.store.snapshot());
        while let Some(entry) = entries.get(&state.applied.map_or(0, |applied| applied.index + 1)) {
            if let EntryPayload::Normal(command @ RaftCommand::Commit(commit)) = &entry.payload
                && let Some(NextVersion { version, map }) =
                    state.metadata.next_version(command, entry.log_id.leader_id.term)
                && version > snapshot.version()
                && !map.of(self.identity.node).is_empty()
            {
                match self.apply_commit(&snapshot, commit, all) {
                    Err(error) if error.is_about_disk() => return Err(error),
                    Ok(Some(next)) => snapshot = next,
                    // The shards stay as they are. A later staged commit may still bring them up to date.
                    Ok(None) | Err(_) => {}
                }
            }
            state.apply(entry);
        }
        Ok(ReplayedSurvivor { snapshot, metadata: state.metadata })
    }

    /// The version after a commit, if there is a way to it.
    fn apply_commit(&self, base: &Snapshot, commit: &CommitCommand, all: &[Self]) -> Result<Option<Snapshot>> {
        if commit.body.is_staged_on(self.identity.node) {
            return self.store.staged(commit.tag).map(Some);
        } else if base.version() != commit.base {
            return Ok(None);
        }
        let mut draft = self.store.draft(base);
        match &commit.body {
            CommitBody::Staged(_) => {}
            CommitBody::Logged(steps) => {
                Vec::<Operation>::from_wire(steps)?.into_iter().try_for_each(|step| draft.apply(step))?
            }
            CommitBody::Handoff { .. } => {
                // A node that failed to become a keeper may have a part of the file.
                let mut files = all.iter().map(|survivor| handoff_path(&survivor.paths.handoffs(), commit.handoff()));
                let Some(whole) = files.find(|file| read_handoff(file, |_| Ok(())).is_ok()) else { return Ok(None) };
                read_handoff(&whole, |step| draft.apply(base.part_of(step, base.held())))?;
            }
        }
        draft.snapshot().map(Some)
    }
}
