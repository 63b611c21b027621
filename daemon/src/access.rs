//! How a request reads and writes the store, whether that stands alone or is a member of a cluster.

use std::sync::Arc;

use tropism_client::{Error, ErrorKind};
use tropism_cluster::{Begun, Cluster, Read};
use tropism_query::{Cancellation, Options, Transact};
use tropism_storage::{Changes, RequestId, Snapshot};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use crate::engine::{Engine, TRIES};
use crate::errors::{from_query, from_storage};

/// The version that a request reads.
pub(crate) enum Source {
    Alone(Arc<Snapshot>),
    Member(Read),
}

impl Source {
    /// It may block, and it gives `options` the way to the other nodes.
    pub(crate) fn open(&self, options: &mut Options) -> Result<Arc<Snapshot>, Error> {
        match self {
            Self::Alone(snapshot) => Ok(Arc::clone(snapshot)),
            Self::Member(read) => read.open(options).map_err(from_storage),
        }
    }
}

/// A hash of what a write asks for. It is stored, so what goes into it must stay the same in later releases.
#[derive(Default)]
pub(crate) struct Fingerprint(Xxh3);

impl Fingerprint {
    /// Adds one of the request's parts.
    pub(crate) fn add(&mut self, part: impl AsRef<[u8]>) {
        self.0.update(&(part.as_ref().len() as u64).to_le_bytes());
        self.0.update(part.as_ref());
    }
}

/// Names a write. The tries of one that has a key all get the same name, and `describe` tells its body from others.
pub(crate) fn request_id(key: Option<&str>, describe: impl FnOnce(&mut Fingerprint)) -> RequestId {
    let Some(key) = key else { return RequestId::random() };
    let mut body = Fingerprint::default();
    describe(&mut body);
    RequestId { key: xxh3_128(key.as_bytes()), body: Some(body.0.digest()) }
}

/// Tells whether a request that failed in a cluster may succeed if it is run again.
pub(crate) struct Retry<'a> {
    engine: &'a Engine,
    damaged_reads: u64,
}

impl Retry<'_> {
    /// A node that failed under the request is known to be down by now, and a damaged store to be damaged.
    pub(crate) fn may_help<T>(&self, outcome: &Result<T, Error>) -> bool {
        let has_met_damage =
            || self.engine.store.damaged_reads() > self.damaged_reads && matches!(self.engine.cluster(), Ok(Some(_)));
        outcome.as_ref().is_err_and(|error| {
            error.kind() == ErrorKind::Unavailable || (error.kind() == ErrorKind::Server && has_met_damage())
        })
    }
}

impl Engine {
    pub(crate) fn cluster(&self) -> Result<Option<&Arc<Cluster>>, Error> {
        self.seat.cluster().map_err(from_storage)
    }

    /// A version with every write that has been acknowledged.
    pub(crate) async fn fresh(&self) -> Result<Source, Error> {
        // Taken first, because a store that has just become a member may give up shards.
        let snapshot = self.store.snapshot();
        let Some(cluster) = self.cluster()? else { return Ok(Source::Alone(snapshot)) };
        cluster.catch_up().await.and_then(|_| cluster.read()).map(Source::Member).map_err(from_storage)
    }

    /// Comes before each try of a request.
    pub(crate) fn retry(&self) -> Retry<'_> {
        Retry { engine: self, damaged_reads: self.store.damaged_reads() }
    }

    /// As [`Self::transact`], and it runs `write` again if a node fails under it.
    pub(crate) fn transact_with_retries<T>(
        &self,
        request: RequestId,
        cancellation: &Cancellation,
        mut write: impl FnMut(Box<dyn Transact + '_>) -> Result<T, Error>,
    ) -> Result<Result<T, Changes>, Error> {
        let mut tries = 0;
        loop {
            let before = tries;
            let retry = self.retry();
            let outcome = self.transact(request, cancellation, |transaction| {
                tries += 1;
                write(transaction)
            });
            // Getting the turn has waited as long as is worth it. A failure after that may pass.
            if !retry.may_help(&outcome) || tries == before || tries == TRIES {
                return outcome;
            }
        }
    }

    /// Runs `write`, which commits, in a transaction. If `request` has been committed before, it returns what that did.
    pub(crate) fn transact<T>(
        &self,
        request: RequestId,
        cancellation: &Cancellation,
        write: impl FnOnce(Box<dyn Transact + '_>) -> Result<T, Error>,
    ) -> Result<Result<T, Changes>, Error> {
        // A step that was stopped does not know whether a deadline did it.
        let explained = |error: Error| match (error.kind(), cancellation.check()) {
            (ErrorKind::Cancelled, Err(cause)) => from_query(cause),
            _ => error,
        };
        loop {
            if let Some(cluster) = self.cluster()? {
                return match cluster.begin(request, cancellation) {
                    Ok(Begun::Open(transaction)) => write(transaction).map(Ok).map_err(explained),
                    Ok(Begun::Done(changes)) => Ok(Err(changes)),
                    Err(error) => Err(cancellation.check().map_or_else(from_query, |()| from_storage(error))),
                };
            }
            let mut transaction = self.store.begin_unless(|| cancellation.check()).map_err(from_query)?;
            if self.cluster()?.is_none() {
                if request.body.is_some()
                    && let Some(changes) = transaction.identify(request).map_err(from_storage)?
                {
                    // The earlier try may still be on its way to the disk, and this waits for it.
                    return transaction.commit().map(|_| Err(changes)).map_err(from_storage);
                }
                transaction.draft.stop = cancellation.as_stop();
                return write(Box::new(transaction)).map(Ok).map_err(explained);
            }
        }
    }
}
