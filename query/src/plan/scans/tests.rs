//! A filter keeps the same rows with a scan as without one.

use crate::plan::testing::{explained, forcing, store_of};
use crate::testing::{TestStore, in_order};

const OBJECTS: &str =
    "0 7 -3 '07'^^xsd:integer '7'^^xsd:int 576460752303423487 99999999999999999999 7.0 6.999 1.50 -2.5
    0.1 0.0000000000000001 7e0 -1e3 '0.1'^^xsd:float '1e39'^^xsd:float 'NaN'^^xsd:double 'INF'^^xsd:double true false ''
    'Straße' 'STRASSE' 'ẞ' 'ΟΔΟΣ' 'οδος' 'İzmir' 'ızmır' 'Kelvin' 'ﬁn' 'fin'@en 'refine'@en-gb 'fin'^^:type :fin _:b
    <<( :a :b 7 )>> '2024-02-29'^^xsd:date '2023-02-29'^^xsd:date '2024-03-01+14:00'^^xsd:date '0000-01-01'^^xsd:date
    '2024-02-28T24:00:00'^^xsd:dateTime '2024-02-29T23:00:00-14:00'^^xsd:dateTime '12024-01-01'^^xsd:date
    '2024-03-01T00:00:00.5Z'^^xsd:dateTime '2023-12-31T23:59:59Z'^^xsd:dateTime '2024'^^xsd:gYear";

const CONDITIONS: &str = "?o = 7; ?o > 6.9995; ?o <= 0.1; ?o < -2e0; ?o = '0.1'^^xsd:float; !(?o < 1e30); ?o IN (0, 1.5);
    ?o >= 576460752303423487; ABS(?o) < 2; xsd:integer(?o) = 1; ?o = true; ?o = 'Straße'; ?o IN ('fin'@en, :fin, 'none');
    ?o = 'ﬁn'; STR(?s) = 'urn:s3'; ?o >= 'S' && ?o < 'T'; ?o > 'οδα' && ?o < 'οδω'; STR(?o) > '2023' && STR(?o) < '2024'; YEAR(?o) = 2024;
    ?o >= '2024-02-29'^^xsd:date; ?o < '0001-01-01'^^xsd:date; ?o = '2024-02-29T00:00:00'^^xsd:dateTime;
    ?o > '2024-03-01T12:00:00Z'^^xsd:dateTime; isBlank(?o); isIRI(?o); !isLiteral(?o); isTriple(?o) || ?o = 7;
    CONTAINS(UCASE(?o), 'ASS'); CONTAINS(LCASE(?o), 'aß'); STRSTARTS(UCASE(STR(?o)), 'FI'); STRENDS(LCASE(?o), 'ος');
    STRSTARTS(UCASE(?o), 'IZM'); CONTAINS(LCASE(?o), 'zmir'); LCASE(?o) = 'kelvin'; REGEX(?o, '^(fin|stra)', 'i');
    STRSTARTS(STR(?o), 'urn:f'); CONTAINS(STR(?o), '02-29T'); STR(?o) = 'true'; CONTAINS(STR(?o), '1.5')";

fn store() -> TestStore {
    let objects = OBJECTS.replace("( :a :b 7 )", "(:a\u{a0}:b\u{a0}7)");
    let triple = |(number, object): (usize, &str)| format!(":s{number} :p {} . ", object.replace('\u{a0}', " "));
    let triples = String::from_iter(objects.split_ascii_whitespace().enumerate().map(triple));
    // With these, the store has more quads than any filter has candidates.
    store_of(&(triples + &String::from_iter((100..200).map(|number| format!(":s0 :q {number} . ")))))
}

#[test]
fn the_candidates_include_every_term_that_passes() {
    let store = forcing(store());
    for condition in CONDITIONS.split(';') {
        for predicate in [":p", "?p"] {
            let query = |condition: &str| format!("SELECT ?s {{ ?s {predicate} ?o FILTER ({condition}) }}");
            // Nothing is inferred from within a `COALESCE`.
            let expected = in_order(store.select(&query(&format!("COALESCE({condition})"))));
            assert!(!expected.is_empty(), "{condition}");
            assert_eq!(in_order(store.select(&query(condition))), expected, "{condition}");
            assert!(explained(&store, &query(condition)).contains("candidates of a filter"), "{condition}");
        }
    }
}

#[test]
fn a_range_is_scanned_for_only_if_it_leaves_few_rows() {
    let store = store_of(&String::from_iter((0..1000).map(|number| format!(":s{number} :p {number}.5 . "))));
    let plan = |condition| explained(&store, &format!("SELECT * {{ ?s :p ?o FILTER ({condition}) }}"));
    assert!(plan("?o > 10 && ?o < 20").contains("in 10 candidates of a filter"));
    assert!(!plan("?o > 10").contains("candidates"));
}
