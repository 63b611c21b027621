//! How a request reads and writes the store, whether that stands alone or is a member of a cluster.

use std::sync::Arc;

use tropism_client::{Error, ErrorKind};
use tropism_cluster::{Begun, Cluster, Read};
use tropism_query::{Cancellation, Options, Transact};
use tropism_storage::{Changes, Snapshot};

use crate::engine::Engine;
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

/// Names a write. The tries of one that has a key all get the same name.
pub(crate) fn request_id(key: Option<&str>) -> u128 {
    key.map_or_else(|| uuid::Uuid::new_v4().as_u128(), |key| xxhash_rust::xxh3::xxh3_128(key.as_bytes()))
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

    /// Runs `write`, which commits, in a transaction. If `request` has been committed before, it returns what that did.
    pub(crate) fn transact<T>(
        &self,
        request: u128,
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
                transaction.draft.stop = cancellation.as_stop();
                return write(Box::new(transaction)).map(Ok).map_err(explained);
            }
        }
    }
}
