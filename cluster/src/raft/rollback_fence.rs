//! Keeps a node that was started from an older copy of its folder from undoing what it has forgotten.
//!
//! Raft counts on a node to remember its votes and its entries. Each ping tells the node how far it has been seen to
//! get. If its log ends before that, it was rolled back, and it takes no part in Raft until it has asked so many of the
//! other voters that any majority it belonged to includes one of them. From then on it answers as if it had their
//! latest vote and their longest log, until it really has. [`crate::consensus::rollback`] does the asking.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::error::{PeerError, PeerResult};
use crate::node_id::NodeId;
use crate::raft::types::{LogId, Vote};

/// How far a node has got in Raft.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RaftPosition {
    pub vote: Option<Vote>,
    /// The last entry of its log.
    pub last: Option<LogId>,
    /// The voters as its log has them, each with its address.
    pub voters: BTreeMap<NodeId, String>,
}

/// Says what part this node may take in Raft.
#[derive(Default)]
pub(crate) struct RollbackFence {
    state: Mutex<FenceState>,
}

#[derive(Default)]
enum FenceState {
    /// Nothing shows that it was rolled back.
    #[default]
    Open,
    /// It does not know yet what it may have forgotten.
    Closed,
    /// It may have been as far as this.
    Behind(RaftPosition),
}

fn fenced() -> PeerError {
    PeerError::unavailable("it was started from an older copy of its folder, and is catching up")
}

impl RollbackFence {
    /// Another node has seen this one further than its log goes.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        if let FenceState::Open = *state {
            tracing::error!("this node's folder is older than the cluster has seen it; it catches up before it votes");
            *state = FenceState::Closed;
        }
    }

    /// Fails unless the node takes its full part.
    pub(crate) fn check_open(&self) -> PeerResult<()> {
        match *self.state.lock() {
            FenceState::Open => Ok(()),
            _ => Err(fenced()),
        }
    }

    /// Whether the node has yet to learn what it may have forgotten.
    pub(crate) fn is_closed(&self) -> bool {
        matches!(*self.state.lock(), FenceState::Closed)
    }

    /// Learns how far the node `own` may have been, if enough of the other voters have answered.
    pub(crate) fn learn_from(&self, own: NodeId, answers: &BTreeMap<NodeId, RaftPosition>) {
        if let Some(reached) = furthest_position(own, answers) {
            *self.state.lock() = FenceState::Behind(reached);
        }
    }

    /// Opens the fence if the node, now at `own`, is as far as it may have been.
    pub(crate) fn open_if_caught_up(&self, own: &RaftPosition) {
        let mut state = self.state.lock();
        if let FenceState::Behind(reached) = &*state
            && own.last >= reached.last
            && own.vote.map(|vote| vote.leader_id) >= reached.vote.map(|vote| vote.leader_id)
        {
            tracing::info!("this node has the log that its folder lacked");
            *state = FenceState::Open;
        }
    }

    /// Refuses a leader that this node may have seen replaced.
    pub(crate) fn check_leader(&self, vote: &Vote) -> PeerResult<()> {
        match &*self.state.lock() {
            FenceState::Open => Ok(()),
            FenceState::Behind(reached) if Some(vote.leader_id) >= reached.vote.map(|vote| vote.leader_id) => Ok(()),
            _ => Err(fenced()),
        }
    }

    /// Refuses a candidate whose log may lack an entry that this node has confirmed.
    pub(crate) fn check_candidate(&self, vote: &Vote, last: Option<LogId>) -> PeerResult<()> {
        self.check_leader(vote)?;
        match &*self.state.lock() {
            FenceState::Behind(reached) if last < reached.last => Err(fenced()),
            _ => Ok(()),
        }
    }
}

/// How far `own` can have got, if `answers` include a member of every majority that it can have been in.
fn furthest_position(own: NodeId, answers: &BTreeMap<NodeId, RaftPosition>) -> Option<RaftPosition> {
    let longest = answers.values().max_by_key(|position| position.last)?;
    let silent = longest.voters.keys().filter(|voter| **voter == own || !answers.contains_key(voter));
    let vote = answers.values().filter_map(|position| position.vote).max_by_key(|vote| vote.leader_id);
    // If the silent voters, this node among them, were a majority, they could have gone further unseen.
    (2 * silent.count() <= longest.voters.len()).then(|| RaftPosition { vote, ..longest.clone() })
}

#[cfg(test)]
mod tests {
    use openraft::testing::log_id;

    use super::*;
    use crate::raft::types::RaftTypes;

    fn position(term: u64, index: u64, voters: u64) -> RaftPosition {
        let voters = (1..=voters).map(|node| (node, String::new())).collect();
        RaftPosition { vote: Some(Vote::new(term, 2)), last: Some(log_id::<RaftTypes>(term, 2, index)), voters }
    }

    #[test]
    fn a_rolled_back_node_waits_for_a_member_of_every_majority() {
        let is_enough = |voters: u64, answering: u64| {
            furthest_position(1, &(2..2 + answering).map(|node| (node, position(1, 1, voters))).collect()).is_some()
        };
        assert_eq!([is_enough(2, 1), is_enough(3, 2), is_enough(4, 2), is_enough(5, 3)], [true; 4]);
        assert_eq!([is_enough(2, 0), is_enough(3, 1), is_enough(4, 1), is_enough(5, 2)], [false; 4]);
    }

    #[test]
    fn it_refuses_the_leaders_and_candidates_that_it_would_have_refused() {
        let fence = RollbackFence::default();
        fence.close();
        assert!(fence.check_leader(&Vote::new(9, 2)).is_err());
        let answers = BTreeMap::from([(2, position(4, 10, 3)), (3, position(5, 12, 3))]);
        *fence.state.lock() = FenceState::Behind(furthest_position(1, &answers).unwrap());
        assert_eq!([4, 5].map(|term| fence.check_leader(&Vote::new(term, 2)).is_ok()), [false, true]);
        let candidate = |index| fence.check_candidate(&Vote::new(6, 3), position(5, index, 3).last).is_ok();
        assert_eq!([11, 12].map(candidate), [false, true]);
    }
}
