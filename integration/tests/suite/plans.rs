//! What plans look like, and how many rows they touch.

use crate::support::Fixture;

const PEOPLE: usize = 6000;

/// Each person knows two others, lives in one of 20 cities and has a graph of their own. One in 100 is an author.
fn people() -> Fixture {
    let person = |n: usize| {
        let author = if n.is_multiple_of(100) { format!("; :wrote :book{n}") } else { String::new() };
        let city = n % 20;
        let first = (n + 1) % PEOPLE;
        let second = (n * 7 + 3) % PEOPLE;
        format!(
            ":p{n} :age {} ; :city :c{city} ; :knows :p{first}, :p{second} {author} . :g{n} {{ :p{n} :said {n}, 'hi' }}\n",
            n * 7919 % PEOPLE
        )
    };
    let fixture = Fixture::new();
    // Small documents go through the log one by one, which makes the ids, and so the estimates, repeatable.
    for start in (0..PEOPLE).step_by(500) {
        let text = format!("{}{}", crate::support::PREFIXES, (start..start + 500).map(person).collect::<String>());
        fixture.load_bytes("people.trig", text.as_bytes()).unwrap();
    }
    fixture
}

#[test]
fn plans_start_at_the_narrowest_place_and_read_bitmaps_where_those_suffice() {
    let fixture = people();
    let queries = [
        "SELECT ?age { ?p :city :c0 ; :wrote [] ; :age ?age }",
        "SELECT ?b { ?a :knows ?b . ?b :wrote ?book . ?a :city :c19 FILTER(?book != :book0) }",
        "SELECT * { ?a :wrote [] ; :knows ?b . ?b :knows ?c . ?c :knows ?a }",
        "SELECT ?city (COUNT(?p) AS ?n) { ?p :city ?city } GROUP BY ?city ORDER BY DESC(?n) LIMIT 3",
        "SELECT * { ?a :wrote ?book OPTIONAL { ?a :knows+ :p1 } MINUS { ?a :city :c1 } }",
        "ASK { ?a :wrote ?book . ?book :age ?age }",
    ];
    insta::assert_snapshot!(queries.map(|query| format!("{query}\n{}", fixture.explain(query, false))).join("\n"));
}

#[test]
fn lookups_stay_lookups_and_a_limit_stops_the_work() {
    let fixture = people();
    for (query, most) in [
        ("SELECT * { :p5 ?p ?o }", 4),
        ("SELECT * { ?s ?p :p5 }", 2),
        ("SELECT * { GRAPH :g5 { ?s ?p ?o } }", 2),
        ("SELECT * { GRAPH :g5 { ?s :said 'hi' } }", 1),
        ("SELECT * { VALUES ?a { :p1 :p2 :p3 } ?a :knows ?b . ?b :age ?age }", 6),
        ("SELECT * { ?a :knows ?b . ?b :age ?age } VALUES ?a { :p1 :p2 :p3 }", 6),
        ("SELECT * { ?a :knows ?b FILTER(?a = :p1 || ?a = :p2) }", 4),
        ("SELECT * { BIND(:p1 AS ?a) ?a :knows ?b }", 2),
        ("SELECT * { ?a :knows ?b . ?b :knows ?c } LIMIT 5", 300),
        ("SELECT ?p (COUNT(*) AS ?n) { ?s ?p ?o } GROUP BY ?p", 4),
    ] {
        assert!(fixture.work(query) <= most, "{query}\n{}", fixture.explain(query, true));
    }
}

#[test]
fn a_pair_of_bound_variables_is_looked_up_by_the_one_that_changes_less() {
    let fixture = people();
    for (test, side) in [("?b :knows ?a", "by object"), ("?a :knows ?b", "by subject")] {
        let query = format!("SELECT * {{ ?a :wrote [] ; :knows ?b FILTER NOT EXISTS {{ {test} }} }}");
        let plan = fixture.explain(&query, false);
        assert!(plan.split_once("Check").unwrap().1.contains(side), "{plan}");
    }
}

#[test]
fn a_large_intersection_gives_each_of_its_terms_once() {
    let subject = |n: usize| format!(":s{n} :all 1 {} .\n", [" ; :most 1", " ; :most 1", " ; :rest 1"][n % 3]);
    let others = (0..PEOPLE).map(|n| format!(":t{n} :most 1 ; :rest 1 .\n"));
    let fixture = Fixture::new();
    let text = (0..PEOPLE).map(subject).chain(others).collect::<String>();
    fixture.load_bytes("data.ttl", format!("{}{text}", crate::support::PREFIXES).as_bytes()).unwrap();
    for (predicate, count) in [(":most", PEOPLE / 3 * 2), (":rest", PEOPLE / 3)] {
        let query = format!("SELECT ?s {{ ?s :all [] ; {predicate} [] }}");
        let rows = fixture.rows(&query);
        assert_eq!((rows.len(), std::collections::BTreeSet::from_iter(&rows).len()), (count, count));
        assert!(fixture.work(&format!("{query} LIMIT 1")) <= 64);
    }
}

#[test]
fn listing_and_counting_graphs_reads_a_row_per_graph_and_no_quads() {
    let fixture = people();
    for query in [
        "SELECT DISTINCT ?g { GRAPH ?g { ?s ?p ?o } }",
        "SELECT ?g (COUNT(*) AS ?n) { GRAPH ?g { ?s ?p ?o } } GROUP BY ?g",
        "SELECT ?g { GRAPH ?g {} }",
    ] {
        assert_eq!((fixture.work(query), fixture.rows(query).len()), (PEOPLE as u64, PEOPLE), "{query}");
    }
    assert_eq!(fixture.rows("SELECT (COUNT(*) AS ?n) { GRAPH ?g { ?s ?p ?o } }"), [(2 * PEOPLE).to_string()]);
}

#[test]
fn order_by_with_a_limit_holds_only_the_best_rows() {
    let mut fixture = people();
    let query =
        "SELECT DISTINCT ?age { ?p :age ?age ; :city ?city . ?q :city ?city ; :wrote ?book } ORDER BY DESC(?age) ?book";
    let all = fixture.ordered(query);
    fixture.options.memory = 400 << 10;
    assert!(fixture.try_query(query).is_err(), "sorting everything must not fit");
    assert_eq!(fixture.ordered(&format!("{query} OFFSET 2 LIMIT 5")), all[2..7]);
}

#[test]
fn a_chain_that_is_counted_takes_the_sum_of_its_hops_and_not_their_product() {
    let mut fixture = people();
    let chain = |hops| String::from_iter((0..hops).map(|hop| format!("?v{hop} :knows ?v{} . ", hop + 1)));
    // The paths from each person, counted hop by hop.
    let known = |n: usize| std::collections::BTreeSet::from([(n + 1) % PEOPLE, (n * 7 + 3) % PEOPLE]);
    let hop = |paths: Vec<u64>, _| (0..PEOPLE).map(|n| known(n).iter().map(|other| paths[*other]).sum()).collect();
    let paths = |hops| (0..hops).fold(vec![1; PEOPLE], hop);
    let all = paths(30).iter().sum::<u64>();
    let from_one = paths(30)[5];
    for (query, expected) in [
        (format!("SELECT (COUNT(*) AS ?n) {{ {} }}", chain(30)), all),
        (format!("SELECT (COUNT(?v30) AS ?n) {{ {} VALUES ?v0 {{ :p5 }} }}", chain(30)), from_one),
        (format!("SELECT (COUNT(DISTINCT ?city) AS ?n) {{ {} ?v90 :city ?city }}", chain(90)), 20),
    ] {
        assert_eq!(fixture.rows(&query), fixture.rows(&format!("SELECT ({expected} AS ?n) {{}}")), "{query}");
        assert!(fixture.work(&query) < 500 * PEOPLE as u64, "{}", fixture.explain(&query, true));
    }
    let reached = format!("SELECT DISTINCT ?v90 {{ {} FILTER NOT EXISTS {{ ?v90 :wrote [] }} }}", chain(90));
    assert_eq!(fixture.rows(&reached).len(), PEOPLE - PEOPLE / 100);
    // No fold holds back what ends a query early.
    for query in [
        format!("ASK {{ SELECT DISTINCT ?v8 {{ {} }} }}", chain(8)),
        format!("SELECT DISTINCT ?v8 {{ {} }} LIMIT 1", chain(8)),
        format!("SELECT (COUNT(*) AS ?n) {{ {} ?x :missing :c1 }}", chain(8)),
    ] {
        assert!(!fixture.explain(&query, false).contains("Fold"), "{query}");
    }
    let drawn = format!("SELECT (COUNT(DISTINCT ?r) AS ?n) {{ {} BIND(UUID() AS ?r) }}", chain(4));
    let counted = format!("SELECT (COUNT(*) AS ?n) {{ {} }}", chain(4));
    let expected = fixture.rows(&counted);
    assert_eq!(fixture.rows(&drawn), expected);
    // With no room to hold rows, a fold passes them on.
    fixture.options.memory = 20 << 10;
    assert_eq!(fixture.rows(&counted), expected);
}
