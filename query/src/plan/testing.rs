//! What the planner's tests share.

use std::sync::Arc;

use tropism_storage::{Snapshot, TermId};

use crate::algebra::{QuadPattern, Var, VarOrTerm};
use crate::cancellation::Cancellation;
use crate::derived::{IdleTable, PlanPart, Rewrite, Rewriter};
use crate::peers::Peers;
use crate::testing::{TestStore, parsed};

pub(super) fn store_of(triples: &str) -> TestStore {
    let mut store = TestStore::new();
    store.insert(triples);
    store
}

/// Adaptation that has built nothing.
struct NoRewrites {
    is_forced: bool,
}

impl Rewriter for NoRewrites {
    fn rewrites(&self, _: &Snapshot, _: PlanPart<'_>) -> Vec<Rewrite> {
        Vec::new()
    }

    fn with_aliases(&self, _: &Snapshot, _: &Arc<dyn Peers>, _: &Cancellation) -> Option<Snapshot> {
        None
    }

    fn tables_over(&self, _: &[TermId]) -> Vec<IdleTable> {
        Vec::new()
    }

    fn suspect_damage(&self) {}

    fn is_forced(&self) -> bool {
        self.is_forced
    }
}

pub(super) fn adapting(mut store: TestStore) -> TestStore {
    store.options.derived = Some(Arc::new(NoRewrites { is_forced: false }));
    store
}

/// Has the planner take every scan, whatever it costs.
pub(super) fn forcing(mut store: TestStore) -> TestStore {
    store.options.derived = Some(Arc::new(NoRewrites { is_forced: true }));
    store
}

pub(super) fn explained(store: &TestStore, query: &str) -> String {
    parsed(query).explain(&store.snapshot, &store.options, false).unwrap()
}

/// 200 people, who each know four others and live in one of ten cities. Two have written a book.
pub(super) fn people() -> TestStore {
    let mut triples = String::from(":p0 :wrote :book0 . :p100 :wrote :book100 .");
    for person in 0..200 {
        let known = [1, 7, 31, 90].map(|step| format!(":p{}", (person + step) % 200)).join(", ");
        triples += &format!(" :p{person} :age {person} ; :city :c{} ; :knows {known} .", person % 10);
    }
    store_of(&triples)
}

/// The heading of each step of the query's plan, those of subplans included.
pub(super) fn steps(store: &TestStore, query: &str) -> Vec<String> {
    let text = explained(store, query);
    text.lines().filter_map(|line| line.split_once("  [rows")).map(|(heading, _)| heading.trim().to_owned()).collect()
}

pub(super) fn variable(index: usize) -> VarOrTerm {
    VarOrTerm::Var(Var(index))
}

pub(super) fn constant(id: u64) -> VarOrTerm {
    VarOrTerm::Term(TermId::from_bits(id))
}

pub(super) fn quad(subject: VarOrTerm, predicate: u64, object: VarOrTerm) -> QuadPattern {
    QuadPattern { ends: [subject, object], predicate: constant(predicate), graph: None }
}
