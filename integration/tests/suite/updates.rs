//! Transactions, as SPARQL Update shows them.

use tropism_query::{Format, Query};

use crate::support::{Fixture, canonical};

#[test]
fn later_operations_see_earlier_ones_and_a_failure_undoes_them_all() {
    let fixture = Fixture::of(":a :n 1 .");
    let changes = fixture.update(
        "INSERT DATA { :b :n 2 } ; DELETE { ?s :n ?n } INSERT { ?s :n ?m } WHERE { ?s :n ?n BIND(?n * 10 AS ?m) }",
    );
    assert_eq!((changes.added, changes.removed), (3, 2));
    let version = fixture.store.snapshot().version();
    let failure = fixture.try_update("CLEAR ALL ; INSERT DATA { :c :n 3 } ; DROP GRAPH :missing").unwrap_err();
    assert_eq!(failure.to_string(), "the graph <urn:missing> does not exist");
    assert_eq!(fixture.store.snapshot().version(), version);
    assert_eq!(fixture.reopen().rows("SELECT * { ?s :n ?n }"), [":a 10", ":b 20"]);
}

#[test]
fn copying_from_a_missing_graph_never_empties_the_target() {
    let fixture = Fixture::of(":g { :a :p :b }");
    for verb in ["COPY", "MOVE", "ADD"] {
        assert!(
            fixture.try_update(&format!("{verb} :missing TO :g")).unwrap_err().to_string().contains("does not exist")
        );
        fixture.update(&format!("{verb} SILENT GRAPH :missing TO GRAPH :g"));
    }
    fixture.update("CREATE GRAPH :empty ; move :empty to :moved ; MOVE :g TO DEFAULT");
    assert_eq!(fixture.rows("SELECT * { { GRAPH ?g {} } UNION { ?s ?p ?o } }"), ["- :a :p :b", ":moved - - -"]);
}

#[test]
fn prefixes_may_be_declared_between_operations() {
    let fixture = Fixture::new();
    fixture.update("INSERT DATA { :a :p 1 } ; PREFIX : <urn:x> INSERT DATA { :a <urn:p> 2 } ; BASE <urn:/> PREFIX y: <y> INSERT DATA { y:a <urn:p> :b }");
    assert_eq!(fixture.rows("SELECT * { ?s :p ?o }"), [":/ya :xb", ":a 1", ":xa 2"]);
}

#[test]
fn blank_nodes_are_new_in_each_request_and_each_solution() {
    let fixture = Fixture::of(":a :n 1, 2 .");
    for _ in 0..2 {
        fixture.update("INSERT DATA { _:x :p 1 . _:x :q 1 }");
    }
    fixture.update("INSERT { _:x :p 1 . _:x :q 1 } WHERE { :a :n [] }");
    assert_eq!(fixture.rows("SELECT (COUNT(DISTINCT ?s) AS ?n) { ?s :p 1 ; :q 1 }"), ["4"]);
}

#[test]
fn a_huge_insert_and_a_long_chain_of_operations_fit_a_small_stack() {
    let fixture = Fixture::with_memory(256 << 20);
    let insert =
        format!("INSERT DATA {{ {} }}", (0..100_000).map(|n| format!(":s{} :p {n} .", n % 100)).collect::<String>());
    let chain = (0..10_000).map(|n| format!("INSERT DATA {{ :c :q {n} }} ;")).collect::<String>();
    let added = std::thread::scope(|scope| {
        let run = || [insert, chain].map(|update| fixture.update(&update).added);
        std::thread::Builder::new().stack_size(128 << 10).spawn_scoped(scope, run).unwrap().join().unwrap()
    });
    assert_eq!(added, [100_000, 10_000]);
    assert_eq!(fixture.reopen().store.snapshot().quads(), 110_000);
}

#[test]
fn concurrent_transfers_are_serializable_and_readers_see_only_whole_ones() {
    let fixture = Fixture::with_memory(1 << 20);
    fixture.update("INSERT DATA { :from :has 1000 . :to :has 0 }");
    let transfer = "DELETE { :from :has ?a . :to :has ?b } INSERT { :from :has ?c . :to :has ?d }
        WHERE { :from :has ?a . :to :has ?b BIND(?a - 1 AS ?c) BIND(?b + 1 AS ?d) }";
    std::thread::scope(|scope| {
        let writers: Vec<_> = (0..4)
            .map(|_| {
                scope.spawn(|| {
                    for _ in 0..100 {
                        fixture.update(transfer);
                    }
                })
            })
            .collect();
        let mut reads = 0;
        while !writers.iter().all(|writer| writer.is_finished()) {
            assert_eq!(fixture.rows("SELECT (SUM(?n) AS ?sum) (COUNT(*) AS ?rows) { ?s :has ?n }"), ["1000 2"]);
            reads += 1;
        }
        assert!(reads > 0, "no read ran beside the writers");
    });
    assert_eq!(fixture.reopen().rows("SELECT * { ?s :has ?n }"), [":from 600", ":to 400"]);
}

#[test]
fn a_reader_keeps_its_snapshot_through_deletes_and_merges_and_never_waits_for_a_writer() {
    let fixture = Fixture::with_memory(1 << 20);
    fixture
        .update(&format!("INSERT DATA {{ {} }}", (0..5000).map(|n| format!(":s{n} :p :o{n} .")).collect::<String>()));
    let old = fixture.store.snapshot();
    let before = canonical(fixture.dump());
    let open = fixture.store.begin().unwrap();
    assert_eq!(canonical(fixture.dump()), before);
    drop(open);
    for update in ["CLEAR ALL", "INSERT DATA { :a :b :c }"] {
        fixture.update(update);
        fixture.store.merge().unwrap();
    }
    let mut text = Vec::new();
    Query::parse("SELECT * { ?s ?p ?o }", None).unwrap().run(&old, &fixture.options, Format::Csv, &mut text).unwrap();
    assert_eq!(str::from_utf8(&text).unwrap().lines().count(), 5001);
    let held = fixture.store.live_bytes();
    drop(old);
    assert!(fixture.store.live_bytes() < held, "the old blocks are let go with the last snapshot of them");
}

#[test]
fn small_updates_do_not_accumulate_in_the_log() {
    let fixture = Fixture::with_memory(1 << 20);
    for n in 0..2000 {
        fixture.update(&format!("INSERT DATA {{ :s{n} :p {n} }}"));
    }
    let logged = fixture.log_bytes();
    assert!(logged < 50_000, "{logged} bytes are still to be merged");
    assert_eq!(fixture.reopen().rows("SELECT (SUM(?n) AS ?sum) { ?s :p ?n }"), ["1999000"]);
}

#[test]
fn the_timeout_covers_the_wait_for_another_writer() {
    let mut fixture = Fixture::new();
    fixture.options.cancellation = tropism_query::Cancellation::after(std::time::Duration::from_millis(30));
    let _other = fixture.store.begin().unwrap();
    assert!(matches!(fixture.try_update("CLEAR ALL"), Err(tropism_query::Error::Timeout(_))));
}
