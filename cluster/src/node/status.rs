//! The cluster as an operator sees it.

use tropism_client::{ClusterStatus, Member};

use crate::consensus::handle::Consensus;
use crate::health::Condition;
use crate::placement::policy::PlacementPolicy;
use crate::transport::links::PeerLinks;

/// The members as this node sees them. It needs no majority.
pub(crate) fn cluster_status(consensus: &Consensus, links: &PeerLinks, policy: &PlacementPolicy) -> ClusterStatus {
    let local = &links.local;
    let members = consensus.members();
    let voters = consensus.voters();
    let staying = consensus.staying_members();
    let count = local.machine.shard_count();
    let map = local.machine.metadata().map.clone();
    let replicas = local.machine.metadata().replicas;
    // A node's lag is measured from the one that has applied most.
    let furthest = members.keys().map(|node| links.last_ping(*node).applied).max().unwrap_or(0);
    let describe = |(id, url)| {
        let ping = links.last_ping(id);
        let health = links.health(id);
        let role = if consensus.leader().is_ok_and(|leader| leader.node == id) {
            "leader"
        } else if voters.contains(&id) {
            "voter"
        } else {
            "learner"
        };
        let mut member = Member::default();
        member.id = id;
        member.url = url;
        member.role = role.into();
        member.up = health.condition != Condition::Down;
        member.condition = format!("{:?}", health.condition).to_lowercase();
        member.cause = health.cause;
        member.release = ping.release;
        member.leaving = !staying.contains(&id);
        member.lag = furthest.saturating_sub(ping.applied);
        member.live_bytes = ping.live_bytes;
        member.shards = map.of(id).numbers(count).map(|number| number as u32).collect();
        member
    };
    // Until a new node has the log, it counts every shard as moving, so that the cluster does not seem balanced.
    let has_joined = members.contains_key(&local.id) && replicas > 0;
    let sound = map.only(|node| links.condition(node) <= Condition::Checking);
    let mut status = ClusterStatus::default();
    status.node = local.id;
    status.replicas = replicas as u64;
    status.term = consensus.with_metrics(|metrics| metrics.current_term);
    status.shards_moving = if has_joined { map.distance(&policy.target(&map), count) } else { count } as u64;
    status.shards_at_risk = sound.with_fewer_copies(replicas.min(staying.len())).numbers(count).count() as u64;
    status.log_bytes = local.log.content().bytes;
    status.handoff_bytes = local.handoffs.bytes();
    status.members = members.into_iter().map(describe).collect();
    status
}
