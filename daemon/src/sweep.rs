//! Now and then, takes the terms that nothing uses any more out of the dictionary.

use std::sync::Weak;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tropism_client::{Error, ErrorKind};
use tropism_query::{Cancellation, Options};
use tropism_storage::{Operation, RequestId, Version};

use crate::access::Source;
use crate::engine::Engine;
use crate::errors::from_storage;

const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
/// Looking and sweeping take at most one part in this many of the time.
const PARTS_OF_TIME: u32 = 50;

/// Ends when the sender of `alive` is dropped.
pub(crate) fn run(engine: &Weak<Engine>, alive: &Receiver<()>) {
    let mut pause = SHORTEST_PAUSE;
    let mut swept = Version::default();
    while alive.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
        && let Some(engine) = engine.upgrade()
    {
        let started = Instant::now();
        let version = engine.store.snapshot().version();
        match if version == swept { Ok(()) } else { sweep(&engine) } {
            Ok(()) => swept = version,
            Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Cancelled) => {}
            Err(error) => tracing::warn!("cannot sweep unused terms away: {error}"),
        }
        pause = SHORTEST_PAUSE.max(started.elapsed() * PARTS_OF_TIME);
    }
}

/// A move or a repair that meets a sweep starts again, and a holder that misses one has to fetch it.
fn check_settled(engine: &Engine) -> Result<(), Error> {
    match engine.cluster()?.map(|cluster| cluster.status()).unwrap_or_default() {
        status
            if status.shards_moving == 0
                && status.shards_at_risk == 0
                && status.members.iter().all(|member| member.up) =>
        {
            Ok(())
        }
        _ => Err(Error::new(ErrorKind::Unavailable, "the cluster is not settled")),
    }
}

fn sweep(engine: &Engine) -> Result<(), Error> {
    check_settled(engine)?;
    let source = match engine.cluster()? {
        Some(cluster) => Source::Member(cluster.read().map_err(from_storage)?),
        None => Source::Alone(engine.store.snapshot()),
    };
    let seen = source.open(&mut Options::default())?;
    if !seen.is_worth_sweeping(&seen.used_terms().map_err(from_storage)?) {
        return Ok(());
    }
    drop((source, seen));
    let cancellation = Cancellation::default();
    let _listed = engine.activity.list("sweep", "", &cancellation);
    // A write may have taken a term up again meanwhile, and another node may have swept.
    let outcome = engine.transact(RequestId::random(), &cancellation, |mut transaction| {
        let latest = transaction.target().snapshot().map_err(from_storage)?;
        let used = latest.used_terms().map_err(from_storage)?;
        if latest.is_worth_sweeping(&used) {
            check_settled(engine)?;
            transaction
                .target()
                .apply(Operation::Sweep(used.to_bytes()))
                .and_then(|()| transaction.commit())
                .map_err(from_storage)?;
            metrics::counter!("tropism_sweeps_total").increment(1);
        }
        Ok(())
    });
    outcome.map(drop)
}
