//! Mark-and-sweep garbage collection of the dictionary: now and then, the terms that no quad uses are taken out.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tropism_client::{Error, ErrorKind};
use tropism_query::{Cancellation, Options};
use tropism_storage::{Operation, RequestId, Version};

use super::state::Engine;
use crate::database::access::Database;
use crate::errors::from_storage;

const MIN_PAUSE: Duration = Duration::from_secs(2);
/// Each pause is this many times as long as the work before it.
const PAUSE_FACTOR: u32 = 50;

/// Starts the thread that sweeps. It ends when the sender of `alive` is dropped.
pub(crate) fn start(engine: &Arc<Engine>, alive: Receiver<()>) -> Result<(), Error> {
    // Between sweeps the thread must not keep the store open.
    let engine = Arc::downgrade(engine);
    let started = std::thread::Builder::new().name("sweeper".into()).spawn(move || run(&engine, &alive));
    started.map(drop).map_err(|cause| Error::new(ErrorKind::Server, format!("cannot start a thread: {cause}")))
}

fn run(engine: &Weak<Engine>, alive: &Receiver<()>) {
    let mut pause = MIN_PAUSE;
    let mut swept = Version::default();
    while alive.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
        && let Some(engine) = engine.upgrade()
    {
        let started = Instant::now();
        let version = engine.database.store.snapshot().version();
        // Only a write can leave a term unused.
        if version != swept {
            match sweep(&engine) {
                Ok(()) => swept = version,
                // These pass by themselves, and the next round tries again.
                Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Cancelled) => {}
                Err(error) => tracing::warn!("cannot sweep unused terms away: {error}"),
            }
        }
        pause = MIN_PAUSE.max(started.elapsed() * PAUSE_FACTOR);
    }
}

/// A move or a repair that meets a sweep starts again, and a node that misses one has to fetch it.
fn check_settled(database: &Database) -> Result<(), Error> {
    let Some(status) = database.cluster_status()? else { return Ok(()) };
    if status.shards_moving > 0 || status.shards_at_risk > 0 || status.members.iter().any(|member| !member.up) {
        return Err(Error::new(ErrorKind::Unavailable, "the cluster is not settled"));
    }
    Ok(())
}

/// Marks the used terms of a snapshot, which holds up no writer.
fn has_enough_garbage(database: &Database) -> Result<bool, Error> {
    let version = database.local_read()?;
    let snapshot = version.open(&mut Options::default())?;
    Ok(snapshot.is_worth_sweeping(&snapshot.used_terms().map_err(from_storage)?))
}

fn sweep(Engine { database, requests, .. }: &Engine) -> Result<(), Error> {
    check_settled(database)?;
    if !has_enough_garbage(database)? {
        return Ok(());
    }
    let cancellation = Cancellation::default();
    let _registration = requests.running.register("sweep", "", &cancellation);
    let outcome = database.transact(RequestId::random(), &cancellation, |mut transaction| {
        // A write may have taken a term up again meanwhile, and another node may have swept, so this marks again.
        let latest = transaction.target().snapshot().map_err(from_storage)?;
        let used = latest.used_terms().map_err(from_storage)?;
        if latest.is_worth_sweeping(&used) {
            check_settled(database)?;
            transaction.target().apply(Operation::Sweep(used.to_bytes())).map_err(from_storage)?;
            transaction.commit().map_err(from_storage)?;
            metrics::counter!("tropism_sweeps_total").increment(1);
        }
        Ok(())
    });
    outcome.map(drop)
}
