//! SPARQL where stores tend to go wrong.

use std::time::Duration;

use tropism_query::{Cancellation, Error};

use crate::support::Fixture;

fn value(expression: &str) -> String {
    thread_local!(static EMPTY: Fixture = Fixture::new());
    EMPTY.with(|fixture| fixture.rows(&format!("SELECT ({expression} AS ?x) {{}}")).concat())
}

#[test]
fn literals_keep_their_spelling_and_their_identity() {
    let spellings = [r#""+7"^^integer"#, r#""7"^^int"#, r#""7.0E0"^^double"#, "07", "7", "7.0", "7.00"];
    let fixture = Fixture::of(r#":s :p "07"^^xsd:integer, 7, "7"^^xsd:int, +7, 7.0, 7.00, 7.0E0 ."#).reopen();
    assert_eq!(fixture.rows("SELECT DISTINCT ?o { :s :p ?o }"), spellings);
    assert_eq!(fixture.rows("SELECT ?o { :s :p ?o FILTER(?o = 7) }"), spellings);
    assert_eq!(fixture.rows("SELECT ?o { :s :p ?o FILTER(STR(?o) = '07') }"), ["07"]);
    assert_eq!(fixture.rows("SELECT ?o { :s :p ?o FILTER(sameTerm(?o, +7)) }"), [spellings[0]]);
    assert_eq!(fixture.update("DELETE DATA { :s :p 07 }").removed, 1);
    assert_eq!(fixture.rows("SELECT (COUNT(*) AS ?n) { :s :p ?o }"), ["6"]);
}

#[test]
fn numbers_beyond_64_bits_are_stored_compared_sorted_and_added_exactly() {
    let huge = "123456789012345678901234567890123456789012345";
    let next = "123456789012345678901234567890123456789012346";
    let fixture = Fixture::of(&format!(
        ":a :n {next} . :b :n {huge} . :c :n 9223372036854775807 . :d :n 0.10000000000000000000001 ."
    ));
    assert_eq!(
        fixture.ordered("SELECT ?n { ?s :n ?n } ORDER BY ?n"),
        ["0.10000000000000000000001", "9223372036854775807", huge, next]
    );
    assert_eq!(fixture.rows(&format!("SELECT ?s {{ ?s :n ?n FILTER(?n > {huge}) }}")), [":a"]);
    assert_eq!(fixture.rows("SELECT (?n + 1 AS ?m) { :c :n ?n }"), ["9223372036854775808"]);
    assert_eq!(fixture.rows("SELECT ?s { :b :n ?n BIND(?n + 1 AS ?m) ?s :n ?m }"), [":a"]);
}

#[test]
fn an_ill_typed_literal_is_data() {
    let fixture = Fixture::of(r#":s :p "many"^^xsd:integer, "2023-02-31"^^xsd:date, 3 ."#);
    assert_eq!(fixture.rows("SELECT ?o { :s :p ?o }"), [r#""2023-02-31"^^date"#, r#""many"^^integer"#, "3"]);
    assert_eq!(fixture.rows("SELECT ?o { :s :p ?o FILTER(?o > 1 || YEAR(?o) > 1) }"), ["3"]);
}

#[test]
fn functions_follow_xpath() {
    for (expression, expected) in [
        ("ROUND(-2.5)", r#""-2"^^decimal"#),
        ("1 / 3", "0.333333333333333333"),
        ("1 / 0", "-"),
        ("1e0 / 0", r#""INF"^^double"#),
        ("1e21 * 1", r#""1.0E21"^^double"#),
        ("STR(-1.50)", r#""-1.50""#),
        ("SUBSTR('héllo', 0, 3)", r#""hé""#),
        ("SUBSTR('hello', 1.5, 2.6)", r#""ell""#),
        ("REPLACE('abc', '(b)', '$1x\\\\$')", r#""abx$c""#),
        ("REGEX('a#b', 'a # b', 'x')", r#""true"^^boolean"#),
        ("xsd:integer(' 12 ')", "12"),
        ("xsd:byte(300)", "-"),
        ("xsd:double('inf')", "-"),
        ("xsd:date('2020-01-02T03:04:05Z'^^xsd:dateTime)", r#""2020-01-02Z"^^date"#),
        ("'2020-01-01T01:00:00+01:00'^^xsd:dateTime = '2020-01-01T00:00:00Z'^^xsd:dateTime", r#""true"^^boolean"#),
        ("NOW() = NOW()", r#""true"^^boolean"#),
        ("'2020-03-01'^^xsd:date - '2020-02-28'^^xsd:date", r#""P2D"^^dayTimeDuration"#),
        ("'2020-01-31T00:00:00Z'^^xsd:dateTime + 'P1M'^^xsd:duration", r#""2020-02-29T00:00:00Z"^^dateTime"#),
        ("'P1Y'^^xsd:yearMonthDuration - 'P1M'^^xsd:yearMonthDuration", r#""P11M"^^yearMonthDuration"#),
        ("xsd:dayTimeDuration('P1Y2DT3H'^^xsd:duration)", r#""P2DT3H"^^dayTimeDuration"#),
        ("xsd:yearMonthDuration('P1D')", "-"),
        (r"REPLACE('audio', '[a-z-[aeiou-[o]]]', '_')", r#""au_i_""#),
        (r"REPLACE('a1-', '[^a-z-[0-9]]', '_')", r#""a1_""#),
        (r"REPLACE('a&b~', '[&&~~]', '_')", r#""a_b_""#),
        (r"REPLACE('bookkeeper', '(.)\\1', '$1')", r#""bokeper""#),
        (r"REPLACE('1aλ-', '\\p{IsGreek}|^\\I', '_')", r#""_a_-""#),
        (r"REGEX('a\rb', 'a.b')", r#""false"^^boolean"#),
    ] {
        assert_eq!(value(expression), expected, "{expression}");
    }
}

#[test]
fn order_by_sorts_each_kind_by_value() {
    let fixture = Fixture::of(
        r#":s :p 10, 9.5, 1e0, "b", "a", :z, "2020-01-01T02:00:00+03:00"^^xsd:dateTime, "2020-01-01T00:00:00Z"^^xsd:dateTime ."#,
    );
    let expected = [
        ":z",
        r#""1e0"^^double"#,
        "9.5",
        "10",
        r#""2020-01-01T02:00:00+03:00"^^dateTime"#,
        r#""2020-01-01T00:00:00Z"^^dateTime"#,
        r#""a""#,
        r#""b""#,
    ];
    assert_eq!(fixture.ordered("SELECT ?o { :s :p ?o } ORDER BY ?o"), expected);
    let years = fixture.ordered("SELECT (STR(?y) AS ?s) { VALUES ?y { '10000'^^xsd:gYear '-0001'^^xsd:gYear '-0002'^^xsd:gYear '2020'^^xsd:gYear } } ORDER BY ?y");
    assert_eq!(years.concat(), r#""-0002""-0001""2020""10000""#);
}

#[test]
fn paths_handle_no_steps_cycles_and_free_ends() {
    let fixture = Fixture::of(":a :p :b . :b :p :c . :c :p :a . :d :q 1 . :a :q :b .");
    assert_eq!(fixture.rows("SELECT ?x { :absent :p* ?x }"), [":absent"]);
    assert_eq!(fixture.rows("SELECT ?x { ?x :unknown? :absent }"), [":absent"]);
    assert!(fixture.rows("SELECT ?x { VALUES ?s { :absent } ?s :p* ?x }").is_empty());
    assert_eq!(fixture.rows("SELECT ?x { :a :p+ ?x }"), [":a", ":b", ":c"]);
    assert_eq!(fixture.rows("SELECT ?x { ?x :p+ ?x }"), [":a", ":b", ":c"]);
    assert_eq!(fixture.rows("SELECT ?x { ?x :p* ?x }"), ["1", ":a", ":b", ":c", ":d"]);
    assert_eq!(fixture.rows("SELECT (COUNT(*) AS ?n) { ?x :p* ?y }"), ["11"]);
    assert_eq!(fixture.rows("SELECT ?x { :a :p|:q ?x }"), [":b", ":b"]);
    assert_eq!(fixture.rows("SELECT ?x { :a (:p|:q)/:p ?x }"), [":c", ":c"]);
    assert_eq!(fixture.rows("SELECT ?x { :a !:r ?x }"), [":b"]);
}

#[test]
fn a_filter_in_optional_sees_the_left_side_and_one_nested_deeper_does_not() {
    let fixture = Fixture::of(":a :limit 5 ; :price 3, 9 . :b :limit 1 ; :price 3 .");
    assert_eq!(
        fixture.rows("SELECT ?s ?p { ?s :limit ?l OPTIONAL { ?s :price ?p FILTER(?p < ?l) } }"),
        [":a 3", ":b -"]
    );
    assert_eq!(
        fixture.rows("SELECT ?s ?p { ?s :limit ?l OPTIONAL { { ?s :price ?p FILTER(?p < ?l) } } }"),
        [":a -", ":b -"]
    );
}

#[test]
fn merged_graphs_give_a_shared_triple_once() {
    let mut fixture = Fixture::of(":s :p :o . :g { :s :p :o, :o2 } :h { :s :p :o }");
    assert_eq!(fixture.rows("SELECT ?o FROM :g FROM :h { :s :p ?o }"), [":o", ":o2"]);
    assert_eq!(fixture.rows("SELECT (COUNT(*) AS ?n) FROM :g FROM :h { ?s ?p ?o }"), ["2"]);
    fixture.options.union_default_graph = true;
    assert_eq!(fixture.rows("SELECT ?o { ?s :p ?o }"), [":o", ":o2"]);
    assert_eq!(fixture.rows("SELECT ?s (COUNT(*) AS ?n) { ?s :p [] } GROUP BY ?s"), [":s 2"]);
    assert_eq!(fixture.rows("SELECT ?g { GRAPH ?g { :s :p :o } }"), [":g", ":h"]);
}

#[test]
fn inside_graph_a_subquery_and_minus_see_one_graph_at_a_time() {
    let fixture = Fixture::of(":g { :a :p 1, 2 . :a :q 1 } :h { :a :p 3 }");
    fixture.update("CREATE GRAPH :empty");
    assert_eq!(
        fixture.rows("SELECT * { GRAPH ?g { SELECT (COUNT(*) AS ?n) { ?s :p ?o } } }"),
        [":empty 0", ":g 2", ":h 1"]
    );
    assert_eq!(fixture.rows("SELECT * { GRAPH ?g { SELECT ?o { ?s :p ?o } ORDER BY ?o LIMIT 1 } }"), [":g 1", ":h 3"]);
    assert_eq!(fixture.rows("SELECT ?o { GRAPH ?g { ?s :p ?o MINUS { ?s :q ?x } } }"), ["3"]);
    assert_eq!(fixture.rows("SELECT ?o { GRAPH ?g { ?s :p ?o MINUS { ?x :q ?y } } }"), ["1", "2", "3"]);
}

#[test]
fn each_solution_gets_its_own_random_values_even_when_it_was_only_counted() {
    let fixture = Fixture::of(":a :p 1, 2, 3 .");
    assert_eq!(fixture.rows("SELECT (COUNT(DISTINCT ?u) AS ?n) { :a :p [] BIND(UUID() AS ?u) }"), ["3"]);
    assert_eq!(fixture.rows("SELECT (COUNT(DISTINCT ?u) AS ?n) { :a :p ?o { BIND(UUID() AS ?u) } }"), ["1"]);
}

#[test]
fn legal_queries_that_spargebra_rejects_work() {
    let fixture = Fixture::of(":a :p 1, 2 .");
    assert_eq!(fixture.rows("ASK { FILTER(TRUE) FILTER(!False) }"), ["true"]);
    assert_eq!(value("CONCAT ('a', COALESCE # why not\n ('b'))"), r#""ab""#);
    assert_eq!(fixture.rows("SELECT ?b { ?a :p ?o } GROUP BY (?a AS ?b)"), [":a"]);
    assert_eq!(fixture.rows("SELECT (COUNT(*) AS ?n) (?n * 2 AS ?m) { ?a :p ?o }"), ["2 4"]);
    assert_eq!(value(&format!("{}'a'{}", "REPLACE(".repeat(60), ", 'a', 'a')".repeat(60))), r#""a""#);
    assert_eq!(fixture.rows("SELECT ?b { ?a :p ?o } GROUP BY ((?a) AS ?b)"), [":a"]);
    assert_eq!(fixture.rows("ASK { ?a :p ?o } GROUP BY ?a HAVING(COUNT(*) = 2)"), ["true"]);
    assert_eq!(fixture.rows("ASK { ?a :p ?o } HAVING(SUM(?o) > 3)"), ["false"]);
    let constructed =
        fixture.try_query("CONSTRUCT { ?a :q ?k } WHERE { ?a :p ?o } GROUP BY ?a (?o > 0 AS ?k) VALUES ?a { :a }");
    assert_eq!(constructed.unwrap().answer.fingerprint(false).len(), 1);
    assert_eq!(fixture.try_query("DESCRIBE :a ?x { ?x :none ?y }").unwrap().answer.fingerprint(false).len(), 2);
    assert_eq!(value(&format!("{}true", "!".repeat(5001))), r#""false"^^boolean"#);
    fixture.update("INSERT DATA { GRAPH :v1.2.3 { :b :p +1, 1 } } ; COPY :v1.2.3 TO :v1.2.4");
    assert_eq!(fixture.rows("SELECT ?g { GRAPH ?g { :b :p +1 } FILTER(?g != :v1.2.3) }"), [":v1.2.4"]);
    assert!(fixture.rows("SELECT * { :a :p +1 }").is_empty());
    assert_eq!(fixture.ordered("SELECT * { ?z :p ?a } ORDER BY ?a"), [":a 1", ":a 2"]);
}

#[test]
fn long_chains_need_no_large_stack() {
    let fixture = Fixture::of(":a :p 1 .");
    let chain = |count: usize, link: fn(usize) -> String, separator: &str| {
        (0..count).map(link).collect::<Vec<_>>().join(separator)
    };
    for pattern in [
        format!("?s :p ?o FILTER({})", chain(10_000, |n| format!("?o = {n}"), " || ")),
        format!("?s :p ?o FILTER({} > 0)", chain(10_000, |_| "?o".into(), " + ")),
        chain(5000, |n| format!("{{ ?s :p {n} }}"), " UNION "),
        format!("?s :p ?o {}", chain(1000, |n| format!("OPTIONAL {{ ?s :p ?o{n} }}"), " ")),
        chain(300, |n| format!("?s :p ?o{n} ."), " "),
        format!("{} ?s :p ?o {}", "{".repeat(250), "}".repeat(250)),
    ] {
        let count = std::thread::scope(|scope| {
            let run = || fixture.rows(&format!("SELECT ?s {{ {pattern} }}"));
            std::thread::Builder::new().stack_size(128 << 10).spawn_scoped(scope, run).unwrap().join().unwrap()
        });
        assert_eq!(count, [":a"]);
    }
}

#[test]
fn no_result_is_cut_short() {
    let fixture = Fixture::of(&(0..1100).map(|n| format!(":s :p {n} .")).collect::<String>());
    assert_eq!(fixture.ordered("SELECT ?a ?b { :s :p ?a, ?b FILTER(?a < 100) }").len(), 110_000);
    assert_eq!(fixture.ordered("SELECT ?s { ?s :p [], [] }").len(), 1_210_000);
    assert_eq!(fixture.ordered("SELECT ?s { ?s :p [], [] } OFFSET 1209998").len(), 2);
}

#[test]
fn a_query_that_outgrows_its_time_its_memory_or_64_bits_fails_and_says_so() {
    let mut fixture = Fixture::of(&(0..1000).map(|n| format!(":s :p {n} .")).collect::<String>());
    let overflow = fixture.try_query("SELECT (COUNT(*) AS ?n) { :s :p [], [], [], [], [], [], [] }");
    assert!(matches!(overflow, Err(Error::TooLarge { what: "solutions", .. })));
    fixture.options.memory = 1 << 20;
    for query in [
        "SELECT DISTINCT * { :s :p ?a, ?b }",
        "SELECT * { :s :p ?a, ?b } ORDER BY ?a",
        "SELECT ?a ?b { :s :p ?a, ?b } GROUP BY ?a ?b",
    ] {
        assert!(matches!(fixture.try_query(query), Err(Error::OutOfMemory(_))), "{query}");
    }
    fixture.options.cancellation = Cancellation::after(Duration::from_millis(20));
    let endless = fixture.try_query("ASK { :s :p ?a, ?b, ?c, ?d FILTER(?a + ?b + ?c + ?d < 0) }");
    assert!(matches!(endless, Err(Error::Timeout(_))));
}

#[test]
fn an_unknown_function_is_refused_by_name() {
    let refusal = Fixture::new().try_query("SELECT (:distance(1, 2) AS ?d) {}").unwrap_err();
    assert_eq!(refusal.to_string(), "the function <urn:distance> is not supported");
}
