//! What the planner's tests share.

use std::sync::Arc;

use tropism_storage::Snapshot;

use crate::cancellation::Cancellation;
use crate::derived::{PlanPart, Rewrite, Rewriter};
use crate::peers::Peers;
use crate::testing::TestStore;

pub(super) fn store_of(triples: &str) -> TestStore {
    let mut store = TestStore::new();
    store.insert(triples);
    store
}

/// Adaptation that has built nothing.
struct NoRewrites;

impl Rewriter for NoRewrites {
    fn rewrites(&self, _: &Snapshot, _: PlanPart<'_>) -> Vec<Rewrite> {
        Vec::new()
    }

    fn with_aliases(&self, _: &Snapshot, _: &dyn Peers, _: &Cancellation) -> Option<Snapshot> {
        None
    }

    fn suspect_damage(&self) {}

    fn is_forced(&self) -> bool {
        false
    }
}

pub(super) fn adapting(mut store: TestStore) -> TestStore {
    store.options.derived = Some(Arc::new(NoRewrites));
    store
}
