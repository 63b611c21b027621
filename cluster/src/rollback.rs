//! Keeps a node that was started from an older copy of its folder from undoing what it has forgotten.
//!
//! Raft counts on a node to remember its votes and its entries. Each ping tells the node how far it has been seen to
//! get. If its log ends before that, it was rolled back, and it takes no part in Raft until it has asked so many of the
//! other voters that any majority it belonged to includes one of them. From then on it answers as if it had their
//! latest vote and their longest log, until it really has.

use std::collections::BTreeMap;
use std::path::PathBuf;

use futures::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tropism_storage::{Disk, Result};

use crate::raft::{LogId, Vote};
use crate::wire::{Fault, Reply};
use crate::{Cluster, NodeId, files};

/// For each other node, the furthest that it has said that it has applied the log.
pub(crate) struct Progress {
    disk: Disk,
    path: PathBuf,
    heard: Mutex<BTreeMap<NodeId, u64>>,
    /// What the file has.
    saved: Mutex<BTreeMap<NodeId, u64>>,
}

impl Progress {
    /// An unreadable file counts as an empty one, because the next pings tell the same again.
    pub(crate) fn open(disk: Disk, path: PathBuf) -> Self {
        let saved: BTreeMap<NodeId, u64> = files::load_json(&path).ok().flatten().unwrap_or_default();
        Self { disk, path, heard: Mutex::new(saved.clone()), saved: Mutex::new(saved) }
    }

    pub(crate) fn of(&self, node: NodeId) -> u64 {
        self.heard.lock().get(&node).copied().unwrap_or(0)
    }

    pub(crate) fn note(&self, node: NodeId, applied: u64) {
        let mut heard = self.heard.lock();
        let furthest = heard.entry(node).or_default();
        *furthest = applied.max(*furthest);
    }

    /// Writes it to the disk, if it has changed, so that a rollback is noticed after this node's restart too.
    pub(crate) fn save(&self) -> Result<()> {
        let mut saved = self.saved.lock();
        let heard = self.heard.lock().clone();
        if heard != *saved {
            files::save_json(&self.disk, &self.path, &heard)?;
            *saved = heard;
        }
        Ok(())
    }
}

/// How far a node has got in Raft.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Position {
    pub vote: Option<Vote>,
    pub last: Option<LogId>,
    /// The voters as its log has them, each with its address.
    pub voters: BTreeMap<NodeId, String>,
}

#[derive(Default)]
pub(crate) struct Fence(Mutex<Stage>);

#[derive(Default)]
enum Stage {
    #[default]
    Open,
    /// It does not know yet what it may have forgotten.
    Closed,
    /// It may have been as far as this.
    Behind(Position),
}

fn fenced() -> Fault {
    Fault::unavailable("it was started from an older copy of its folder, and is catching up")
}

impl Fence {
    pub(crate) fn close(&self) {
        let mut stage = self.0.lock();
        if let Stage::Open = *stage {
            tracing::error!("this node's folder is older than the cluster has seen it; it catches up before it votes");
            *stage = Stage::Closed;
        }
    }

    pub(crate) fn check_open(&self) -> Reply<()> {
        matches!(*self.0.lock(), Stage::Open).then_some(()).ok_or_else(fenced)
    }

    /// Refuses a leader that this node may have seen replaced.
    pub(crate) fn check_leader(&self, vote: &Vote) -> Reply<()> {
        match &*self.0.lock() {
            Stage::Open => Ok(()),
            Stage::Behind(reached) if Some(vote.leader_id) >= reached.vote.map(|vote| vote.leader_id) => Ok(()),
            _ => Err(fenced()),
        }
    }

    /// Refuses a candidate whose log may lack an entry that this node has confirmed.
    pub(crate) fn check_candidate(&self, vote: &Vote, last: Option<LogId>) -> Reply<()> {
        self.check_leader(vote)?;
        match &*self.0.lock() {
            Stage::Behind(reached) if last < reached.last => Err(fenced()),
            _ => Ok(()),
        }
    }
}

/// How far `own` can have got, if `answers` include a member of every majority that it can have been in.
fn furthest(own: NodeId, answers: &BTreeMap<NodeId, Position>) -> Option<Position> {
    let longest = answers.values().max_by_key(|position| position.last)?;
    let silent = longest.voters.keys().filter(|voter| **voter == own || !answers.contains_key(voter));
    let vote = answers.values().filter_map(|position| position.vote).max_by_key(|vote| vote.leader_id);
    (2 * silent.count() <= longest.voters.len()).then(|| Position { vote, ..longest.clone() })
}

impl Cluster {
    pub(crate) fn position(&self) -> Position {
        let voters = self.voters();
        let voters = self.nodes().into_iter().filter(|(node, _)| voters.contains(node)).collect();
        let log = self.local.log.content();
        Position { vote: log.vote, last: log.last(), voters }
    }

    /// Takes the next step toward opening a fence that is closed.
    pub(crate) async fn lift_fence(&self) {
        let fence = &self.local.fence;
        let is_closed = matches!(*fence.0.lock(), Stage::Closed);
        if is_closed && let Some(reached) = furthest(self.id, &self.ask_positions().await) {
            *fence.0.lock() = Stage::Behind(reached);
        }
        let own = self.position();
        let mut stage = fence.0.lock();
        if let Stage::Behind(reached) = &*stage
            && own.last >= reached.last
            && own.vote.map(|vote| vote.leader_id) >= reached.vote.map(|vote| vote.leader_id)
        {
            tracing::info!("this node has the log that its folder lacked");
            *stage = Stage::Open;
        }
    }

    async fn ask_positions(&self) -> BTreeMap<NodeId, Position> {
        let ask = async |link: std::sync::Arc<crate::link::Link>| {
            Some((link.node, link.call_control(async |peer, context| peer.position(context).await).await.ok()?))
        };
        let answers: BTreeMap<_, _> =
            join_all(self.links.others().into_iter().map(ask)).await.into_iter().flatten().collect();
        // Voters may have joined since the folder was copied. They are asked in the next round.
        answers.values().flat_map(|position| &position.voters).for_each(|(node, url)| _ = self.links.open(*node, url));
        answers
    }
}

#[cfg(test)]
mod tests {
    use openraft::testing::log_id;

    use super::*;
    use crate::raft::Types;

    fn position(term: u64, index: u64, voters: u64) -> Position {
        let voters = (1..=voters).map(|node| (node, String::new())).collect();
        Position { vote: Some(Vote::new(term, 2)), last: Some(log_id::<Types>(term, 2, index)), voters }
    }

    #[test]
    fn a_rolled_back_node_waits_for_a_member_of_every_majority() {
        let is_enough = |voters: u64, answering: u64| {
            furthest(1, &(2..2 + answering).map(|node| (node, position(1, 1, voters))).collect()).is_some()
        };
        assert_eq!([is_enough(2, 1), is_enough(3, 2), is_enough(4, 2), is_enough(5, 3)], [true; 4]);
        assert_eq!([is_enough(2, 0), is_enough(3, 1), is_enough(4, 1), is_enough(5, 2)], [false; 4]);
    }

    #[test]
    fn it_refuses_the_leaders_and_candidates_that_it_would_have_refused() {
        let fence = Fence::default();
        fence.close();
        assert!(fence.check_leader(&Vote::new(9, 2)).is_err());
        let answers = BTreeMap::from([(2, position(4, 10, 3)), (3, position(5, 12, 3))]);
        *fence.0.lock() = Stage::Behind(furthest(1, &answers).unwrap());
        assert_eq!([4, 5].map(|term| fence.check_leader(&Vote::new(term, 2)).is_ok()), [false, true]);
        let candidate = |index| fence.check_candidate(&Vote::new(6, 3), position(5, index, 3).last).is_ok();
        assert_eq!([11, 12].map(candidate), [false, true]);
    }
}
