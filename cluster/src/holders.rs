//! The holders that take part in one write.
//!
//! A holder that fails a step, or is much slower than the others, is passed over for the rest of the write. It catches
//! up from the log, or from a `handoff`.

use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tropism_query::Cancellation;
use tropism_storage::{Result, Shards};

use crate::health::{Condition, Health};
use crate::map::ShardMap;
use crate::stream::Pending;
use crate::versions::Kept;
use crate::wire::{Fault, Reply};
use crate::{Cluster, NodeId};

/// Once each shard has answered, the other holders get this long, and as long again as the write has taken so far.
const GRACE: Duration = Duration::from_millis(400);

pub(crate) struct Holders {
    /// Those that have taken every step so far.
    map: Mutex<ShardMap>,
    started: Instant,
}

/// What came of one call to each holder.
struct Answers<T> {
    replies: Vec<(NodeId, T)>,
    fault: Option<Fault>,
}

impl Holders {
    /// The sound holders of `base`, and of the others only as many as it takes to have every shard.
    pub(crate) fn choose(cluster: &Cluster, base: &Kept) -> Reply<Self> {
        let map = &base.map;
        let live = cluster.live(map, base.version, Shards::ALL)?;
        Ok(Self { map: Mutex::new(map.only(|node| !live.of(node).is_empty())), started: Instant::now() })
    }

    pub(crate) fn map(&self) -> ShardMap {
        self.map.lock().clone()
    }

    /// Calls each holder, and returns each answer with the holder's shards. It fails unless they cover every shard.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        cluster: &Cluster,
        cancellation: &Cancellation,
        call: impl Fn(NodeId, Shards) -> Result<BoxFuture<'static, Reply<T>>>,
    ) -> Result<Vec<(Shards, T)>> {
        cancellation.as_stop().check()?;
        let map = self.map();
        let calls = map.holders().map(|(node, shards)| Ok((node, call(node, shards)?))).collect::<Result<Vec<_>>>()?;
        let gathered = Pending::spawn(&cluster.runtime, gather(map.clone(), calls, self.started));
        let Answers { replies, fault } = gathered.wait(cancellation)?;
        let has_answered = |node| replies.iter().any(|(other, _)| *other == node);
        let mut remaining = self.map.lock();
        *remaining = remaining.only(has_answered);
        if !remaining.missing().is_empty() {
            return Err(fault
                .unwrap_or_else(|| Fault::unavailable("the write has lost a holder that it needs"))
                .into());
        }
        for link in map.only(|node| !has_answered(node)).holders().filter_map(|(node, _)| cluster.links.get(node).ok())
        {
            link.demote(Health::new(Condition::Lagging, "it has missed a step of a write"));
        }
        Ok(replies.into_iter().map(|(node, reply)| (map.of(node), reply)).collect())
    }
}

async fn gather<T>(
    map: ShardMap,
    calls: Vec<(NodeId, BoxFuture<'static, Reply<T>>)>,
    started: Instant,
) -> Reply<Answers<T>> {
    let mut running = FuturesUnordered::new();
    for (node, call) in calls {
        running.push(async move { (node, call.await) });
    }
    let mut answers = Answers { replies: Vec::new(), fault: None };
    let mut unanswered = Shards::ALL;
    while !unanswered.is_empty() {
        match running.next().await {
            Some((node, Ok(reply))) => {
                unanswered = unanswered - map.of(node);
                answers.replies.push((node, reply));
            }
            Some((_, Err(fault))) => answers.fault = Some(fault),
            None => return Ok(answers),
        }
    }
    let deadline = Instant::now() + GRACE + started.elapsed();
    while let Ok(Some((node, outcome))) = timeout_at(deadline, running.next()).await {
        answers.replies.extend(outcome.ok().map(|reply| (node, reply)));
    }
    Ok(answers)
}
