//! The cluster as an operator sees and steers it.

use tropism_client::rpc::Greeting;
use tropism_client::{ClusterStatus, Member};
use tropism_query::Cancellation;
use tropism_storage::{Result, Verified, Version};

use crate::Cluster;
use crate::ledger::MOST_REMEMBERED;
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
            remembered: MOST_REMEMBERED as u64,
        }
    }

    /// Has every member check its store, and blocks until each has or is found to be down.
    pub fn verify(&self, cancellation: &Cancellation) -> Vec<(u64, Result<Verified>)> {
        let start = |node| (node, self.send(node, |peer, context| async move { peer.verify(context).await }));
        let calls: Vec<_> = self.nodes().into_keys().map(start).collect();
        calls.into_iter().map(|(node, call)| (node, call.wait(cancellation).map_err(Into::into))).collect()
    }

    /// The members as this node sees them. It needs no majority.
    pub fn status(&self) -> ClusterStatus {
        let metrics = self.raft.metrics().borrow().clone();
        let (nodes, count) = (self.nodes(), self.shards());
        let (map, leaving, replicas) = {
            let ledger = self.replica.ledger();
            (ledger.map.clone(), ledger.leaving.clone(), ledger.replicas)
        };
        let heard = |node| {
            if node == self.id {
                self.pong(node)
            } else {
                self.links.get(node).map(|link| link.last_pong()).unwrap_or_default()
            }
        };
        let furthest = nodes.keys().map(|node| heard(*node).applied).max().unwrap_or(0);
        let describe = |(id, url)| {
            let mut member = Member::default();
            (member.id, member.url, member.lag, member.live_bytes) =
                (id, url, furthest.saturating_sub(heard(id).applied), heard(id).live_bytes);
            member.role = match metrics.membership_config.voter_ids().any(|voter| voter == id) {
                _ if metrics.current_leader == Some(id) => "leader",
                true => "voter",
                false => "learner",
            }
            .into();
            (member.up, member.leaving) = (self.links.is(id, |link| link.is_up()), leaving.contains(&id));
            member.shards = map.of(id).numbers(count).map(|number| number as u32).collect();
            member
        };
        let mut status = ClusterStatus::default();
        (status.node, status.replicas, status.term) = (self.id, replicas as u64, metrics.current_term);
        status.shards_moving =
            if nodes.contains_key(&self.id) && replicas > 0 { map.distance(&self.target(&map), count) } else { count }
                as u64;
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
