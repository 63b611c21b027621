//! The background work of every node, and that of the leader.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use openraft::ChangeMembers;
use tokio::time::sleep;
use tropism_storage::{Error, Result};

use crate::ledger::Command;
use crate::link::Link;
use crate::map::ShardMap;
use crate::{Cluster, NodeId};

const ROUND: Duration = Duration::from_millis(100);
const AFTER_FAILURE: Duration = Duration::from_secs(1);
const MOST_VOTERS: usize = 5;

pub(crate) fn start(cluster: &Arc<Cluster>) {
    every_round(cluster, "tidy up", |cluster| async move { cluster.tidy().await });
    every_round(cluster, "change the voters or compact the log", |cluster| async move {
        if cluster.leads() { cluster.settle_members().await.and(cluster.compact().await) } else { Ok(()) }
    });
    every_round(cluster, "move shards", |cluster| async move {
        if cluster.leads() { cluster.balance().await } else { Ok(()) }
    });
}

fn every_round<F: Future<Output = Result<()>> + Send + 'static>(
    cluster: &Arc<Cluster>,
    what: &'static str,
    work: fn(Arc<Cluster>) -> F,
) {
    let (cluster, stopping) = (Arc::clone(cluster), cluster.stopping.clone());
    tokio::spawn(stopping.run_until_cancelled_owned(async move {
        let mut last = String::new();
        loop {
            let cause = work(Arc::clone(&cluster)).await.err().map_or(String::new(), |error| error.to_string());
            if !cause.is_empty() && cause != last {
                tracing::warn!("cannot {what} yet: {cause}");
            }
            sleep(if cause.is_empty() { ROUND } else { AFTER_FAILURE }).await;
            last = cause;
        }
    }));
}

impl Cluster {
    /// Whether it is the leader, and has applied what earlier leaders committed.
    fn leads(&self) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow();
        metrics.state.is_leader()
            && metrics.last_applied.is_some_and(|applied| applied.leader_id.term == metrics.current_term)
    }

    async fn tidy(&self) -> Result<()> {
        self.nodes().iter().for_each(|(node, url)| _ = self.links.open(*node, url));
        self.links.prune();
        self.replica.versions.prune();
        self.latest().into_iter().for_each(|latest| self.drafts.prune(&latest));
        let (floor, applied) = (self.replica.ledger().floor, self.replica.index());
        let purged = self.raft.metrics().borrow().purged.map_or(0, |purged| purged.index);
        if floor > purged {
            // The snapshot must be one that has this floor, and so the map that made it safe.
            self.raft.trigger().snapshot().await.map_err(Error::unavailable)?;
            let wait = self.raft.wait(Some(AFTER_FAILURE));
            if wait
                .metrics(|metrics| metrics.snapshot.is_some_and(|snapshot| snapshot.index >= applied), "a snapshot")
                .await
                .is_ok()
            {
                self.raft.trigger().purge_log(floor).await.map_err(Error::unavailable)?;
            }
        }
        Ok(())
    }

    /// Makes the first five fit nodes voters, and takes out those that have left and hold nothing.
    async fn settle_members(&self) -> Result<()> {
        let membership = self.raft.metrics().borrow().membership_config.membership().clone();
        let (map, leaving) = {
            let ledger = self.replica.ledger();
            (ledger.map.clone(), ledger.leaving.clone())
        };
        let is_done = |node: &NodeId| leaving.contains(node) && (map.of(*node).is_empty());
        let present: BTreeSet<NodeId> = membership.voter_ids().collect();
        let fit = membership
            .learner_ids()
            .filter(|node| !leaving.contains(node) && self.has_logged(*node, self.replica.index()));
        let voters: BTreeSet<NodeId> =
            present.iter().copied().filter(|node| !is_done(node)).chain(fit).take(MOST_VOTERS).collect();
        let done: BTreeSet<NodeId> = membership.learner_ids().filter(is_done).collect();
        // A crash can leave a change half made, which the next one finishes.
        let change = match voters != present || membership.get_joint_config().len() > 1 {
            true if !voters.is_empty() => ChangeMembers::ReplaceAllVoters(voters),
            false if !done.is_empty() => ChangeMembers::RemoveNodes(done),
            _ => return Ok(()),
        };
        // A voter that is replaced is one that is leaving, so it does not stay on as a learner.
        self.raft.change_membership(change, false).await.map(drop).map_err(Error::unavailable)
    }

    /// Whether a node has the leader's log up to `index`.
    fn has_logged(&self, node: NodeId, index: u64) -> bool {
        let matched = self.raft.metrics().borrow().replication.as_ref().and_then(|matched| *matched.get(&node)?);
        matched.is_some_and(|matched| matched.index >= index)
    }

    /// Lets the nodes forget the older half of the log. A holder that lacks it loses its shards first.
    async fn compact(self: &Arc<Self>) -> Result<()> {
        let (applied, entries) = (self.replica.index(), self.settings.log_entries);
        if applied < self.replica.ledger().floor + entries {
            return Ok(());
        }
        let (slot, floor) = (Arc::clone(self).take_turn().await?, applied - entries / 2);
        let map = slot.base.map.only(|node| node == self.id || self.has_logged(node, floor));
        if !map.missing().is_empty() {
            return Err(Error::unavailable("a node that has the only copy of some shards is behind"));
        } else if map != slot.base.map {
            let commit = crate::ledger::Commit { map: Some(map), ..slot.blank_commit() };
            return slot.commit(commit).await;
        }
        // The turn keeps any node from becoming a holder meanwhile.
        Ok(self.propose(Command::Floor(floor)).await.map(drop)?)
    }

    /// The map that the cluster is working toward.
    pub(crate) fn target(&self, map: &ShardMap) -> ShardMap {
        let (nodes, ledger) = (self.nodes(), self.replica.ledger());
        let staying: Vec<NodeId> = nodes.into_keys().filter(|node| !ledger.leaving.contains(node)).collect();
        if staying.is_empty() { map.clone() } else { map.balanced(&staying, ledger.replicas, self.shards()) }
    }

    async fn balance(self: &Arc<Self>) -> Result<()> {
        let Ok(base) = self.latest() else { return Ok(()) };
        let target = self.target(&base.map);
        if target == base.map {
            return Ok(());
        }
        let floor = self.replica.ledger().floor;
        let is_fit = |node| node == self.id || (self.links.is(node, Link::is_up) && self.has_logged(node, floor + 1));
        if !target.holders().all(|(node, shards)| shards == base.map.of(node) || is_fit(node)) {
            return Ok(());
        }
        let copies = base.map.distance(&target, self.shards());
        self.move_shards(base, target).await?;
        tracing::info!("the shards are balanced, after {copies} were copied");
        Ok(())
    }
}
