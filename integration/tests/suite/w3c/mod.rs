//! The W3C's RDF and SPARQL test suites, from the checkout of w3c/rdf-tests that `TROPISM_W3C` names.
//!
//! Without that variable, `build.rs` has these tests show as ignored.

mod evaluation;
mod manifest;
mod protocol;

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use manifest::{Checkout, ManifestNode};
use tropism_query::{Query, Update};
use tropism_storage::{ErrorKind, InputDocument, LoadOptions};

use crate::support::{Fixture, Server, canonical, parse_rdf};

/// A folder of the checkout. The counts are those of commit ad541a5, and a later commit may have more.
struct Suite {
    folder: &'static str,
    /// Its tests that are not deprecated.
    tests: usize,
    /// Those of them that also run on a cluster.
    cluster_tests: usize,
}

/// A checkout's other folders are not run, such as `rdf/rdf11/rdf-mt`, whose tests are of entailment.
const SUITES: [Suite; 8] = [
    Suite { folder: "rdf/rdf11/rdf-n-quads", tests: 87, cluster_tests: 0 },
    Suite { folder: "rdf/rdf11/rdf-n-triples", tests: 70, cluster_tests: 0 },
    Suite { folder: "rdf/rdf11/rdf-trig", tests: 356, cluster_tests: 0 },
    Suite { folder: "rdf/rdf11/rdf-turtle", tests: 313, cluster_tests: 0 },
    Suite { folder: "rdf/rdf11/rdf-xml", tests: 166, cluster_tests: 0 },
    Suite { folder: "sparql/sparql10", tests: 483, cluster_tests: 284 },
    Suite { folder: "sparql/sparql11", tests: 555, cluster_tests: 330 },
    Suite { folder: "sparql/sparql12", tests: 269, cluster_tests: 66 },
];

/// A manifest or a test that is not expected to pass.
struct Exclusion {
    /// The end of its IRI.
    name: &'static str,
    reason: &'static str,
}

/// These are not read, so a checkout need not have them.
const EXCLUDED_MANIFESTS: [Exclusion; 2] = [
    Exclusion { name: "/entailment/manifest.ttl", reason: "its tests need inference, and Tropism infers nothing" },
    Exclusion { name: "/sameTerm-manifest.ttl", reason: "no suite includes it, and its queries do not exist" },
];

/// Each must be met and must fail, so that the list cannot go stale.
const SKIPPED_TESTS: [Exclusion; 3] = [
    Exclusion { name: "#xml-canon-test001", reason: "oxrdfxml keeps unused namespace declarations in an XML literal" },
    Exclusion { name: "#xml-canon-test002", reason: "oxrdfxml keeps unused namespace declarations in an XML literal" },
    Exclusion {
        name: "#dawg-sort-11",
        reason: "it sorts a plain string apart from an equal xsd:string, and since RDF 1.1 they are one term",
    },
];

#[test]
#[cfg_attr(not(has_w3c_suites), ignore = "needs TROPISM_W3C to name a checkout of w3c/rdf-tests")]
fn the_w3c_suites_pass() {
    let tally = Runner::new(Fixture::new).run_suites("W3C suites", |suite| suite.tests, |_| true);
    assert_eq!(tally.skipped, SKIPPED_TESTS.map(|skip| skip.name));
}

/// Each node has a third of the shards. The tests of `SERVICE` are left out, since their endpoints are in this process.
#[test]
#[cfg_attr(not(has_w3c_suites), ignore = "needs TROPISM_W3C to name a checkout of w3c/rdf-tests")]
fn the_w3c_evaluation_tests_pass_on_a_cluster() {
    let is_wanted = |test: ManifestNode<'_>| {
        ["QueryEvaluationTest", "CSVResultFormatTest", "UpdateEvaluationTest"]
            .contains(&test.one("rdf:type").local_name())
            && test.one("mf:action").all("qt:serviceData").is_empty()
    };
    let runner = Runner::new(|| Fixture::in_cluster(3, &["replicas=1"]));
    let tally = runner.run_suites("W3C evaluation on a cluster", |suite| suite.cluster_tests, is_wanted);
    assert_eq!(tally.skipped, ["#dawg-sort-11"]);
}

/// Writes past the test harness's capture, so that a passing run shows the line too.
fn say(line: &str) {
    std::io::stderr().write_all(format!("{line}\n").as_bytes()).unwrap();
}

#[derive(Default)]
struct SuiteTally {
    passed: usize,
    failed: Vec<String>,
    skipped: Vec<&'static str>,
    deprecated: usize,
}

impl SuiteTally {
    fn tests_run(&self) -> usize {
        self.passed + self.failed.len() + self.skipped.len()
    }
}

struct Runner {
    checkout: Checkout,
    fixture: Fixture,
    server: Server,
    tally: SuiteTally,
}

impl Runner {
    fn new(fixture: fn() -> Fixture) -> Self {
        let root = std::env::var_os("TROPISM_W3C").unwrap_or_else(|| panic!("TROPISM_W3C is not set"));
        let server = Server::node(&[("host-names", "www.example")]);
        Self { checkout: Checkout { root: root.into() }, fixture: fixture(), server, tally: SuiteTally::default() }
    }

    /// Fails if a test does, or if a suite has fewer wanted tests than `expected` says.
    fn run_suites(
        mut self,
        title: &str,
        expected: fn(&Suite) -> usize,
        is_wanted: fn(ManifestNode<'_>) -> bool,
    ) -> SuiteTally {
        for suite in &SUITES {
            let before = self.tally.tests_run();
            for manifest in self.checkout.manifests(suite.folder) {
                match EXCLUDED_MANIFESTS.iter().find(|excluded| manifest.ends_with(excluded.name)) {
                    Some(excluded) => say(&format!("{title}: {manifest} is left out: {}", excluded.reason)),
                    None => self.run_manifest(&manifest, is_wanted),
                }
            }
            let ran = self.tally.tests_run() - before;
            assert!(ran >= expected(suite), "only {ran} of the {} tests in {} ran", expected(suite), suite.folder);
        }
        let SuiteTally { passed, failed, skipped, deprecated } = &self.tally;
        say(&format!(
            "{title}: {passed} pass, {} fail, {} are skipped, {deprecated} are deprecated",
            failed.len(),
            skipped.len()
        ));
        assert!(failed.is_empty(), "{failed:#?}");
        self.tally
    }

    fn run_manifest(&mut self, manifest: &str, is_wanted: fn(ManifestNode<'_>) -> bool) {
        let graph = self.checkout.graph(manifest);
        // The manifests are found by walking the folder, which would not notice that one is gone.
        for included in ManifestNode::objects(&graph, "mf:include").into_iter().flat_map(ManifestNode::list) {
            let iri = included.text();
            let is_excluded = EXCLUDED_MANIFESTS.iter().any(|excluded| iri.ends_with(excluded.name));
            assert!(is_excluded || self.checkout.path(iri).is_file(), "{manifest} includes {iri}, which is missing");
        }
        let tests = ManifestNode::objects(&graph, "mf:entries").into_iter().flat_map(ManifestNode::list);
        for test in tests.filter(|test| is_wanted(*test)) {
            // These are prose with no machine-readable form, which the W3C has replaced with the graph store suite.
            if test.get("dawg:approval").is_some_and(|approval| approval.local_name() == "Deprecated") {
                self.tally.deprecated += 1;
                continue;
            }
            let name = test.text();
            self.fixture.update("DROP ALL");
            // A test fails by a panic, which is caught so that one run lists all failures.
            let attempt = AssertUnwindSafe(|| run(test, &self.checkout, &mut self.fixture, &self.server));
            let passes = catch_unwind(attempt).is_ok();
            match SKIPPED_TESTS.iter().find(|skip| name.ends_with(skip.name)) {
                None if passes => self.tally.passed += 1,
                Some(skip) if !passes => {
                    println!("^^^ {name} is skipped: {}\n", skip.reason);
                    self.tally.skipped.push(skip.name);
                }
                _ => {
                    println!("^^^ {name} in {manifest}\n");
                    self.tally.failed.push(name.to_owned());
                }
            }
        }
    }
}

fn run(test: ManifestNode<'_>, checkout: &Checkout, fixture: &mut Fixture, server: &Server) {
    let test_type = test.one("rdf:type").local_name();
    match test_type {
        "QueryEvaluationTest" | "CSVResultFormatTest" => evaluation::query(test, checkout, fixture),
        "UpdateEvaluationTest" => evaluation::update(test, checkout, fixture),
        "ProtocolTest" | "GraphStoreProtocolTest" => protocol::exchange(test, checkout, server),
        "ServiceDescriptionTest" => protocol::description(test, server),
        _ if test_type.contains("SyntaxTest") => {
            let iri = test.one("mf:action").text();
            let outcome = match test_type.contains("Update") || iri.ends_with(".ru") {
                true => Update::parse(&checkout.text(iri), Some(iri)).map(drop),
                false => Query::parse(&checkout.text(iri), Some(iri)).map(drop),
            };
            assert_eq!(outcome.is_ok(), test_type.starts_with("Positive"), "{outcome:?}");
        }
        _ if test_type.starts_with("Test") => rdf_syntax(test, test_type, checkout, fixture),
        other => panic!("there is no runner for {other}"),
    }
}

/// Loads the document both ways: through the log, and in bulk after a long comment has made the load large.
fn rdf_syntax(test: ManifestNode<'_>, test_type: &str, checkout: &Checkout, fixture: &Fixture) {
    let iri = test.one("mf:action").text();
    let content = checkout.read(iri);
    let padding = [&b"#"[..], &[b' '; 600 << 10], b"\n"].concat();
    let mut paddings = vec![&[][..]];
    // The padding is N-Triples, so it is tried only beside the syntaxes that the same parser reads.
    if iri.ends_with(".nt") || iri.ends_with(".nq") {
        paddings.push(&padding);
    }
    for padding in paddings {
        let documents = vec![
            InputDocument::new("padding.nt", padding),
            InputDocument { base: Some(iri.into()), ..InputDocument::new(iri, &content[..]) },
        ];
        let outcome = fixture.load(documents, &LoadOptions::default());
        assert_eq!(outcome.is_ok(), !test_type.contains("Negative"), "{outcome:?}");
        // Any other failure, such as an unknown format, would pass every negative test.
        if let Err(error) = outcome {
            assert!(matches!(error.kind(), ErrorKind::Syntax(_)), "{error}");
        }
    }
    if test_type.ends_with("Eval") && !test_type.contains("Negative") {
        let expected = parse_rdf(oxrdfio::RdfFormat::NQuads, iri, &checkout.read(test.one("mf:result").text()));
        assert_eq!(canonical(fixture.dump()), canonical(expected));
    }
}
