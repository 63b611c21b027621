//! How a request reads and writes the store.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tropism_client::{ClusterStatus, Error, ErrorKind};
use tropism_cluster::{Cluster, ClusterHandle, ClusterRead, WriteStart};
use tropism_query::{Cancellation, Options, Transact};
use tropism_storage::{ChangeCounts, RequestId, Snapshot, Store};

use crate::errors::{from_query, from_storage};

/// How often a request is run in a cluster whose nodes fail under it. A query's speculative run comes on top.
pub(crate) const MAX_ATTEMPTS: usize = 3;
/// How long a readiness probe or a status report waits for the cluster.
const PROBE_TIMEOUT: Duration = Duration::from_secs(1);

/// The node's store, and its place in a cluster if it has one.
pub(crate) struct Database {
    pub membership: Arc<ClusterHandle>,
    pub store: Arc<Store>,
    /// Whether a stopped member that lacks some of the data may be dumped and backed up.
    allows_partial_export: AtomicBool,
}

/// The version that a request reads.
pub(crate) enum ReadVersion {
    Standalone(Arc<Snapshot>),
    Clustered(ClusterRead),
}

impl ReadVersion {
    /// It may block, and it gives `options` the way to the other nodes.
    pub(crate) fn open(&self, options: &mut Options) -> Result<Arc<Snapshot>, Error> {
        match self {
            Self::Standalone(snapshot) => Ok(Arc::clone(snapshot)),
            Self::Clustered(read) => read.open(options).map_err(from_storage),
        }
    }
}

/// How a write that succeeded came to be committed.
pub(crate) enum Committed<T> {
    /// By this call, whose closure returned this.
    Now(T),
    /// By an earlier request with the same id, which made these changes.
    Earlier(ChangeCounts),
}

impl Committed<ChangeCounts> {
    pub(crate) fn changes(self) -> ChangeCounts {
        match self {
            Self::Now(changes) | Self::Earlier(changes) => changes,
        }
    }
}

/// Tells whether a request that failed in a cluster may succeed if it is run again.
pub(crate) struct RetryCheck<'a> {
    database: &'a Database,
    /// The store's count of these when the attempt began.
    damaged_reads: u64,
}

impl RetryCheck<'_> {
    /// A node that failed under the request is known to be down by now, and a damaged store to be damaged.
    pub(crate) fn should_retry<T>(&self, outcome: &Result<T, Error>) -> bool {
        match outcome.as_ref().map_err(Error::kind) {
            Err(ErrorKind::Unavailable) => true,
            // Only in a cluster is there another copy of what was damaged.
            Err(ErrorKind::Server) => {
                self.database.store.damaged_reads() > self.damaged_reads && self.database.running_cluster().is_some()
            }
            _ => false,
        }
    }
}

impl Database {
    pub(crate) fn new(store: Arc<Store>, membership: Arc<ClusterHandle>) -> Self {
        Self { membership, store, allows_partial_export: false.into() }
    }

    /// `None` for a standalone store. It fails for a member whose part in the cluster is not running.
    pub(crate) fn cluster(&self) -> Result<Option<&Arc<Cluster>>, Error> {
        self.membership.cluster().map_err(from_storage)
    }

    /// As [`Self::cluster`], for callers that can do with the local store alone.
    pub(crate) fn running_cluster(&self) -> Option<&Arc<Cluster>> {
        self.membership.cluster().ok().flatten()
    }

    pub(crate) fn cluster_status(&self) -> Result<Option<ClusterStatus>, Error> {
        Ok(self.cluster()?.map(|cluster| cluster.status()))
    }

    /// A version with every write that has been acknowledged.
    pub(crate) async fn linearizable_read(&self) -> Result<ReadVersion, Error> {
        // Taken first, because a store that has just become a member may give up shards.
        let snapshot = self.store.snapshot();
        let Some(cluster) = self.cluster()? else { return Ok(ReadVersion::Standalone(snapshot)) };
        cluster.catch_up().await.map_err(from_storage)?;
        cluster.read().map(ReadVersion::Clustered).map_err(from_storage)
    }

    /// The latest version that this node knows of, which may lag behind the cluster's.
    pub(crate) fn local_read(&self) -> Result<ReadVersion, Error> {
        match self.cluster()? {
            Some(cluster) => cluster.read().map(ReadVersion::Clustered).map_err(from_storage),
            None => Ok(ReadVersion::Standalone(self.store.snapshot())),
        }
    }

    /// What a stopped member has in its own folder, or `None` if the store is not one. It may block.
    pub(crate) fn stopped_member_read(&self) -> Result<Option<ReadVersion>, Error> {
        let allows_partial = self.allows_partial_export.load(Relaxed);
        let snapshot = self.membership.read_stopped_member(allows_partial).map_err(from_storage)?;
        Ok(snapshot.map(|snapshot| ReadVersion::Standalone(Arc::new(snapshot))))
    }

    pub(crate) fn allow_partial_export(&self) {
        self.allows_partial_export.store(true, Relaxed);
    }

    /// For a report, which should reflect every acknowledged write. A node that cannot catch up soon tells what it has.
    pub(crate) async fn try_to_catch_up(&self) {
        let _ = tokio::time::timeout(PROBE_TIMEOUT, self.linearizable_read()).await;
    }

    /// Fails, soon, unless this node can answer completely, and does its whole part in its cluster.
    pub(crate) async fn check_ready(&self) -> Result<(), Error> {
        let late = |_| {
            Error::new(ErrorKind::Unavailable, "this node cannot reach a majority of the voters, or is catching up")
        };
        let Some(cluster) = self.cluster()? else { return Ok(()) };
        tokio::time::timeout(PROBE_TIMEOUT, cluster.check_ready()).await.map_err(late)?.map_err(from_storage)
    }

    /// Comes before each attempt at a request.
    pub(crate) fn begin_attempt(&self) -> RetryCheck<'_> {
        RetryCheck { database: self, damaged_reads: self.store.damaged_reads() }
    }

    /// As [`Self::transact`], and it runs `write` again if a node fails under it.
    pub(crate) fn transact_with_retries<T>(
        &self,
        request: RequestId,
        cancellation: &Cancellation,
        mut write: impl FnMut(Box<dyn Transact + '_>) -> Result<T, Error>,
    ) -> Result<Committed<T>, Error> {
        let mut attempts = 0;
        loop {
            let attempts_before = attempts;
            let check = self.begin_attempt();
            let outcome = self.transact(request, cancellation, |transaction| {
                attempts += 1;
                write(transaction)
            });
            // A transaction that could not even begin has already waited as long as is worth it.
            let has_begun = attempts > attempts_before;
            if !check.should_retry(&outcome) || !has_begun || attempts == MAX_ATTEMPTS {
                return outcome;
            }
        }
    }

    /// Runs `write`, which commits, in a transaction, unless `request` has been committed before.
    pub(crate) fn transact<T>(
        &self,
        request: RequestId,
        cancellation: &Cancellation,
        write: impl FnOnce(Box<dyn Transact + '_>) -> Result<T, Error>,
    ) -> Result<Committed<T>, Error> {
        // A step that was stopped does not know whether a deadline did it.
        let explained = |error: Error| match (error.kind(), cancellation.check()) {
            (ErrorKind::Cancelled, Err(cause)) => from_query(cause),
            _ => error,
        };
        loop {
            if let Some(cluster) = self.cluster()? {
                return match cluster.begin(request, cancellation) {
                    Ok(WriteStart::Open(transaction)) => write(transaction).map(Committed::Now).map_err(explained),
                    Ok(WriteStart::Done(changes)) => Ok(Committed::Earlier(changes)),
                    Err(error) => Err(cancellation.check().map_or_else(from_query, |()| from_storage(error))),
                };
            }
            let mut transaction = self.store.begin_unless(|| cancellation.check()).map_err(from_query)?;
            // The store may have become a member while this waited for the write lock.
            if self.cluster()?.is_some() {
                continue;
            }
            // Only a request with an idempotency key has a body, and only that can have come before.
            if request.body.is_some()
                && let Some(changes) = transaction.identify(request).map_err(from_storage)?
            {
                // The earlier attempt may still be on its way to the disk, and this waits for it.
                transaction.commit().map_err(from_storage)?;
                return Ok(Committed::Earlier(changes));
            }
            transaction.draft.cancel = cancellation.as_token();
            return write(Box::new(transaction)).map(Committed::Now).map_err(explained);
        }
    }
}
