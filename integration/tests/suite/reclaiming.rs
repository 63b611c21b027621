//! The space of deleted quads, dead terms and dropped tables.

use tropism_client::Document;

use crate::support::{Fixture, Nodes, eventually};

/// Terms that no other round has, beside those that all have.
fn graph(round: u64, count: usize) -> String {
    let mut random = fastrand::Rng::with_seed(round);
    let text = |_| String::from_iter((0..60).map(|_| random.alphanumeric()));
    (0..count)
        .map(text)
        .enumerate()
        .map(|(n, text)| {
            format!("<urn:s{n}> <urn:p> \"{text}\" <urn:g> .\n<urn:r{round}-{n}> <urn:q> <urn:s{n}> <urn:g> .\n")
        })
        .collect()
}

#[test]
fn a_graph_that_is_replaced_over_and_over_takes_no_more_space_than_once() {
    let nodes = Nodes::start(1, &["memory=64MiB"]);
    let status = || nodes.call(0, async |client| client.status().await).unwrap();
    let replace = |round| {
        nodes.update(0, "DROP SILENT GRAPH :g").unwrap();
        nodes.load(0, Document::named("data.nq"), graph(round, 15_000).as_bytes()).unwrap();
    };
    replace(0);
    let first = status();
    (1..8).for_each(replace);
    eventually(|| {
        Some(status())
            .filter(|now| now.terms == first.terms && now.disk_bytes < 2 * first.disk_bytes)
            .ok_or_else(status)
    });
    assert_eq!(nodes.call(0, async |client| client.verify().await).unwrap()[0].problems, [""; 0]);
}

#[test]
fn a_reader_keeps_its_version_and_only_then_does_the_space_go() {
    let fixture = Fixture::with_memory(32 << 20);
    fixture.load_bytes("data.nq", graph(0, 20_000).as_bytes()).unwrap();
    let old = fixture.store.snapshot();
    let full = fixture.store.disk_bytes();
    fixture.update("DROP GRAPH :g ; INSERT DATA { :s7 :p :s19999 }");
    let mut transaction = fixture.store.begin().unwrap();
    let used = fixture.store.snapshot().used_terms().unwrap().to_bytes();
    transaction.draft.step(tropism_storage::Operation::Sweep(used)).and_then(|_| transaction.commit()).unwrap();
    fixture.store.reclaim().unwrap();
    // The old snapshot still has every quad and term, though the latest has lost them.
    let mut dump = Vec::new();
    tropism_query::export(&old, &fixture.options, None, oxrdfio::RdfFormat::NQuads, &mut dump).unwrap();
    assert_eq!((dump.len(), fixture.store.snapshot().terms()), (graph(0, 20_000).len(), 3));
    drop(old);
    eventually(|| Some(fixture.store.disk_bytes()).filter(|bytes| *bytes < full / 2).ok_or(full));
    fixture.update("INSERT DATA { :s8 :p :s7 }");
    assert_eq!(fixture.reopen().rows("SELECT * { ?s ?p ?o }"), [":s7 :p :s19999", ":s8 :p :s7"]);
}

#[test]
fn a_swept_term_that_comes_back_is_found_on_every_node_and_on_a_new_one() {
    let nodes = Nodes::start(2, &["replicas=1"]);
    let terms = || nodes.call(0, async |client| client.status().await).unwrap().terms;
    let ask_everywhere = || {
        for (node, n) in (0..nodes.len()).flat_map(|node| (0..9).map(move |n| (node, n))) {
            let query = format!("SELECT ?s ?note {{ GRAPH :g {{ :r0-{n} :q ?s }} :s77 :note ?note }}");
            assert_eq!(eventually(|| nodes.rows(node, &query)), [format!("urn:s{n},kept")]);
        }
    };
    let load = || nodes.load(0, Document::named("data.nq"), graph(0, 6000).as_bytes()).unwrap();
    load();
    nodes.update(0, "INSERT DATA { :s77 :note 'kept' }").unwrap();
    ask_everywhere();
    nodes.build(0, "SELECT * { GRAPH :g { :r0-1 :q ?s . ?s :p ?o } }", 3, "groups");
    nodes.update(0, "DROP GRAPH :g").unwrap();
    eventually(|| Some(terms()).filter(|terms| *terms == 3).ok_or_else(terms));
    // Listing a table must not fail on a constant that has been swept away.
    for node in 0..2 {
        nodes.tables(node);
    }
    load();
    ask_everywhere();
    nodes.settle(nodes.add(0), 3);
    nodes.update(2, "INSERT DATA { :s78 :note 'new' }").unwrap();
    ask_everywhere();
    assert_eq!(nodes.problems(0), [""; 0]);
}

#[test]
fn commits_that_change_nothing_here_are_merged_out_of_the_log_too() {
    let fixture = Fixture::with_memory(1 << 20);
    for _ in 0..1000 {
        let mut transaction = fixture.store.begin().unwrap();
        transaction.touch();
        transaction.commit().unwrap();
    }
    assert_eq!(fixture.store.snapshot().version(), tropism_storage::Version(1000));
    assert!(fixture.log_bytes() < 30_000);
}
