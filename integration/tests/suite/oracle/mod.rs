//! The engine beside spareval, on seeded random graphs, queries and updates.
//!
//! A random request may be no legal SPARQL, or have nothing to compare. Each such case is counted, and each test ends
//! by asserting that enough of the rest were left.

mod adapting;
mod generate;
mod indexes;
mod replicas;
mod reports;
mod searches;
mod templates;
mod views;

use generate::{GRAPHS, Generator};
use oxrdf::{Dataset, GraphName, Quad, Term};
use spareval::{DeleteInsertQuad, QueryEvaluator, QueryResults};
use spargebra::{GraphUpdateOperation, SparqlParser};

use crate::support::{Fixture, PREFIXES, QueryAnswer, canonical, seeds};

/// What became of the requests of a test.
#[derive(Clone, Copy, Debug, Default)]
struct Coverage {
    /// The queries whose answers had something in them, and were the same.
    answered_queries: usize,
    /// Those that both sides answered with nothing.
    empty_queries: usize,
    /// Those in which the generator broke a rule of SPARQL, such as by binding a variable twice.
    illegal_queries: usize,
    /// The generated updates that changed something, on both sides alike.
    effective_updates: usize,
    idle_updates: usize,
    illegal_updates: usize,
}

impl Coverage {
    /// Fails unless there were at least so many queries and updates, and few of them proved nothing.
    fn assert_enough(self, least_queries: usize, least_updates: usize) {
        println!("{self:?}");
        let queries = self.answered_queries + self.empty_queries + self.illegal_queries;
        let updates = self.effective_updates + self.idle_updates + self.illegal_updates;
        assert!(queries >= least_queries && updates >= least_updates, "too few requests: {self:?}");
        assert!(self.answered_queries * 3 > queries, "too few queries had an answer to compare: {self:?}");
        assert!(self.effective_updates * 3 > updates, "too few updates changed anything: {self:?}");
        assert!(
            self.illegal_queries * 10 < queries && self.illegal_updates * 10 < updates,
            "too many were illegal: {self:?}"
        );
    }
}

/// The store, and the same quads for spareval.
struct StoreAndModel {
    fixture: Fixture,
    model: Dataset,
    coverage: Coverage,
}

impl StoreAndModel {
    /// `coverage` is that of the test's earlier seeds, and is counted on from there.
    fn new(generator: &mut Generator, quads: usize, fixture: Fixture, coverage: Coverage) -> Self {
        let data: String = (0..quads).map(|_| generator.quad() + "\n").collect();
        let mut stores = Self { fixture, model: Dataset::new(), coverage };
        stores.load(&format!("{PREFIXES}{data}"));
        stores.keep_graphs();
        stores
    }

    fn load(&mut self, trig: &str) {
        self.fixture.add("data.trig", None, None, trig.as_bytes());
        self.model.extend(&crate::support::parse_rdf(oxrdfio::RdfFormat::TriG, "urn:base", trig.as_bytes()));
    }

    /// Its optimizer is one more thing that could be wrong, but without it every join is a nested loop.
    fn oracle(&self) -> QueryEvaluator {
        if self.model.len() < 1000 { QueryEvaluator::new().without_optimizations() } else { QueryEvaluator::new() }
    }

    /// spareval knows no empty graphs, so each graph always has a quad.
    fn keep_graphs(&mut self) {
        self.apply(&format!(
            "INSERT DATA {{ {} }}",
            GRAPHS.map(|graph| format!("GRAPH {graph} {{ :n1 :p2 :n2 }}")).concat()
        ));
    }

    /// Applies a generated update, unless it is illegal, and counts what became of it.
    fn update(&mut self, text: &str) {
        if SparqlParser::new().parse_update(&format!("{PREFIXES}{text}")).is_err() {
            self.coverage.illegal_updates += 1;
        } else if self.apply(text) {
            self.coverage.effective_updates += 1;
        } else {
            self.coverage.idle_updates += 1;
        }
    }

    /// Applies one legal operation to both sides, which must count the same changes. Returns whether there were any.
    fn apply(&mut self, text: &str) -> bool {
        let update = SparqlParser::new().parse_update(&format!("{PREFIXES}{text}")).unwrap();
        let [operation] = update.operations.try_into().unwrap();
        let graph = |name: &spargebra::term::GraphName| match name {
            spargebra::term::GraphName::NamedNode(node) => GraphName::from(node.clone()),
            spargebra::term::GraphName::DefaultGraph => GraphName::DefaultGraph,
        };
        let mut removed = Vec::new();
        let mut added = Vec::new();
        match operation {
            GraphUpdateOperation::InsertData { data } => {
                added.extend(
                    data.into_iter()
                        .map(|quad| Quad::new(quad.subject, quad.predicate, quad.object, graph(&quad.graph_name))),
                );
            }
            GraphUpdateOperation::DeleteData { data } => {
                removed.extend(data.into_iter().map(|quad| {
                    Quad::new(quad.subject, quad.predicate, Term::from(quad.object), graph(&quad.graph_name))
                }));
            }
            GraphUpdateOperation::DeleteInsert { delete, insert, using, pattern } => {
                let evaluator = self.oracle();
                for quad in
                    evaluator.prepare_delete_insert(delete, insert, None, using, &pattern).execute(&self.model).unwrap()
                {
                    match quad.unwrap() {
                        DeleteInsertQuad::Delete(quad) => removed.push(quad),
                        DeleteInsertQuad::Insert(quad) => added.push(quad),
                    }
                }
            }
            other => panic!("{other} is not generated"),
        }
        // SPARQL deletes before it inserts, and only a quad that really goes or comes is a change.
        let removed = removed.iter().filter(|quad| self.model.remove(*quad)).count() as u64;
        let added = added.iter().filter(|quad| self.model.insert(*quad)).count() as u64;
        let changes = self.fixture.update(text);
        assert_eq!((changes.added, changes.removed), (added, removed), "{text}");
        added + removed > 0
    }

    /// Returns what the query did, unless the generator broke a rule of SPARQL or the answer is empty.
    fn compare(&mut self, text: &str, seed: u64) -> Option<tropism_query::QueryReport> {
        let Ok(query) = SparqlParser::new().parse_query(&format!("{PREFIXES}{text}")) else {
            self.coverage.illegal_queries += 1;
            return None;
        };
        // spareval is given the union of all graphs as a copy of each quad in the default graph.
        let merged = || {
            self.model
                .iter()
                .flat_map(|quad| [quad, oxrdf::TripleRef::from(quad).in_graph(oxrdf::GraphNameRef::DefaultGraph)])
                .collect()
        };
        let oracle = self.oracle();
        let merged = self.fixture.options.union_default_graph.then(merged);
        let expected = match oracle.prepare(&query).execute(merged.as_ref().unwrap_or(&self.model)).unwrap() {
            QueryResults::Solutions(rows) => QueryAnswer::of_solutions(rows.map(Result::unwrap)),
            QueryResults::Boolean(value) => QueryAnswer::Boolean(value),
            QueryResults::Graph(triples) => {
                QueryAnswer::Graph(triples.map(|triple| triple.unwrap().in_graph(GraphName::DefaultGraph)).collect())
            }
        };
        let result = self.fixture.try_query(text).unwrap_or_else(|error| panic!("{error}\n{text}"));
        // Only the outermost `ORDER BY`, after the last brace, orders the answer.
        let is_ordered = text.rsplit('}').next().unwrap().contains("ORDER BY");
        let actual = result.answer.fingerprint(is_ordered);
        let expected = expected.fingerprint(is_ordered);
        if actual != expected {
            let only = |these: &[String], those: &[String]| {
                these.iter().filter(|line| !those.contains(line)).take(5).cloned().collect::<Vec<_>>()
            };
            let extra = only(&actual, &expected);
            let missing = only(&expected, &actual);
            panic!("seed {seed}: {text}\nextra {extra:#?}\nmissing {missing:#?}\n{}", self.fixture.explain(text, true));
        }
        if expected.is_empty() {
            self.coverage.empty_queries += 1;
            return None;
        }
        self.coverage.answered_queries += 1;
        Some(result.report)
    }
}

#[test]
fn every_operator_agrees_with_spareval_between_updates_merges_and_restarts() {
    let mut coverage = Coverage::default();
    for seed in seeds(24) {
        let mut generator = Generator::new(seed, 5);
        let mut stores = StoreAndModel::new(&mut generator, 40, Fixture::with_memory(1 << 20), coverage);
        for _ in 0..12 {
            for _ in 0..15 {
                stores.compare(&generator.query(), seed);
            }
            stores.update(&generator.update());
            stores.keep_graphs();
            match generator.random.u8(..8) {
                0 | 1 => stores.fixture.store.merge().unwrap(),
                2 => stores.fixture = stores.fixture.reopen(),
                _ => {}
            }
            assert_eq!(canonical(stores.fixture.dump()), canonical(stores.model.clone()), "seed {seed}");
        }
        coverage = stores.coverage;
    }
    coverage.assert_enough(24 * 12 * 15, 24 * 12);
}

#[test]
fn every_operator_agrees_with_spareval_on_a_cluster() {
    for (nodes, replicas) in [(3, "replicas=2"), (4, "replicas=1")] {
        let mut fixture = Fixture::in_cluster(nodes, &[replicas]);
        let mut coverage = Coverage::default();
        for seed in seeds(8) {
            fixture.update("DROP ALL");
            let mut generator = Generator::new(seed + 1000 * nodes as u64, 5 + seed as u32 % 3);
            let mut stores = StoreAndModel::new(&mut generator, 50, fixture, coverage);
            for _ in 0..8 {
                for _ in 0..15 {
                    stores.compare(&generator.query(), seed);
                }
                stores.update(&generator.update());
                stores.keep_graphs();
                assert_eq!(canonical(stores.fixture.dump()), canonical(stores.model.clone()), "seed {seed}");
            }
            fixture = stores.fixture;
            coverage = stores.coverage;
        }
        coverage.assert_enough(8 * 8 * 15, 8 * 8);
    }
}
