//! The background work of every node, and that of the leader.

mod compaction;
mod placement;
mod voters;

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tropism_storage::Result;

use crate::Cluster;

pub(crate) use voters::{FEWEST_VOTERS, MOST_VOTERS};

const ROUND: Duration = Duration::from_millis(50);
/// After a failure the pause starts at this, and doubles while the failures go on.
const AFTER_FAILURE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
const SAVE_PROGRESS_EVERY: Duration = Duration::from_secs(5);

/// Each task has its own loop, so that one that waits holds up no other.
pub(crate) fn start(cluster: &Arc<Cluster>) {
    every_round(cluster, "tidy up", |cluster| async move { cluster.tidy().await });
    every_round(cluster, "purge the log", |cluster| async move { cluster.purge_log().await });
    every_round(cluster, "check the store", |cluster| async move { cluster.check_store().await });
    every_round(cluster, "record a new address", |cluster| async move { cluster.report_addresses().await });
    every_round(cluster, "hand over the leadership", |cluster| async move { cluster.step_down_if_unfit().await });
    every_round(cluster, "catch up after a rollback", |cluster| async move {
        cluster.lift_fence().await;
        Ok(())
    });
    every_round(cluster, "note how far the others are", |cluster| async move {
        sleep(SAVE_PROGRESS_EVERY).await;
        cluster.blocking(|cluster| cluster.local.progress.save()).await
    });
    every_round(cluster, "change the voters", |cluster| async move {
        if cluster.leads() { cluster.settle_voters().await } else { Ok(()) }
    });
    every_round(cluster, "compact the log", |cluster| async move {
        if cluster.leads() { cluster.compact().await } else { Ok(()) }
    });
    every_round(cluster, "move shards", |cluster| async move {
        if cluster.leads() { cluster.place_shards().await } else { Ok(()) }
    });
}

fn every_round<F: Future<Output = Result<()>> + Send + 'static>(
    cluster: &Arc<Cluster>,
    what: &'static str,
    work: fn(Arc<Cluster>) -> F,
) {
    let cluster = Arc::clone(cluster);
    tokio::spawn(cluster.stopping.clone().run_until_cancelled_owned(async move {
        let mut last = String::new();
        let mut pause = ROUND;
        loop {
            let cause = work(Arc::clone(&cluster)).await.err().map_or(String::new(), |error| error.to_string());
            if !cause.is_empty() && cause != last {
                tracing::warn!("cannot {what} yet: {cause}");
            }
            pause = if cause.is_empty() { ROUND } else { (2 * pause).clamp(AFTER_FAILURE, LONGEST_PAUSE) };
            last = cause;
            sleep(pause).await;
        }
    }));
}

impl Cluster {
    /// Keeps a link to each member, and lets go of what nobody needs any more.
    async fn tidy(self: &Arc<Self>) -> Result<()> {
        for (node, url) in self.nodes().into_iter().filter(|(node, _)| *node != self.id) {
            self.links.open(node, &url).list_at(&url);
        }
        self.links.prune();
        self.replica.versions.prune();
        self.latest().into_iter().for_each(|latest| self.drafts.prune(&latest));
        self.replica.store.reserve_memory(self.local.log.content().bytes);
        self.release_handoffs().await
    }

    async fn check_store(self: &Arc<Self>) -> Result<()> {
        if self.replica.damage.health().is_none_or(|health| health.condition.needs_repair()) {
            return Ok(());
        }
        self.blocking(|cluster| {
            cluster.replica.damage.check_if_due(&|| cluster.stopping.is_cancelled());
            Ok(())
        })
        .await
    }
}
