//! One derived table: its content for the latest version, and its record.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tropism_query::{Cancellation, Pattern, Peers};
use tropism_storage::{Snapshot, TermId, Version};

use crate::Sample;
use crate::heat::Heat;
use crate::table::{Basis, Content, Definition, Effort, State, Stop};

/// A query patches a table that it wants if that takes no more than this, a fraction of a millisecond.
const PATCH_IN_QUERY: u64 = 20_000;

/// What the advisor knows about a table. It is saved with it.
#[derive(Clone, Default, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct Ledger {
    pub reason: String,
    pub is_pinned: bool,
    /// Whether an operator asked for it, so that it need not prove itself at once.
    pub is_requested: bool,
    /// When it was built, by the advisor's clock.
    pub born: Duration,
    /// Its hits, on top of the heat that it was built for.
    pub heat: Heat,
    /// The seconds that it saves per hit, and whether that is measured and not just predicted.
    pub saving: f64,
    pub is_measured: bool,
    /// The seconds that it saved in its first `hits_counted` hits.
    pub saved: f64,
    pub hits_counted: u64,
    /// The seconds of upkeep that each query brings with it at the present rate of writes.
    pub upkeep: f64,
    /// For a replica, the shape that it was built for with its core, and the bytes of exchange that it saves per hit.
    pub tree: Option<(Pattern, u32)>,
    pub traffic: f64,
}

/// A table as it is on disk.
#[derive(Clone)]
pub(crate) struct Written {
    pub content: Content,
    pub version: Version,
}

pub(crate) struct Entry {
    pub id: u64,
    pub definition: Definition,
    /// `None` while it waits to be built again.
    state: ArcSwapOption<State>,
    written: Mutex<Written>,
    bytes: AtomicU64,
    patching: Mutex<()>,
    /// Set when a query has found it too far behind, so that the next one does not try again.
    is_behind: AtomicBool,
    pub upkeep_nanos: AtomicU64,
    pub hits: AtomicU64,
    pub ledger: Mutex<Ledger>,
    /// A recent query that read it.
    pub sample: Mutex<Option<Arc<Sample>>>,
}

impl Entry {
    pub(crate) fn new(id: u64, written: Written, state: Option<State>, ledger: Ledger, hits: u64) -> Self {
        Self {
            id,
            definition: written.content.definition(),
            state: ArcSwapOption::from_pointee(state),
            bytes: written.content.bytes().into(),
            written: Mutex::new(written),
            patching: Mutex::default(),
            is_behind: false.into(),
            upkeep_nanos: 0.into(),
            hits: hits.into(),
            ledger: Mutex::new(ledger),
            sample: Mutex::default(),
        }
    }

    /// For a replica, what stands for its predicate in plans and in the definitions of other tables.
    pub(crate) fn alias(&self) -> Option<TermId> {
        if let Definition::Replica(edge) = &self.definition { edge.hop.end.predicate.alias(self.id) } else { None }
    }

    /// The latest, or if it waits to be built again the last that was written.
    pub(crate) fn content(&self) -> Content {
        self.state().map_or_else(|| self.written().content, |state| state.content.clone())
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(crate) fn written(&self) -> Written {
        self.written.lock().clone()
    }

    pub(crate) fn state(&self) -> Option<Arc<State>> {
        self.state.load_full()
    }

    /// The seconds that it has saved in all.
    pub(crate) fn saved(&self, ledger: &Ledger) -> f64 {
        let recent = self.hits.load(Relaxed).saturating_sub(ledger.hits_counted) as f64;
        ledger.saved + if ledger.is_measured { recent * ledger.saving } else { 0.0 }
    }

    /// Takes it out of use until [`Self::replace`].
    pub(crate) fn invalidate(&self) {
        let _patching = self.patching.lock();
        self.state.store(None);
    }

    /// `state` has no patches.
    pub(crate) fn replace(&self, state: State) {
        let _patching = self.patching.lock();
        self.bytes.store(state.content.bytes(), Relaxed);
        *self.written.lock() = Written { content: state.content.clone(), version: state.version };
        self.state.store(Some(Arc::new(state)));
        self.is_behind.store(false, Relaxed);
    }

    /// Its content for a query, if it has that version or can quickly get there. It waits for no other query.
    pub(crate) fn state_for(
        &self,
        snapshot: &Snapshot,
        peers: Option<(&dyn Peers, &Cancellation)>,
    ) -> Option<Arc<State>> {
        let state = self.state()?;
        if state.is_right_for(snapshot) {
            return Some(state);
        } else if self.is_behind.load(Relaxed) {
            return None;
        }
        let _patching = self.patching.try_lock()?;
        let (peers, cancellation) = peers.unzip();
        let patched = self.patch(snapshot, peers, &mut Effort::of(PATCH_IN_QUERY, cancellation));
        patched.inspect_err(|_| self.is_behind.store(true, Relaxed)).ok()?
    }

    /// Brings it up to `basis`, unless it is further.
    pub(crate) fn catch_up(&self, basis: &Basis, effort: &mut Effort) -> Result<(), Stop> {
        if self.state().is_some_and(|state| !state.is_right_for(&basis.snapshot)) {
            let _patching = self.patching.lock();
            self.patch(&basis.snapshot, basis.peers(), effort)?;
        }
        self.is_behind.store(false, Relaxed);
        Ok(())
    }

    /// The caller holds `patching`.
    fn patch(
        &self,
        snapshot: &Snapshot,
        peers: Option<&dyn Peers>,
        effort: &mut Effort,
    ) -> Result<Option<Arc<State>>, Stop> {
        let Some(old) = self.state().filter(|state| state.version <= snapshot.version()) else { return Ok(None) };
        let started = Instant::now();
        let new = old.patch(snapshot, peers, effort).map(Arc::new);
        self.upkeep_nanos.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
        let new = new?;
        self.state.store(Some(Arc::clone(&new)));
        metrics::counter!("tropism_adapt_patches_total")
            .increment((new.patched > old.patched || self.alias().is_none()).into());
        Ok(Some(new))
    }
}
