//! What the unit tests share: a store to run in, and rows of small integers as a model of batches.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use proptest::collection::vec;
use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use tempfile::TempDir;
use tropism_storage::{Snapshot, Store, StoreOptions, TermId};

use crate::algebra::{Var, VarSet};
use crate::context::Context;
use crate::exec::operator::Operator;
use crate::options::Options;
use crate::query::Query;
use crate::results::format::Format;
use crate::rows::batch::{Batch, Sink};
use crate::rows::flow::{Flow, into_result};
use crate::update::Update;

const PREFIXES: &str = "PREFIX : <urn:> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#>";

pub(crate) struct TestStore {
    pub options: Options,
    pub snapshot: Snapshot,
    store: Store,
    _folder: TempDir,
}

impl TestStore {
    pub(crate) fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), &StoreOptions::default()).unwrap();
        Self { options: Options::default(), snapshot: Snapshot::clone(&store.snapshot()), store, _folder: folder }
    }

    pub(crate) fn insert(&mut self, triples: &str) {
        let update = Update::parse(&format!("{PREFIXES} INSERT DATA {{ {triples} }}"), None).unwrap();
        update.run(&self.store, &self.options).unwrap();
        self.snapshot = Snapshot::clone(&self.store.snapshot());
    }

    pub(crate) fn context(&self) -> Context<'_> {
        Context::new(&self.snapshot, &self.options, None, None).unwrap()
    }

    /// The rows of a `SELECT`, as CSV spells them.
    pub(crate) fn select(&self, query: &str) -> Vec<String> {
        let mut out = Vec::new();
        parsed(query).run(&self.snapshot, &self.options, Format::Csv, &mut out).unwrap();
        String::from_utf8(out).unwrap().lines().skip(1).map(str::to_owned).collect()
    }
}

/// Runs an operator's test with ample memory, with its table partitioned among three cores, and with so little memory
/// that it spills, with and without those cores. `test` returns its context's summary of what it spilled.
pub(crate) fn in_each_setting(test: impl Fn(&TestStore) -> String + Sync) {
    let mut store = TestStore::new();
    store.options.spill_limit = 1 << 30;
    let cores = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    for (memory, is_shared) in [(1 << 30, false), (1 << 30, true), (0, false), (1500, true)] {
        store.options.memory = memory;
        store.options.worker_probe = is_shared.then(Arc::default);
        assert_eq!(cores.install(|| test(&store)).is_empty(), memory == 1 << 30, "with {memory} bytes");
        assert_eq!(store.options.memory_in_use.load(Relaxed), 0);
        assert_eq!(store.options.spill_in_use.load(Relaxed), 0);
    }
}

pub(crate) fn parsed(query: &str) -> Query {
    Query::parse(&format!("{PREFIXES} {query}"), None).unwrap()
}

/// The integer of each variable from 0 up, or `None` where it is unbound.
pub(crate) type ModelSolution = Vec<Option<i64>>;

#[derive(Clone, Debug)]
pub(crate) struct ModelRow {
    pub terms: ModelSolution,
    pub weight: u64,
}

/// Fewer than `most` rows, of integers below `values`.
pub(crate) fn any_rows(width: usize, values: i64, most: usize) -> impl Strategy<Value = Vec<ModelRow>> {
    let terms = vec(proptest::option::weighted(0.8, 0..values), width);
    vec((terms, 1..4_u64).prop_map(|(terms, weight)| ModelRow { terms, weight }), 0..most)
}

/// Runs `test` on the same cases each time, and shrinks one that fails.
pub(crate) fn for_all<S: Strategy>(strategy: S, test: impl Fn(S::Value)) {
    let config = Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let outcome = TestRunner::new(config).run(&strategy, |case| {
        test(case);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

pub(crate) fn first_vars(count: usize) -> VarSet {
    (0..count).map(Var).collect()
}

/// As operators make it: with no column for a variable that is never bound, and no weights if all are 1.
pub(crate) fn batch_of(rows: &[ModelRow]) -> Batch {
    let mut batch = Batch::with_len(rows.len());
    for index in 0..rows.first().map_or(0, |row| row.terms.len()) {
        if rows.iter().any(|row| row.terms[index].is_some()) {
            let id = |row: &ModelRow| row.terms[index].and_then(TermId::integer).unwrap_or_default();
            batch.set(Var(index), rows.iter().map(id).collect());
        }
    }
    if rows.iter().any(|row| row.weight != 1) {
        batch.set_weights(rows.iter().map(|row| row.weight).collect());
    }
    batch
}

/// Each row as often as its weight says.
pub(crate) fn expanded(rows: &[ModelRow]) -> Vec<ModelSolution> {
    rows.iter().flat_map(|row| vec![row.terms.clone(); row.weight as usize]).collect()
}

pub(crate) fn solutions_in(batch: &Batch, width: usize) -> Vec<ModelSolution> {
    let terms = |row| (0..width).map(|index| batch.get(Var(index), row).as_integer()).collect();
    expanded(&Vec::from_iter((0..batch.len()).map(|row| ModelRow { terms: terms(row), weight: batch.weight(row) })))
}

/// The solutions that `produce` passes to its sink.
pub(crate) fn collected(width: usize, produce: impl FnOnce(Sink<'_>) -> Flow) -> Vec<ModelSolution> {
    let mut solutions = Vec::new();
    let flow = produce(&mut |batch| {
        solutions.extend(solutions_in(&batch, width));
        Ok(())
    });
    into_result(flow).unwrap();
    solutions
}

/// What an operator makes of `rows`, in batches of `batch_rows`.
pub(crate) fn output_of(
    mut operator: impl Operator,
    rows: &[ModelRow],
    batch_rows: usize,
    width: usize,
) -> Vec<ModelSolution> {
    collected(width, |out| {
        rows.chunks(batch_rows).try_for_each(|rows| operator.push(batch_of(rows), out))?;
        operator.finish(out)
    })
}

/// Without repeats, each where it first occurs.
pub(crate) fn deduplicated(solutions: Vec<ModelSolution>) -> Vec<ModelSolution> {
    solutions.into_iter().collect::<indexmap::IndexSet<_, foldhash::fast::RandomState>>().into_iter().collect()
}

pub(crate) fn in_order<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}
