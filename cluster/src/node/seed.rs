//! Calls to the *seed*, the node that `--join` names. They use the client's protocol, which needs no membership.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tropism_client::Client;
use tropism_client::rpc::{Applicant, Dialer};

use crate::node::cluster::Cluster;
use crate::timeouts::REDIAL_INTERVAL;
use crate::transport::protocol::PEER_PROTOCOL;

/// How long a node tries to reach the one that it is to join.
const SEED_TIMEOUT: Duration = Duration::from_secs(10);

/// The nodes of a new cluster are often started at once, so the first may not be listening yet.
pub(super) async fn connect_to_seed(seed: &str, dialer: &Dialer) -> Result<Client, tropism_client::Error> {
    let started = Instant::now();
    loop {
        match Client::builder([seed]).connect_by(dialer.clone()).await {
            Err(error) if error.kind() == tropism_client::ErrorKind::Connection && started.elapsed() < SEED_TIMEOUT => {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            outcome => return outcome,
        }
    }
}

/// Tells the node at `seed` where this member is now. That is needed only if the others have moved too.
pub(super) async fn announce_address(cluster: Arc<Cluster>, seed: String, dialer: Dialer) {
    let applicant = Applicant {
        protocol: PEER_PROTOCOL.into(),
        node: cluster.id(),
        url: cluster.links.url.clone(),
        shards: cluster.links.local.machine.shard_count() as u64,
        member_of: Some(cluster.links.cluster_name.clone()),
    };
    loop {
        tokio::time::sleep(2 * REDIAL_INTERVAL).await;
        // The work is done once the membership has the new address.
        if cluster.consensus.members().get(&cluster.id()).is_none_or(|listed| *listed == applicant.url) {
            return;
        }
        if let Ok(client) = connect_to_seed(&seed, &dialer).await {
            let _ = client.join(applicant.clone()).await;
        }
    }
}
