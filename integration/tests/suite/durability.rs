//! Opening, closing and loading a store.

use std::fs;
use std::path::Path;

use tropism_storage::{ErrorKind, InputDocument, LoadOptions, Store, StoreOptions};

use crate::support::{Fixture, canonical, parse_rdf};

fn refusal(path: &Path, create: bool) -> String {
    Store::open(path, &StoreOptions { create, ..StoreOptions::default() }).err().unwrap().to_string()
}

#[test]
fn a_folder_that_is_not_this_releases_store_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    assert!(refusal(&folder.path().join("typo"), false).starts_with("there is no store at"));
    fs::write(folder.path().join("thesis.tex"), "mine").unwrap();
    assert!(refusal(folder.path(), true).contains("is not a Tropism store"));
    fs::write(folder.path().join("FORMAT"), "tropism store 3\n").unwrap();
    assert!(refusal(folder.path(), true).contains("has format 3, and this release reads format 2"));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
}

fn random_quads(seed: u64, count: usize) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    let line = |_| {
        let object = match random.u8(..4) {
            0 => format!("\"{}\"^^<http://www.w3.org/2001/XMLSchema#integer>", random.i32(-50..50)),
            1 => format!("\"text {}\"@en", random.u32(..9000)),
            _ => format!("<urn:n{}>", random.u32(..9000)),
        };
        let graph = if random.bool() { format!("<urn:g{}>", random.u8(..40)) } else { String::new() };
        format!("<urn:n{}> <urn:p{}> {object} {graph} .\n", random.u32(..3000), random.u8(..3))
    };
    (0..count).map(line).collect()
}

#[derive(Debug, PartialEq)]
struct LoadedStore {
    terms: u64,
    answers: [Vec<String>; 4],
}

#[test]
fn loads_that_spill_add_to_what_is_there_exactly_as_loads_that_fit() {
    // The third text repeats the start of the first, so some of its quads are there already.
    let texts = [random_quads(1, 15_000), random_quads(2, 100), random_quads(1, 5000) + &random_quads(3, 15_000)];
    let expected = parse_rdf(oxrdfio::RdfFormat::NQuads, "urn:base", texts.concat().as_bytes());
    // The loads spill with the smaller memory, and fit in the larger.
    let summaries = [1 << 21, 1 << 30].map(|memory| {
        let fixture = Fixture::with_memory(memory);
        let added: u64 = texts.iter().map(|text| fixture.load_bytes("data.nq", text.as_bytes()).unwrap().added).sum();
        let fixture = fixture.reopen();
        assert_eq!((added, fixture.store.snapshot().quads()), (expected.len() as u64, added));
        assert!(fixture.dump() == expected);
        let queries = [
            "SELECT ?g (COUNT(*) AS ?n) { GRAPH ?g { ?s ?p ?o } } GROUP BY ?g",
            "SELECT * { GRAPH :g7 { ?s ?p ?o } }",
            "SELECT * { { :n5 ?p ?o } UNION { ?s ?p :n5 } UNION { ?s ?p 5 } }",
            "SELECT (COUNT(*) AS ?n) { ?a :p0 ?b . ?b :p1 ?c }",
        ];
        LoadedStore { terms: fixture.store.snapshot().terms(), answers: queries.map(|query| fixture.rows(query)) }
    });
    assert_eq!(summaries[0], summaries[1]);
    let in_graph = expected.iter().filter(|quad| quad.graph_name.to_string() == "<urn:g7>").count();
    assert!(summaries[0].answers[0].contains(&format!(":g7 {in_graph}")) && summaries[0].answers[1].len() == in_graph);
}

#[test]
fn a_failed_load_names_its_first_fault_and_leaves_nothing_behind() {
    let fixture = Fixture::with_memory(1 << 20);
    fixture.update("INSERT DATA { :a :b :c }");
    fixture.store.merge().unwrap();
    let state =
        |fixture: &Fixture| (canonical(fixture.dump()), fixture.store.snapshot().terms(), fixture.store.live_bytes());
    let before = state(&fixture);
    let good = random_quads(1, 10_000);
    let bad = format!("{good}<urn:s> <urn:p> <urn:a b> .\n{good}nonsense\n");
    let documents = vec![InputDocument::new("good.nq", good.as_bytes()), InputDocument::new("bad.nq", bad.as_bytes())];
    let error = fixture.load(documents, &LoadOptions::default()).unwrap_err();
    let ErrorKind::Syntax(position) = error.kind() else { panic!("{error}") };
    assert_eq!((position.document.as_str(), position.line, position.column), ("bad.nq", 10_001, 17));
    assert_eq!(state(&fixture), before);
    assert_eq!(state(&fixture.reopen()), before);
}

#[test]
fn a_very_long_literal_comes_back_whole() {
    let mut random = fastrand::Rng::with_seed(1);
    let text: String = (0..3_000_000).map(|_| random.alphanumeric()).collect();
    let fixture = Fixture::new();
    fixture.load_bytes("long.nt", format!("<urn:s> <urn:p> \"{text}\" .").as_bytes()).unwrap();
    let fixture = fixture.reopen();
    assert!(fixture.rows("SELECT ?o { :s :p ?o }") == [format!("\"{text}\"")]);
    assert!(!fixture.volumes().is_empty());
    for volume in fixture.volumes() {
        assert_eq!(
            fs::read_dir(volume.with_file_name("blobs")).unwrap().count(),
            0,
            "sled keeps every page in its main file"
        );
    }
}

#[test]
fn a_store_that_has_lost_its_log_or_its_pages_says_so() {
    for (part, cause) in [("log", "log files"), ("pages", "manifest is missing")] {
        let Fixture { store, folder, .. } = Fixture::of(":a :b :c .");
        drop(store);
        fs::remove_dir_all(folder.path().join(part)).unwrap();
        assert!(refusal(folder.path(), true).contains(cause), "{part}");
    }
}

/// Every later release must open this store, so it is never written anew.
#[test]
fn a_store_of_format_1_opens_whole() {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures");
    let folder = tempfile::tempdir().unwrap();
    crate::faults::DiskImage::of(&kept.join("format-1")).write(folder.path());
    let expected = parse_rdf(oxrdfio::RdfFormat::NQuads, "urn:base", &fs::read(kept.join("format-1.nq")).unwrap());
    let mut fixture = Fixture::open(folder, StoreOptions::default(), Default::default());
    assert_eq!(
        (canonical(fixture.dump()), fixture.rows("SELECT ?g { GRAPH ?g {} }")),
        (canonical(expected), vec![":empty".into(), ":g".into()])
    );
    assert_eq!(fixture.store.verify(&|| false).problems, [""; 0]);
    let adaptation = fixture.adapt(1 << 20, "groups");
    let table = adaptation.table(1).unwrap().table;
    assert_eq!((table.definition.kind, table.is_pinned, table.is_ready), ("group", true, true));
    assert!(table.rows > 0 && table.reason.starts_with("an operator asked for it"), "{table:?}");
    let history = adaptation.history().unwrap();
    let decisions = Vec::from_iter(history.iter().map(|decision| (decision.action, &decision.definition.sparql)));
    assert_eq!(decisions, [("built", &table.definition.sparql), ("pinned", &table.definition.sparql)]);
    assert_eq!(fixture.update("INSERT DATA { :new :name 'new' }").added, 1);
}
