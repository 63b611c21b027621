//! The engine beside spareval, on seeded random graphs, queries and updates.

mod adapting;
mod generate;
mod replicas;
mod templates;

use generate::{GRAPHS, Generator};
use oxrdf::{Dataset, GraphName, Quad, Term};
use spareval::{DeleteInsertQuad, QueryEvaluator, QueryResults};
use spargebra::{GraphUpdateOperation, SparqlParser};

use crate::support::{Answer, Fixture, PREFIXES, canonical, seeds};

/// The store, and the same quads for spareval.
struct Pair {
    fixture: Fixture,
    model: Dataset,
}

impl Pair {
    fn new(generator: &mut Generator, quads: usize, fixture: Fixture) -> Self {
        let data: String = (0..quads).map(|_| generator.quad() + "\n").collect();
        let mut pair = Self { fixture, model: Dataset::new() };
        pair.load(&format!("{PREFIXES}{data}"));
        pair.keep_graphs();
        pair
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
        self.update(&format!(
            "INSERT DATA {{ {} }}",
            GRAPHS.map(|graph| format!("GRAPH {graph} {{ :n1 :p2 :n2 }}")).concat()
        ));
    }

    fn update(&mut self, text: &str) {
        let Ok(update) = SparqlParser::new().parse_update(&format!("{PREFIXES}{text}")) else { return };
        let graph = |name: &spargebra::term::GraphName| match name {
            spargebra::term::GraphName::NamedNode(node) => GraphName::from(node.clone()),
            spargebra::term::GraphName::DefaultGraph => GraphName::DefaultGraph,
        };
        let mut removed = Vec::new();
        let mut added = Vec::new();
        match update.operations.into_iter().next().unwrap() {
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
        let removed = removed.iter().filter(|quad| self.model.remove(*quad)).count() as u64;
        let added = added.iter().filter(|quad| self.model.insert(*quad)).count() as u64;
        let changes = self.fixture.update(text);
        assert_eq!((changes.added, changes.removed), (added, removed), "{text}");
    }

    /// Returns what the query did, unless the generator broke a rule of SPARQL or the answer is empty.
    fn compare(&self, text: &str, seed: u64) -> Option<tropism_query::Report> {
        let query = SparqlParser::new().parse_query(&format!("{PREFIXES}{text}")).ok()?;
        let merged = || {
            self.model
                .iter()
                .flat_map(|quad| [quad, oxrdf::TripleRef::from(quad).in_graph(oxrdf::GraphNameRef::DefaultGraph)])
                .collect()
        };
        let oracle = self.oracle();
        let merged = self.fixture.options.union_default_graph.then(merged);
        let expected = match oracle.prepare(&query).execute(merged.as_ref().unwrap_or(&self.model)).unwrap() {
            QueryResults::Solutions(rows) => Answer::of_solutions(rows.map(Result::unwrap)),
            QueryResults::Boolean(value) => Answer::Boolean(value),
            QueryResults::Graph(triples) => {
                Answer::Graph(triples.map(|triple| triple.unwrap().in_graph(GraphName::DefaultGraph)).collect())
            }
        };
        let (actual, report) = self.fixture.try_query(text).unwrap_or_else(|error| panic!("{error}\n{text}"));
        let is_ordered = text.rsplit('}').next().unwrap().contains("ORDER BY");
        let actual = actual.fingerprint(is_ordered);
        let expected = expected.fingerprint(is_ordered);
        if actual != expected {
            let only = |these: &[String], those: &[String]| {
                these.iter().filter(|line| !those.contains(line)).take(5).cloned().collect::<Vec<_>>()
            };
            let extra = only(&actual, &expected);
            let missing = only(&expected, &actual);
            panic!("seed {seed}: {text}\nextra {extra:#?}\nmissing {missing:#?}\n{}", self.fixture.explain(text, true));
        }
        (!expected.is_empty()).then_some(report)
    }
}

#[test]
fn every_operator_agrees_with_spareval_between_updates_merges_and_restarts() {
    let mut asked = 0;
    let mut answered = 0;
    for seed in seeds(24) {
        let mut generator = Generator::new(seed, 5);
        let mut pair = Pair::new(&mut generator, 40, Fixture::with_memory(1 << 20));
        for _ in 0..12 {
            for _ in 0..15 {
                asked += 1;
                answered += usize::from(pair.compare(&generator.query(), seed).is_some());
            }
            pair.update(&generator.update());
            pair.keep_graphs();
            match generator.random.u8(..8) {
                0 | 1 => pair.fixture.store.merge().unwrap(),
                2 => pair.fixture = pair.fixture.reopen(),
                _ => {}
            }
            assert_eq!(canonical(pair.fixture.dump()), canonical(pair.model.clone()), "seed {seed}");
        }
    }
    assert!(answered * 3 > asked, "only {answered} of {asked} queries had an answer to compare");
}

#[test]
fn every_operator_agrees_with_spareval_on_a_cluster() {
    for (nodes, replicas) in [(3, "replicas=2"), (4, "replicas=1")] {
        let mut fixture = Fixture::in_cluster(nodes, &[replicas]);
        let mut asked = 0;
        let mut answered = 0;
        for seed in seeds(8) {
            fixture.update("DROP ALL");
            let mut generator = Generator::new(seed + 1000 * nodes as u64, 5 + seed as u32 % 3);
            let mut pair = Pair::new(&mut generator, 50, fixture);
            for _ in 0..8 {
                for _ in 0..15 {
                    asked += 1;
                    answered += usize::from(pair.compare(&generator.query(), seed).is_some());
                }
                pair.update(&generator.update());
                pair.keep_graphs();
                assert_eq!(canonical(pair.fixture.dump()), canonical(pair.model.clone()), "seed {seed}");
            }
            fixture = pair.fixture;
        }
        assert!(answered * 3 > asked, "only {answered} of {asked} queries had an answer to compare");
    }
}
