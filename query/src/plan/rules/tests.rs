//! Each rule is taken where it should be, and leaves the answer as it is.

use crate::plan::testing::{explained, people, steps, store_of};
use crate::testing::{TestStore, in_order, parsed};

fn assert_same_answer(store: &TestStore, query: &str, plain: &str, step: &str) {
    assert!(explained(store, query).contains(step), "{query}\n{}", explained(store, query));
    assert!(!explained(store, plain).contains(step), "{plain}");
    let expected = in_order(store.select(plain));
    assert!(!expected.is_empty(), "{plain}");
    assert_eq!(in_order(store.select(query)), expected, "{query}");
}

#[test]
fn an_equality_joins_all_spellings_of_a_value() {
    let objects = "1, 1.0, 1e0, '01'^^xsd:integer, 0.1, '0.1'^^xsd:float, 0, -0e0, 'NaN'^^xsd:double, 16777217, 16777216,
        true, '1'^^xsd:boolean, 'a', 'A', 'a'@en, :a, 'a'^^:type, 'P1Y'^^xsd:duration, 'P12M'^^xsd:yearMonthDuration,
        '2020-01-01T01:00:00+01:00'^^xsd:dateTime, '2020-01-01T00:00:00Z'^^xsd:dateTime, <<( :a :b 1 )>>, <<( :a :b 1.0 )>>";
    let store = store_of(&format!(":s :p {objects} . :t :q {objects} . :u :q 1, 'a' ."));
    for condition in ["?x = ?y", "sameTerm(?y, ?x)", "LCASE(STR(?x)) = STR(?y)", "?y = ?x + 1", "?y * 2 = ?x - 1"] {
        for shape in
            ["?b :q ?y FILTER (@)", "OPTIONAL { ?b :q ?y FILTER (@) }", "FILTER EXISTS { ?b :q ?y FILTER (@) }"]
        {
            let query = |condition: &str| format!("SELECT * {{ ?a :p ?x . {} }}", shape.replace('@', condition));
            assert_same_answer(&store, &query(condition), &query(&format!("COALESCE({condition})")), "Equate");
        }
    }
}

#[test]
fn an_equality_with_a_variable_out_of_scope_is_no_join() {
    let query = "SELECT * { ?a :age ?x { ?b :age ?y FILTER (?x = ?y) } }";
    assert!(!explained(&people(), query).contains("Equate"));
    assert!(people().select(query).is_empty());
}

#[test]
fn an_equality_hashes_a_table_only_if_the_rows_are_more_and_tells_large_integers_apart() {
    let triples = String::from_iter((0..300).map(|number| format!(":s{number} :q {} . ", 10_u64.pow(15) + number)));
    let store = store_of(&(triples + ":a :p 3 ; :q 1, 2, 3, 4, 5 ."));
    assert!(!explained(&store, "SELECT * { :a :p ?x . :a :q ?y FILTER (?x = ?y) }").contains("Equate"));
    let query = parsed("SELECT * { ?a :q ?x . ?b :q ?y FILTER (?x = ?y) }");
    let plan = query.explain(&store.snapshot, &store.options, true).unwrap();
    assert!(plan.lines().any(|step| step.starts_with("Equate") && step.ends_with("actual 305]")), "{plan}");
}

#[test]
fn a_rare_exists_is_where_the_join_starts() {
    let query = |condition| format!("SELECT * {{ ?p :knows ?q FILTER ({condition}) }}");
    let [exists, plain] = ["EXISTS { ?p :wrote ?b }", "COALESCE(EXISTS { ?p :wrote ?b })"].map(query);
    assert_same_answer(&people(), &exists, &plain, "Seed ?p  [rows: estimated 2]");
}

#[test]
fn a_subquery_is_computed_for_just_the_keys_that_it_is_joined_with() {
    let store = people();
    for subquery in [
        "SELECT ?p (SUM(?age) AS ?n) { ?q :knows ?p ; :age ?age } GROUP BY ?p",
        "SELECT DISTINCT ?p ?c { ?p :knows/:city ?c }",
        "SELECT DISTINCT ?p (COUNT(*) AS ?n) { ?p :knows ?q OPTIONAL { ?q :wrote ?w } } GROUP BY ?p ?w",
        "SELECT DISTINCT ?p ?q ?b { ?p :knows ?q OPTIONAL { SELECT ?p ?b { ?p :wrote ?b } ORDER BY ?p LIMIT 1 } }",
    ] {
        for shape in ["{ @ }", "OPTIONAL { @ }"] {
            let query = |subquery: &str| format!("SELECT * {{ ?p :wrote ?book {} }}", shape.replace('@', subquery));
            // No key passes through a `LIMIT`.
            let plain = query(&format!("SELECT * {{ {subquery} }} LIMIT 100000"));
            let query = query(subquery);
            assert!(steps(&store, &query).iter().any(|step| step == "Keys ?p"), "{query}");
            assert_same_answer(&store, &query, &plain, "KeyedJoin");
        }
    }
}

#[test]
fn a_filter_on_a_key_narrows_the_input_of_its_grouping_but_not_of_a_limit() {
    let store = store_of(":a :name 'a' ; :age 1, 2 . :b :name 'b' ; :age 3 .");
    let query = |modifiers| {
        let subquery =
            format!("SELECT ?name (SUM(?age) AS ?sum) {{ ?p :name ?name ; :age ?age }} GROUP BY ?name {modifiers}");
        format!("SELECT ?sum {{ {{ {subquery} }} FILTER (?name = 'b') }}")
    };
    assert_same_answer(&store, &query(""), &query("LIMIT 2"), "candidates of a filter");
    assert!(store.select(&query("ORDER BY ?name LIMIT 1")).is_empty());
}

#[test]
fn the_rows_of_a_few_terms_are_counted_and_not_taken_to_be_average() {
    let mut triples = String::from(":hub a :Hub . :c0 a :Town .");
    (0..100).for_each(|number| triples += &format!(" :p{number} :visits :hub, :c{number} ."));
    let store = store_of(&triples);
    let plan = |class| explained(&store, &format!("SELECT * {{ ?c a {class} . ?p :visits ?c }}"));
    assert!(plan(":Hub").contains("[rows: estimated 100]"));
    assert!(!plan(":Town").contains("[rows: estimated 2]"));
}
