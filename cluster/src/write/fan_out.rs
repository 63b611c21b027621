//! Sends each step of a write to all its participants at once.
//!
//! A holder that fails a step, or is much slower than the others, is passed over for the rest of the write. It catches
//! up from the log, or from a [`super::handoff`].

use std::time::Duration;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};
use tropism_query::Cancellation;
use tropism_storage::{Result, Shards};

use crate::error::{PeerError, PeerResult};
use crate::health::{Condition, Health};
use crate::metadata::shard_map::ShardMap;
use crate::node_id::NodeId;
use crate::read::routing::live_holders;
use crate::store::versions::RetainedVersion;
use crate::transport::links::PeerLinks;
use crate::transport::pending_call::PendingCall;

/// Once each shard has answered, the other holders get this long, and as long again as the write has taken so far.
const GRACE: Duration = Duration::from_millis(400);

/// The participants of one write.
pub(crate) struct FanOut {
    /// Those that have taken every step so far.
    map: Mutex<ShardMap>,
    started: Instant,
}

/// What came of one call to each holder.
struct GatheredReplies<T> {
    replies: Vec<(NodeId, T)>,
    /// The last failure before every shard had an answer.
    error: Option<PeerError>,
}

impl FanOut {
    /// The sound holders of `base`, and of the others only as many as it takes to have every shard.
    pub(crate) fn choose(links: &PeerLinks, base: &RetainedVersion) -> PeerResult<Self> {
        let map = &base.map;
        let live = live_holders(links, map, base.version, Shards::ALL)?;
        Ok(Self { map: Mutex::new(map.only(|node| !live.of(node).is_empty())), started: Instant::now() })
    }

    /// The participants that are left, each with its shards.
    pub(crate) fn map(&self) -> ShardMap {
        self.map.lock().clone()
    }

    /// Calls each holder, and returns each answer with the holder's shards. It fails unless they cover every shard.
    pub(crate) fn call<T: Send + 'static>(
        &self,
        links: &PeerLinks,
        cancellation: &Cancellation,
        call: impl Fn(NodeId, Shards) -> Result<BoxFuture<'static, PeerResult<T>>>,
    ) -> Result<Vec<(Shards, T)>> {
        cancellation.as_token().check()?;
        let map = self.map();
        let calls = map.holders().map(|(node, shards)| Ok((node, call(node, shards)?))).collect::<Result<Vec<_>>>()?;
        let gathered = PendingCall::spawn(&links.runtime, gather(map.clone(), calls, self.started));
        let GatheredReplies { replies, error } = gathered.wait(cancellation)?;
        // A holder that has missed one step cannot take the next.
        let has_answered = |node| replies.iter().any(|(other, _)| *other == node);
        let mut remaining = self.map.lock();
        *remaining = remaining.only(has_answered);
        if !remaining.missing().is_empty() {
            return Err(error
                .unwrap_or_else(|| PeerError::unavailable("the write has lost a holder that it needs"))
                .into());
        }
        // Reads avoid those that were passed over from now on, without waiting for their next ping.
        for link in map.only(|node| !has_answered(node)).holders().filter_map(|(node, _)| links.get(node).ok()) {
            link.demote(Health::new(Condition::Lagging, "it has missed a step of a write"));
        }
        Ok(replies.into_iter().map(|(node, reply)| (map.of(node), reply)).collect())
    }
}

/// Waits until every shard has an answer, and then a little longer for the other copies.
async fn gather<T>(
    map: ShardMap,
    calls: Vec<(NodeId, BoxFuture<'static, PeerResult<T>>)>,
    started: Instant,
) -> PeerResult<GatheredReplies<T>> {
    let mut running = FuturesUnordered::new();
    for (node, call) in calls {
        running.push(async move { (node, call.await) });
    }
    let mut answers = GatheredReplies { replies: Vec::new(), error: None };
    let mut unanswered = Shards::ALL;
    while !unanswered.is_empty() {
        match running.next().await {
            Some((node, Ok(reply))) => {
                unanswered = unanswered - map.of(node);
                answers.replies.push((node, reply));
            }
            Some((_, Err(error))) => answers.error = Some(error),
            None => return Ok(answers),
        }
    }
    let deadline = Instant::now() + GRACE + started.elapsed();
    while let Ok(Some((node, outcome))) = timeout_at(deadline, running.next()).await {
        if let Ok(reply) = outcome {
            answers.replies.push((node, reply));
        }
    }
    Ok(answers)
}
