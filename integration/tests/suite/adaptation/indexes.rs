//! The indexes for filters, sorts and paths: what earns each, what it spares a query, and when it is passed over.

use std::time::Duration;

use tropism_adapt::{AdaptOptions, Adaptation, Mode, Technique};

use super::{ROOMY, history, plain};
use crate::support::Fixture;

const INDEXES: &str = "text,order,closure,spatial";
const PLACES: usize = 5000;

/// Places on a grid, each of a size of its own, in a tree with ten below each. Every fifth is also in a named graph.
fn places() -> Fixture {
    let place = |n: usize| {
        let own = format!(
            ":p{n} :name 'Place {n} Straße'@de ; :size {} ; :lat {}.5 ; :long {}.25 ; :within :p{} .",
            n * 7 % PLACES,
            n % 70,
            n / 70,
            n / 10
        );
        if n.is_multiple_of(5) { format!("{own} GRAPH :g {{ {own} }}\n") } else { own + "\n" }
    };
    Fixture::of(&(1..=PLACES).map(place).collect::<String>())
}

fn kinds(adaptation: &Adaptation) -> Vec<&'static str> {
    adaptation.tables().unwrap().iter().map(|table| table.definition.kind).collect()
}

/// The first query earns the one index, which then spares each query all but `most_rows` rows.
fn assert_serves(kind: &str, most_rows: u64, queries: &[&str]) {
    let mut fixture = places();
    let adaptation = fixture.adapt(ROOMY, INDEXES);
    fixture.repeat(&adaptation, queries[0], 3);
    assert_eq!(kinds(&adaptation), [kind]);
    for query in queries {
        let plan = fixture.explain(query, true);
        assert!(plan.contains(kind) && fixture.work(query) <= most_rows, "{query}\n{plan}");
        assert_eq!(fixture.rows(query), plain(&mut fixture, query), "{query}");
    }
}

#[test]
fn a_text_index_serves_a_filter_however_it_is_written() {
    assert_serves(
        "text",
        40,
        &[
            "SELECT * { ?p :name ?n FILTER CONTAINS(?n, '4321') }",
            "SELECT * { ?x :size ?s ; :name ?y FILTER STRSTARTS(LCASE(STR(?y)), LCASE(CONCAT('PLACE ', '432'))) }",
            "SELECT * { ?p :name ?n BIND(UCASE(?n) AS ?u) FILTER STRENDS(?u, '321 STRASSE') }",
            "SELECT * { ?p :name ?n FILTER REGEX(?n, '^place (1234|432[0-9]).*e$', 'i') }",
            "SELECT * { ?p :name ?n FILTER(?n = 'Place 77 Straße'@de || STR(?n) IN ('x', 'Place 78 Straße')) }",
            "SELECT * { VALUES ?q { '4321' } { ?p :name ?n } UNION { ?p :nickname ?n } FILTER CONTAINS(?n, ?q) }",
            "SELECT * { GRAPH ?g { ?p :size ?s ; :name ?n } FILTER CONTAINS(?n, '4320') }",
            "SELECT * { ?p :size ?s { ?p :name ?n } UNION { ?p :nickname ?n } FILTER CONTAINS(?n, '4321') }",
            "SELECT * { ?p :size ?s { ?p :name ?n BIND(LCASE(?n) AS ?l) FILTER CONTAINS(?l, '4321') } }",
            "SELECT * FROM :g { ?p :name ?n FILTER CONTAINS(?n, '4320') }",
            "SELECT * { ?p :name ?n FILTER(CONTAINS(?n, '4321') || CONTAINS(?n, 'z') || CONTAINS(?n, 'qu')) }",
        ],
    );
}

#[test]
fn an_order_index_serves_ranges_and_stops_a_top_k_early() {
    assert_serves(
        "order",
        64,
        &[
            "SELECT * { ?p :size ?s FILTER(?s >= 100 && ?s < 120) }",
            "SELECT * { ?p :name ?n ; :size ?s FILTER(4.99e3 < ?s || !(?s > 2 * 5)) }",
            "SELECT * { ?p :size ?s BIND(ABS(?s - 2000) AS ?d) FILTER(?d / 2 <= 5.5) }",
            "SELECT * { :p9 :size ?own . ?p :size ?s FILTER(?s > ?own && ?s < ?own + 10) }",
            "SELECT * { ?p :size ?s ; :name ?n } ORDER BY DESC(?s) ?p LIMIT 10",
            "SELECT ?p (?s AS ?size) { ?p :size ?s } ORDER BY ?size LIMIT 10",
            "SELECT DISTINCT ?p { ?p :size ?s FILTER(?s > 1000) } ORDER BY ?s OFFSET 5 LIMIT 5",
            "SELECT * { GRAPH ?g { ?p :size ?s } } ORDER BY ?s LIMIT 3",
            "SELECT (MIN(?s) AS ?least) (MAX(?s) AS ?most) { ?p :size ?s ; :within [] }",
        ],
    );
}

#[test]
fn a_spatial_index_serves_boxes() {
    assert_serves(
        "spatial",
        64,
        &[
            "SELECT * { ?p :lat ?a ; :long ?o FILTER(?a > 10 && ?a < 15 && ?o > 30 && ?o < 36) }",
            "SELECT * { ?p :size ?s ; :long ?x ; :lat ?y FILTER(?s > 5 && ABS(?x - 20) < 3 && ABS(?y - 40) < 3) }",
            "SELECT * { ?p :lat ?a ; :long ?o FILTER(?a >= 3 && ?a <= 9) FILTER(?o > 69 || ?o < 2) }",
        ],
    );
}

#[test]
fn a_box_gets_an_order_index_for_each_side_if_it_may_have_no_spatial_one() {
    let mut fixture = places();
    let adaptation = fixture.adapt(ROOMY, "order");
    let query = "SELECT * { ?p :lat ?a ; :long ?o FILTER(?a > 10 && ?a < 15 && ?o > 30 && ?o < 31) }";
    fixture.repeat(&adaptation, query, 3);
    assert_eq!(kinds(&adaptation), ["order", "order"]);
    assert!(fixture.work(query) <= 70, "{}", fixture.explain(query, true));
}

#[test]
fn a_closure_serves_its_path_from_either_end_and_counts_without_listing() {
    assert_serves(
        "closure",
        120,
        &[
            "SELECT * { ?p :within+ :p7 ; :size ?s }",
            "SELECT * { :p4321 :within* ?above }",
            "SELECT * { :p7 (^:within)* ?p . ?p :name ?n }",
            "SELECT * { ?p :within/:within+ :p7 }",
            "SELECT ?top (COUNT(*) AS ?n) { ?top :within :p0 . ?p :within* ?top } GROUP BY ?top",
        ],
    );
}

#[test]
fn an_index_is_neither_earned_nor_read_where_the_filter_meets_few_rows_or_keeps_most() {
    let mut fixture = places();
    let adaptation = fixture.adapt(ROOMY, INDEXES);
    let of_one_place = "SELECT * { :p1 :name ?n FILTER CONTAINS(?n, 'Place 1') }";
    fixture.repeat(&adaptation, of_one_place, 10);
    assert_eq!(kinds(&adaptation), [""; 0]);
    fixture.repeat(&adaptation, "SELECT * { ?p :name ?n FILTER CONTAINS(?n, '4321') }", 3);
    assert_eq!(kinds(&adaptation), ["text"]);
    for query in [
        of_one_place,
        "SELECT * { ?p :name ?n FILTER CONTAINS(?n, 'Straße') }",
        "SELECT * { ?p :name ?n FILTER CONTAINS(?n, ' 1') } LIMIT 1",
        "SELECT * { ?p :name ?n FILTER(!CONTAINS(?n, '4321')) }",
    ] {
        assert!(fixture.plan(query).used.is_empty(), "{query}");
    }
}

#[test]
fn a_walk_that_finds_too_little_gives_way_to_the_ordinary_plan() {
    let mut fixture = places();
    let adaptation = fixture.adapt(ROOMY, INDEXES);
    // No index can tell that the filter keeps one large size, and then just the small ones.
    let query = "SELECT * { ?p :size ?s FILTER(?s * ?s < 100 || ?s * ?s = 4998 * 4998) } ORDER BY DESC(?s) LIMIT 3";
    fixture.repeat(&adaptation, query, 3);
    let plan = fixture.explain(query, true);
    let (walk, ordinary) = plan.split_once("instead").unwrap();
    assert!(ordinary.contains(&format!("actual {PLACES}]")) && !walk.contains(&format!("actual {PLACES}]")), "{plan}");
    assert_eq!(fixture.ordered(query), [":p714 4998", ":p4287 9", ":p2144 8"]);
}

#[test]
fn a_walk_takes_every_term_that_ties_with_its_last() {
    // The strings agree in more bytes than a key has, and there are more of them than a block holds.
    let item = |n: usize| format!(":i{n} :code '{}-the-same-middle-{}' .", n % 2, n * 7 % 12_000);
    let mut fixture = Fixture::of(&(0..12_000).map(item).collect::<String>());
    let adaptation = fixture.adapt(ROOMY, INDEXES);
    for direction in ["ASC", "DESC"] {
        let query = format!("SELECT * {{ ?i :code ?c }} ORDER BY {direction}(?c) LIMIT 3");
        fixture.build(&adaptation, &query, INDEXES);
        fixture.options.derived = Some(adaptation.forced());
        assert_eq!(fixture.work(&query), 6000);
        assert_eq!(fixture.rows(&query), plain(&mut fixture, &query));
    }
}

const ONE_OF_EACH: [&str; 4] = [
    "SELECT * { ?p :name ?n FILTER CONTAINS(?n, '4321') }",
    "SELECT * { ?p :size ?s } ORDER BY DESC(?s) LIMIT 2",
    "SELECT * { ?p :lat ?a ; :long ?o FILTER(?a > 10 && ?a < 12 && ?o > 30 && ?o < 32) }",
    "SELECT * { ?p :within+ :p43 }",
];

#[test]
fn indexes_follow_writes_by_patches_and_outlive_a_restart() {
    let mut fixture = places();
    let adaptation = fixture.adapt(ROOMY, INDEXES);
    ONE_OF_EACH.iter().for_each(|query| fixture.repeat(&adaptation, query, 3));
    fixture.update("INSERT DATA { :new :name 'No 43210' ; :size 1e9 ; :lat 11 ; :long 31 ; :within :p4321 }");
    fixture.update("DELETE WHERE { :p4322 ?p ?o }");
    let assert_each_is_read = |fixture: &mut Fixture| {
        for (id, query) in (1..).zip(ONE_OF_EACH) {
            assert_eq!(fixture.plan(query).used, [id], "{query}");
            let rows = fixture.rows(query);
            assert!(rows == plain(fixture, query) && rows.concat().contains(":new"), "{query}");
        }
    };
    assert_each_is_read(&mut fixture);
    fixture.stop(adaptation);
    let mut fixture = fixture.reopen();
    let adaptation = fixture.adapt(ROOMY, INDEXES);
    assert_each_is_read(&mut fixture);
    adaptation.advise(Duration::ZERO).unwrap();
    assert!(
        history(&adaptation).iter().all(|decision| decision.starts_with("built: its ")),
        "{:?}",
        history(&adaptation)
    );
}

#[test]
fn an_index_that_outgrows_its_memory_is_sorted_on_disk() {
    let mut fixture = places();
    let techniques = Technique::parse_list(INDEXES).unwrap();
    // The text index has 85,000 rows, and the sorter room for 5,000.
    let options = AdaptOptions { mode: Mode::Manual, techniques, memory: 200_000, ..AdaptOptions::default() };
    let adaptation = Adaptation::start(fixture.store.clone(), options).unwrap();
    fixture.options.derived = adaptation.derived();
    for query in ONE_OF_EACH {
        fixture.repeat(&adaptation, query, 3);
        assert_eq!(fixture.plan(query).used.len(), 1, "{query}: {:?}", history(&adaptation));
        assert_eq!(fixture.rows(query), plain(&mut fixture, query));
    }
}

#[test]
fn a_large_cycle_has_its_rows_once_and_is_built_again_when_a_write_breaks_it() {
    let ring: String = (0..1000).map(|n| format!(":c{n} :next :c{} .", (n + 1) % 1000)).collect();
    let mut fixture = Fixture::of(&format!("{ring} :c0 :next :c2 ."));
    let adaptation = fixture.adapt(ROOMY, INDEXES);
    let query = "SELECT (COUNT(*) AS ?n) { :c500 :next+ ?c }";
    fixture.repeat(&adaptation, query, 3);
    assert_eq!(adaptation.tables().unwrap()[0].rows, 1000);
    let count_after = |update: &str| {
        fixture.update(update);
        adaptation.advise(Duration::ZERO).unwrap();
        assert_eq!(fixture.plan(query).used, [1]);
        (fixture.rows(query).remove(0), history(&adaptation).len())
    };
    assert_eq!(count_after("INSERT DATA { :c7 :next :out . :in :next :c9 }"), ("1001".into(), 1));
    assert_eq!(count_after("DELETE DATA { :c0 :next :c2 . :c7 :next :out }"), ("1000".into(), 1));
    // A small cycle that leads into it can come and go.
    assert_eq!(count_after("INSERT DATA { :in :next :side . :side :next :in }"), ("1000".into(), 1));
    assert_eq!(count_after("DELETE DATA { :side :next :in }"), ("1000".into(), 1));
    assert_eq!(count_after("DELETE DATA { :c600 :next :c601 }"), ("100".into(), 2));
    assert_eq!(history(&adaptation)[1], "rebuilt: a write has broken one of its large cycles");
}
