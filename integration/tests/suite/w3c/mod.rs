//! The W3C's RDF and SPARQL test suites, from the checkout of w3c/rdf-tests that `TROPISM_W3C` names.

mod evaluation;
mod manifest;
mod protocol;

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use manifest::{Item, Suites};
use tropism_query::{Query, Update};
use tropism_storage::{Document, LoadOptions};

use crate::support::{Fixture, Server, canonical, parse_rdf};

/// The end of each test's IRI, and why it is skipped. A test listed here must fail, so the list cannot go stale.
const SKIPPED: [(&str, &str); 3] = [
    ("#xml-canon-test001", "oxrdfxml keeps unused namespace declarations in an XML literal"),
    ("#xml-canon-test002", "the same"),
    ("#dawg-sort-11", "it sorts a plain string apart from an equal xsd:string, and since RDF 1.1 they are one term"),
];

#[test]
fn the_w3c_suites_pass() {
    run_all("W3C suites", Fixture::new, |_| true);
}

/// Each node has a third of the shards. The tests of `SERVICE` are left out, since their endpoints are in this process.
#[test]
fn the_w3c_evaluation_tests_pass_on_a_cluster() {
    let is_evaluation = |test: Item<'_>| {
        ["QueryEvaluationTest", "CSVResultFormatTest", "UpdateEvaluationTest"]
            .contains(&test.one("rdf:type").local_name())
    };
    run_all(
        "W3C evaluation on a cluster",
        || Fixture::in_cluster(3, &["replicas=1"]),
        |test| is_evaluation(test) && test.one("mf:action").all("qt:serviceData").is_empty(),
    );
}

fn run_all(title: &str, fixture: fn() -> Fixture, is_wanted: impl Fn(Item<'_>) -> bool) {
    // Written past the test harness's capture, so that a passing run shows it too.
    let say = |line: String| std::io::stderr().write_all(format!("{line}\n").as_bytes()).unwrap();
    let Some(root) = std::env::var_os("TROPISM_W3C") else {
        return say(format!("{title} skipped: set TROPISM_W3C to a checkout of w3c/rdf-tests"));
    };
    let suites = Suites(root.into());
    let mut fixture = fixture();
    let server = Server::node(&[("host-names", "www.example")]);
    let mut passed = 0;
    let mut skipped = 0;
    let mut deprecated = 0;
    let mut failed = Vec::new();
    for manifest in suites.manifests() {
        let graph = suites.graph(&manifest);
        for test in Item::objects(&graph, "mf:entries").into_iter().flat_map(Item::list).filter(|test| is_wanted(*test))
        {
            // These are prose with no machine-readable form, which the W3C has replaced with the graph store suite.
            if test.get("dawg:approval").is_some_and(|approval| approval.local_name() == "Deprecated") {
                deprecated += 1;
                continue;
            }
            let name = test.text();
            fixture.update("DROP ALL");
            let passes = catch_unwind(AssertUnwindSafe(|| run(test, &suites, &mut fixture, &server))).is_ok();
            match (passes, SKIPPED.iter().any(|(skipped, _)| name.ends_with(skipped))) {
                (true, false) => passed += 1,
                (false, true) => skipped += 1,
                _ => {
                    println!("^^^ {name} in {manifest}\n");
                    failed.push(name.to_owned());
                }
            }
        }
    }
    say(format!("{title}: {passed} pass, {} fail, {skipped} are skipped, {deprecated} are deprecated", failed.len()));
    assert!(failed.is_empty() && passed > 0, "{failed:#?}");
}

fn run(test: Item<'_>, suites: &Suites, fixture: &mut Fixture, server: &Server) {
    let kind = test.one("rdf:type").local_name();
    match kind {
        "QueryEvaluationTest" | "CSVResultFormatTest" => evaluation::query(test, suites, fixture),
        "UpdateEvaluationTest" => evaluation::update(test, suites, fixture),
        "ProtocolTest" | "GraphStoreProtocolTest" => protocol::exchange(test, suites, server),
        "ServiceDescriptionTest" => protocol::description(test, server),
        _ if kind.contains("SyntaxTest") => {
            let iri = test.one("mf:action").text();
            let outcome = match kind.contains("Update") || iri.ends_with(".ru") {
                true => Update::parse(&suites.text(iri), Some(iri)).map(drop),
                false => Query::parse(&suites.text(iri), Some(iri)).map(drop),
            };
            assert_eq!(outcome.is_ok(), kind.starts_with("Positive"), "{outcome:?}");
        }
        _ => rdf_syntax(test, kind, suites, fixture),
    }
}

/// Loads the document both ways: through the log, and in bulk after a long comment has made the load large.
fn rdf_syntax(test: Item<'_>, kind: &str, suites: &Suites, fixture: &Fixture) {
    let iri = test.one("mf:action").text();
    let content = suites.read(iri);
    let padding = [&b"#"[..], &[b' '; 600 << 10], b"\n"].concat();
    for padding in
        [&[], &padding[..]].into_iter().take(if iri.ends_with(".nt") || iri.ends_with(".nq") { 2 } else { 1 })
    {
        let documents = vec![
            Document::new("padding.nt", padding),
            Document { base: Some(iri.into()), ..Document::new(iri, &content[..]) },
        ];
        let outcome = fixture.load(documents, &LoadOptions::default());
        assert_eq!(outcome.is_ok(), !kind.contains("Negative"), "{outcome:?}");
    }
    if kind.ends_with("Eval") && !kind.contains("Negative") {
        let expected = parse_rdf(oxrdfio::RdfFormat::NQuads, iri, &suites.read(test.one("mf:result").text()));
        assert_eq!(canonical(fixture.dump()), canonical(expected));
    }
}
