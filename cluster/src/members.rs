//! The cluster as an operator sees and steers it.

use tropism_client::rpc::Greeting;
use tropism_client::{ClusterStatus, Member};
use tropism_storage::{MOST_RECEIPTS, Result, Version};

use crate::Cluster;
use crate::health::Condition;
use crate::wire::Fault;

impl Cluster {
    /// The latest version that this node has, and the cluster's quads and terms then.
    pub fn totals(&self) -> (Version, u64, u64) {
        let ledger = self.replica.ledger();
        (ledger.version, ledger.quads, ledger.terms)
    }

    /// What a client needs to know before it sends a write again.
    pub fn greeting(&self) -> Greeting {
        Greeting {
            cluster: Some(self.links.cluster.clone()),
            version: self.totals().0.0,
            remembered: MOST_RECEIPTS as u64,
            instance: None,
        }
    }

    /// The members as this node sees them. It needs no majority.
    pub fn status(&self) -> ClusterStatus {
        let nodes = self.nodes();
        let voters = self.voters();
        let staying = self.staying();
        let count = self.shards();
        let map = self.replica.ledger().map.clone();
        let replicas = self.replica.ledger().replicas;
        let furthest = nodes.keys().map(|node| self.links.last_pong(*node).applied).max().unwrap_or(0);
        let describe = |(id, url)| {
            let pong = self.links.last_pong(id);
            let health = self.links.health(id);
            let mut member = Member::default();
            member.id = id;
            member.url = url;
            member.role = match voters.contains(&id) {
                _ if self.leader_id() == Some(id) => "leader",
                true => "voter",
                false => "learner",
            }
            .into();
            member.up = health.condition != Condition::Down;
            member.condition = format!("{:?}", health.condition).to_lowercase();
            member.cause = health.cause;
            member.release = pong.release;
            member.leaving = !staying.contains(&id);
            member.lag = furthest.saturating_sub(pong.applied);
            member.live_bytes = pong.live_bytes;
            member.shards = map.of(id).numbers(count).map(|number| number as u32).collect();
            member
        };
        let is_founded = nodes.contains_key(&self.id) && replicas > 0;
        let sound = map.only(|node| self.links.condition(node) <= Condition::Checking);
        let mut status = ClusterStatus::default();
        status.node = self.id;
        status.replicas = replicas as u64;
        status.term = self.with_metrics(|metrics| metrics.current_term);
        status.shards_moving = if is_founded { map.distance(&self.target(&map), count) } else { count } as u64;
        status.shards_at_risk = sound.scarce(replicas.min(staying.len())).numbers(count).count() as u64;
        status.log_bytes = self.local.log.content().bytes;
        status.handoff_bytes = self.local.handoffs.bytes();
        status.members = nodes.clone().into_iter().map(describe).collect();
        status
    }

    /// Starts to remove the node with this id or URL, and returns its id.
    pub async fn remove(&self, name: &str) -> Result<u64> {
        let named =
            self.nodes().into_iter().filter(|(id, url)| id.to_string() == name || url == name.trim_end_matches('/'));
        let node = match named.map(|(id, _)| id).collect::<Vec<_>>()[..] {
            [node] => node,
            [] => {
                return Err(
                    Fault::Refused(format!("the cluster has no node {name}; `tropism cluster` lists them")).into()
                );
            }
            _ => return Err(Fault::Refused(format!("several nodes have had the address {name}; give an id")).into()),
        };
        self.patiently(|| self.ask_leader(async move |peer, context| peer.dismiss(context, node).await)).await?;
        self.catch_up().await.map(|_| node).or(Ok(node))
    }
}
