//! One derived table: its contents for the latest version, and its record.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tropism_query::{Cancellation, Dataset, Format, Peers};
use tropism_storage::{Snapshot, TermId, Version};

use super::accounting::Accounting;
use super::version::{TableVersion, stored_bytes};
use crate::cluster::ReadView;
use crate::kind::{BuildError, Content, Definition, Effort};

/// A query patches a table that it wants if that takes no more than this, a fraction of a millisecond.
const PATCH_IN_QUERY: u64 = 20_000;
/// It waits this long for another's patch, since doing without an index can cost it a scan.
const WAIT_FOR_PATCH: Duration = Duration::from_millis(2);

/// What it takes to run a query again.
#[derive(Clone, Debug, Default)]
pub struct SampleQuery {
    /// The SPARQL.
    pub text: String,
    /// Its base IRI.
    pub base: Option<String>,
    /// The dataset that the protocol gave it.
    pub dataset: Option<Dataset>,
    /// Whether its default graph was the union of all graphs.
    pub union_default_graph: bool,
    /// The format of its answer, if not the preferred one.
    pub format: Option<Format>,
}

/// A table as it is on disk.
#[derive(Clone)]
pub(crate) struct WrittenTable {
    pub content: Content,
    /// A version that it is right for.
    pub version: Version,
}

pub(crate) struct CatalogEntry {
    pub id: u64,
    pub definition: Definition,
    /// `None` while it waits to be built again.
    current: ArcSwapOption<TableVersion>,
    written: Mutex<WrittenTable>,
    bytes: AtomicU64,
    /// Held by whoever replaces `current`.
    patching: Mutex<()>,
    /// Set when a query has found it too far behind, so that the next one does not try again.
    is_behind: AtomicBool,
    maintenance_nanos: AtomicU64,
    hits: AtomicU64,
    pub accounting: Mutex<Accounting>,
    /// A recent query that read it, for the next trial.
    pub sample: Mutex<Option<Arc<SampleQuery>>>,
}

impl CatalogEntry {
    /// An entry for a table that has just been built.
    pub(crate) fn new(id: u64, table: TableVersion, accounting: Accounting) -> Self {
        let written = WrittenTable { content: table.content.clone(), version: table.version };
        Self::restored(id, written, Some(table), accounting, 0)
    }

    pub(super) fn restored(
        id: u64,
        written: WrittenTable,
        current: Option<TableVersion>,
        accounting: Accounting,
        hits: u64,
    ) -> Self {
        Self {
            id,
            definition: written.content.definition(),
            current: ArcSwapOption::from_pointee(current),
            bytes: stored_bytes(&written.content).into(),
            written: Mutex::new(written),
            patching: Mutex::default(),
            is_behind: false.into(),
            maintenance_nanos: 0.into(),
            hits: hits.into(),
            accounting: Mutex::new(accounting),
            sample: Mutex::default(),
        }
    }

    /// What stands for it in place of a predicate, in plans and in the definitions of other tables.
    pub(crate) fn alias(&self) -> Option<TermId> {
        self.definition.stands_in_for()?.alias(self.id)
    }

    /// The latest, or if it waits to be built again the last that was written.
    pub(crate) fn content(&self) -> Content {
        self.current().map_or_else(|| self.written().content, |current| current.content.clone())
    }

    /// Its size on disk, or in memory if it is resident.
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed) + self.current.load().as_ref().map_or(0, |current| current.content.resident_bytes())
    }

    pub(crate) fn written(&self) -> WrittenTable {
        self.written.lock().clone()
    }

    pub(crate) fn current(&self) -> Option<Arc<TableVersion>> {
        self.current.load_full()
    }

    /// How many plans have read it.
    pub(crate) fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    pub(crate) fn count_hit(&self) {
        self.hits.fetch_add(1, Relaxed);
    }

    /// The time that patching it and building it again have taken since this start.
    pub(crate) fn maintenance_time(&self) -> Duration {
        Duration::from_nanos(self.maintenance_nanos.load(Relaxed))
    }

    pub(crate) fn count_maintenance(&self, time: Duration) {
        self.maintenance_nanos.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    /// Takes it out of use until [`Self::replace`].
    pub(crate) fn invalidate(&self) {
        let _patching = self.patching.lock();
        self.current.store(None);
    }

    /// `table` has no patches.
    pub(crate) fn replace(&self, table: TableVersion) {
        let _patching = self.patching.lock();
        self.bytes.store(table.bytes(), Relaxed);
        *self.written.lock() = WrittenTable { content: table.content.clone(), version: table.version };
        self.current.store(Some(Arc::new(table)));
        self.is_behind.store(false, Relaxed);
    }

    /// Takes a resident table that has grown. That may undo a patch which came meanwhile, and which is then made again.
    pub(crate) fn set_grown(&self, table: TableVersion) {
        let _patching = self.patching.lock();
        self.current.store(Some(Arc::new(table)));
    }

    /// Whether queries can read it, at most after a patch of their own.
    pub(crate) fn is_within_reach(&self) -> bool {
        self.current.load().is_some() && !self.is_behind.load(Relaxed)
    }

    /// Its contents for a query, if it has that version or can quickly get there.
    pub(crate) fn content_for(
        &self,
        snapshot: &Snapshot,
        peers: Option<&Arc<dyn Peers>>,
        cancellation: Option<&Cancellation>,
    ) -> Option<Content> {
        let current = self.current()?;
        if current.is_right_for(snapshot) {
            return Some(current.content.clone());
        } else if self.is_behind.load(Relaxed) {
            return None;
        }
        let _patching = self.patching.try_lock_for(WAIT_FOR_PATCH)?;
        match self.patch(snapshot, peers, &mut Effort::of(PATCH_IN_QUERY, cancellation).in_query()) {
            Ok(patched) => patched,
            // The query does without it, and the advisor catches it up.
            Err(_) => {
                self.is_behind.store(true, Relaxed);
                None
            }
        }
    }

    /// Brings it up to `view`, unless it is further.
    pub(crate) fn catch_up(&self, view: &ReadView, effort: &mut Effort) -> Result<(), BuildError> {
        if self.current().is_some_and(|current| !current.is_right_for(&view.snapshot)) {
            let _patching = self.patching.lock();
            self.patch(&view.snapshot, view.peers.as_ref(), effort)?;
        }
        self.is_behind.store(false, Relaxed);
        Ok(())
    }

    /// The caller holds `patching`. A table never goes back, so an older snapshot gets `None`.
    fn patch(
        &self,
        snapshot: &Snapshot,
        peers: Option<&Arc<dyn Peers>>,
        effort: &mut Effort,
    ) -> Result<Option<Content>, BuildError> {
        let Some(old) = self.current() else { return Ok(None) };
        // Whoever held the lock before may have done the work.
        if old.is_right_for(snapshot) {
            return Ok(Some(old.content.clone()));
        } else if old.version > snapshot.version() {
            return Ok(None);
        }
        let started = Instant::now();
        let new = old.patch(snapshot, peers, effort);
        // A patch that fails has cost its time too.
        self.count_maintenance(started.elapsed());
        let new = new?;
        // A table that reads peers is patched at every commit, and only those that concern it are counted.
        let has_followed_writes = new.patched_rows > old.patched_rows || !self.definition.reads_peers();
        metrics::counter!("tropism_adapt_patches_total").increment(has_followed_writes.into());
        let content = new.content.clone();
        self.current.store(Some(Arc::new(new)));
        Ok(Some(content))
    }
}
