//! The part of the state machine that is the same on every node. It is the content of a Raft snapshot, in bincode.

use std::path::Path;

use openraft::EntryPayload;
use serde::{Deserialize, Serialize};
use tropism_storage::{ErrorKind, Result};

use crate::files;
use crate::metadata::cluster_metadata::ClusterMetadata;
use crate::raft::types::{LogId, RaftEntry, RaftMembership, RaftSnapshot, SnapshotMeta};

/// What the log adds up to, without the quads.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct AppliedState {
    /// The last entry applied.
    pub applied: Option<LogId>,
    pub membership: RaftMembership,
    pub metadata: ClusterMetadata,
}

impl AppliedState {
    /// A missing file is the state before any entry.
    pub(crate) fn read(path: &Path) -> Result<Self> {
        files::read(path)?.map_or_else(|| Ok(Self::default()), |bytes| Self::decode(&bytes, path))
    }

    pub(super) fn decode(mut bytes: &[u8], path: &Path) -> Result<Self> {
        let record = files::read_record(&mut bytes)
            .map_err(|cause| ErrorKind::Damaged(format!("{}: {cause}", path.display())))?;
        record.map(|record| record.value).ok_or_else(|| files::damaged(path))
    }

    /// The index of the last entry applied.
    pub(crate) fn index(&self) -> u64 {
        self.applied.map_or(0, |applied| applied.index)
    }

    /// Returns false if the entry is a void command.
    pub(crate) fn apply(&mut self, entry: &RaftEntry) -> bool {
        self.applied = Some(entry.log_id);
        match &entry.payload {
            EntryPayload::Normal(command) => return self.metadata.apply(command, entry.log_id.leader_id.term),
            EntryPayload::Membership(members) => self.membership = RaftMembership::new(self.applied, members.clone()),
            EntryPayload::Blank => {}
        }
        true
    }

    /// Pairs its encoded `bytes` with what openraft must know of them.
    pub(super) fn to_snapshot(&self, bytes: Vec<u8>) -> RaftSnapshot {
        RaftSnapshot {
            meta: SnapshotMeta { last_log_id: self.applied, last_membership: self.membership.clone() },
            snapshot: bytes,
        }
    }
}
