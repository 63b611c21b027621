//! What the Raft log carries, and the state that all nodes derive from it.
//!
//! These types are on disk in bincode, which names nothing. A release may add variants at the end, and no field.

use std::collections::{BTreeSet, VecDeque};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tropism_storage::{Changes, MOST_RECEIPTS, Receipt, RequestId, Result, Shards, Tag, Version};

use crate::NodeId;
use crate::handoff::HandoffId;
use crate::map::ShardMap;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    /// The first node brings its store in.
    Found(Founding),
    Commit(Commit),
    /// A node is to give up its shards and its membership.
    Leave(NodeId),
    /// Every holder has the log up to this index, so any node may forget it.
    Floor(u64),
    /// Before `Found`, the first node brings in the receipts of its own writes, oldest first.
    Receipts(Vec<Receipt>),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Founding {
    pub node: NodeId,
    pub replicas: usize,
    pub version: Version,
    pub quads: u64,
    pub terms: u64,
}

/// The version after `base`. It is void unless `base` is the latest, and it is logged in the term that its tag names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Commit {
    pub tag: Tag,
    pub base: Version,
    /// See [`RequestId::packed`].
    pub request: u128,
    pub body: Body,
    pub map: Option<ShardMap>,
    pub changes: Changes,
    /// The terms in the dictionary afterwards, if that can have changed.
    pub terms: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Body {
    /// A list of operations, for each holder to apply.
    Logged(Bytes),
    /// These nodes have the new version on disk already. Nothing changes for the other holders.
    Staged(Vec<NodeId>),
    /// The `staged` nodes have the new version on disk already. The other holders get its steps from the `keepers`.
    Handoff { staged: Vec<NodeId>, keepers: Vec<NodeId> },
}

impl Body {
    pub(crate) fn is_staged_on(&self, node: NodeId) -> bool {
        matches!(self, Self::Staged(staged) | Self::Handoff { staged, .. } if staged.contains(&node))
    }
}

impl Commit {
    pub(crate) fn handoff(&self) -> HandoffId {
        HandoffId { version: self.base.next(), tag: self.tag }
    }
}

impl std::fmt::Display for Command {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Commit(commit) => write!(f, "the commit after version {}", commit.base),
            Self::Receipts(receipts) => write!(f, "{} receipts", receipts.len()),
            small => write!(f, "{small:?}"),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// Zero until the cluster is founded.
    pub replicas: usize,
    pub version: Version,
    pub map: ShardMap,
    pub quads: u64,
    pub terms: u64,
    /// The nodes that are leaving or have left.
    pub leaving: BTreeSet<NodeId>,
    pub floor: u64,
    recent: VecDeque<Receipt>,
}

impl Ledger {
    /// The new version and its map, if a command that is logged in `term` makes one.
    pub(crate) fn outcome(&self, command: &Command, term: u64) -> Option<(Version, ShardMap)> {
        match command {
            Command::Found(founding) if self.replicas == 0 => {
                Some((founding.version, [(founding.node, Shards::ALL)].into_iter().collect()))
            }
            Command::Commit(commit) if commit.base == self.version && commit.tag.0 == term => {
                Some((self.version.next(), commit.map.as_ref().unwrap_or(&self.map).clone()))
            }
            _ => None,
        }
    }

    /// Returns false if the command is void.
    pub(crate) fn apply(&mut self, command: &Command, term: u64) -> bool {
        match (command, self.outcome(command, term)) {
            (Command::Leave(node), _) => _ = self.leaving.insert(*node),
            (Command::Floor(floor), _) => self.floor = self.floor.max(*floor),
            (Command::Receipts(receipts), _) if self.replicas == 0 => {
                self.recent = receipts.iter().rev().copied().collect()
            }
            (Command::Receipts(_), _) | (_, None) => return false,
            (&Command::Found(Founding { replicas, quads, terms, .. }), Some((version, map))) => {
                self.replicas = replicas;
                self.version = version;
                self.map = map;
                self.quads = quads;
                self.terms = terms;
            }
            (&Command::Commit(Commit { request, changes, terms, .. }), Some((version, map))) => {
                self.version = version;
                self.map = map;
                self.terms = terms.unwrap_or(self.terms);
                self.quads = (self.quads + changes.added).saturating_sub(changes.removed);
                self.recent.truncate(MOST_RECEIPTS - 1);
                self.recent.push_front(Receipt { request, changes });
            }
        }
        true
    }

    /// Oldest first.
    pub(crate) fn receipts(&self) -> Vec<Receipt> {
        self.recent.iter().rev().copied().collect()
    }

    /// What a recent request did, if it was committed. It fails if its key was used for another.
    pub(crate) fn recall(&self, request: RequestId) -> Result<Option<Changes>> {
        self.recent
            .iter()
            .find(|receipt| request.has_key_of(receipt))
            .map(|receipt| request.redeem(receipt))
            .transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_counts_only_on_its_own_base_and_in_its_own_term() {
        let mut ledger = Ledger::default();
        let founding = Command::Found(Founding { node: 1, replicas: 2, version: Version(5), quads: 10, terms: 3 });
        let changes = Changes { added: 2, removed: 1 };
        let body = Body::Staged(Vec::new());
        let commit = Command::Commit(Commit {
            tag: (7, 1),
            base: Version(5),
            request: 9 << 64,
            body,
            map: None,
            changes,
            terms: None,
        });
        let outcomes = [(&founding, 1), (&commit, 8), (&commit, 7), (&commit, 7), (&founding, 7)]
            .map(|(command, term)| ledger.apply(command, term));
        assert_eq!(outcomes, [true, false, true, false, false]);
        let recall = |key: u128| ledger.recall(RequestId { key: key << 64, body: None }).unwrap();
        assert_eq!((ledger.version, ledger.quads, recall(9), recall(8)), (Version(6), 11, Some(changes), None));
    }
}
