//! What earns a view or stored results, what they serve, and what a write takes from them.

use std::time::Duration;

use tropism_adapt::{AdaptOptions, Adaptation, Mode, SampleQuery, TableInfo};
use tropism_storage::term::encode;
use tropism_storage::{Operation, WriteTarget};

use super::{ROOMY, history, plain};
use crate::support::{Fixture, Nodes, PREFIXES, eventually};

const BY_STREET: &str = "SELECT ?street (COUNT(*) AS ?n) (SUM(?age) AS ?sum) (MAX(?age) AS ?oldest)
    { ?who :city CITY ; :street ?street ; :age ?age } GROUP BY ?street";

/// Cities of so many people each, on ten streets.
fn towns(cities: usize, people: usize) -> Fixture {
    let person = |n: usize| format!(":p{n} :city :c{} ; :street :s{} ; :age {} .\n", n / people, n % 10, n % 97);
    Fixture::of(&String::from_iter((0..cities * people).map(person)))
}

fn in_city(template: &str, city: usize) -> String {
    template.replace("CITY", &format!(":c{city}"))
}

/// Checks a query's answer, shows the query to the advisor as a slow one, and returns the kinds that served it.
fn ask(fixture: &mut Fixture, adaptation: &Adaptation, text: &str) -> Vec<&'static str> {
    let derived = fixture.options.derived.take();
    let right = fixture.try_query(text).unwrap().answer.fingerprint(false);
    fixture.options.derived = derived;
    let result = fixture.try_query(text).unwrap();
    assert_eq!(result.answer.fingerprint(false), right, "{text}");
    let mut report = result.report;
    let kinds = report.used.iter().map(|id| adaptation.table(*id).unwrap().table.definition.kind).collect();
    report.subqueries.iter_mut().for_each(|run| run.seconds = if run.has_subqueries { 0.0 } else { 1.0 });
    adaptation.observe(report, SampleQuery { text: format!("{PREFIXES}{text}"), ..SampleQuery::default() });
    kinds
}

/// Asks for the first three cities, which earns the template its tables.
fn earn(fixture: &mut Fixture, adaptation: &Adaptation, template: &str) {
    for city in 0..3 {
        assert!(ask(fixture, adaptation, &in_city(template, city)).is_empty());
    }
    adaptation.advise(Duration::ZERO).unwrap();
}

fn sweep(fixture: &Fixture) {
    let mut transaction = fixture.store.begin().unwrap();
    let used = fixture.store.snapshot().used_terms().unwrap();
    transaction.draft.apply(Operation::Sweep(used.to_bytes())).unwrap();
    transaction.commit().unwrap();
}

fn only_table(adaptation: &Adaptation) -> TableInfo {
    let [table] = adaptation.tables().unwrap().try_into().unwrap();
    table
}

#[test]
fn a_view_serves_constants_that_it_was_never_asked_for_and_other_templates_with_its_subquery() {
    let mut fixture = towns(6, 50);
    let adaptation = fixture.adapt(ROOMY, "view");
    earn(&mut fixture, &adaptation, BY_STREET);
    assert_eq!(only_table(&adaptation).rows, 60);
    let renamed = BY_STREET.replace("?who", "?person").replace("?street", "?road");
    for template in [BY_STREET, &renamed, &format!("{BY_STREET} HAVING (COUNT(*) > 4) ORDER BY ?street LIMIT 3")] {
        assert_eq!(ask(&mut fixture, &adaptation, &in_city(template, 5)), ["view"], "{template}");
    }
    let joined = format!("SELECT * {{ :p7 :street ?street {{ {BY_STREET} }} }}");
    assert_eq!(ask(&mut fixture, &adaptation, &in_city(&joined, 4)), ["view"]);
    // Another dataset is another question.
    assert!(ask(&mut fixture, &adaptation, &in_city(&BY_STREET.replace("\n", " FROM :other "), 5)).is_empty());
}

#[test]
fn a_write_takes_only_the_keys_that_it_touches_and_the_advisor_fills_them_again() {
    let mut fixture = towns(6, 50);
    let adaptation = fixture.adapt(ROOMY, "view");
    earn(&mut fixture, &adaptation, BY_STREET);
    fixture.update("INSERT DATA { :p60 :age 200 }");
    let served = |fixture: &mut Fixture| {
        Vec::from_iter((0..6).filter(|city| !ask(fixture, &adaptation, &in_city(BY_STREET, *city)).is_empty()))
    };
    assert_eq!(served(&mut fixture), [0, 2, 3, 4, 5]);
    let plan = fixture.explain(&in_city(BY_STREET, 1), false);
    assert!(plan.contains("Not used: view 1: it has no rows for these constants yet"), "{plan}");
    adaptation.advise(Duration::ZERO).unwrap();
    assert_eq!(served(&mut fixture).len(), 6);
}

#[test]
fn a_key_follows_a_write_by_a_delta_by_its_groups_or_by_ranking() {
    let nodes = Nodes::start(1, &["adapt-techniques=view"]);
    let people =
        String::from_iter((0..6000).map(|n| format!(":p{n} :city :c0 ; :street :s{} ; :age {} .", n % 10, n % 97)));
    nodes.update(0, &format!("INSERT DATA {{ {people} }}")).unwrap();
    let pattern = "{ ?who :city :c0 ; :street ?street ; :age ?age }";
    // Each new person is one more in the sum and the count of the first street, and too young for the top.
    let counted: fn(usize) -> String = |added| added.to_string();
    let reports = [
        ("delta", format!("SELECT (SUM(?age) AS ?n) {pattern} GROUP BY ?street ORDER BY ?street LIMIT 1"), counted),
        (
            "groups",
            format!("SELECT (COUNT(DISTINCT ?who) AS ?n) {pattern} GROUP BY ?street ORDER BY ?street LIMIT 1"),
            counted,
        ),
        ("top", format!("SELECT ?who {pattern} ORDER BY DESC(?age) ?who LIMIT 1"), |_| "urn:p1066".into()),
    ];
    let mut added = 0;
    for (method, query, answer) in reports {
        assert_eq!(nodes.build(0, &query, 1, "view").tables.len(), 1);
        // On a busy machine an update can run out of time, and the key is then filled again.
        eventually(|| {
            added += 1;
            nodes.update(0, &format!("INSERT DATA {{ :new{added} :city :c0 ; :street :lane ; :age 1 }}")).unwrap();
            assert_eq!(nodes.rows(0, &query).unwrap(), [answer(added)]);
            let counted = format!("tropism_adapt_view_updates_total{{method=\"{method}\"}}");
            nodes.get(0, "/metrics").body.contains(&counted).then_some(()).ok_or(method)
        });
    }
}

#[test]
fn a_computed_term_outlives_the_quad_that_gave_it_an_id() {
    let mut fixture = towns(3, 10);
    fixture.update("INSERT DATA { :note :says 'urn:s1' }");
    let adaptation = fixture.adapt(ROOMY, "view");
    let names = "SELECT DISTINCT (STR(?street) AS ?name) { ?who :city CITY ; :street ?street }";
    earn(&mut fixture, &adaptation, names);
    fixture.update("DELETE WHERE { :note ?p ?o }");
    sweep(&fixture);
    assert_eq!(fixture.store.snapshot().id_of(&encode(&oxrdf::Literal::from("urn:s1"))).unwrap(), None);
    assert_eq!(ask(&mut fixture, &adaptation, &in_city(names, 0)), ["view"]);
}

#[test]
fn a_view_follows_a_delete_whose_terms_have_been_swept_since() {
    let mut fixture = towns(3, 10);
    fixture.update("INSERT DATA { :p0 :street :lane }");
    let adaptation = fixture.adapt(ROOMY, "view");
    let elsewhere = "SELECT (COUNT(*) AS ?n) { ?who :city CITY ; :street ?street FILTER (?street != :lane) }";
    earn(&mut fixture, &adaptation, elsewhere);
    fixture.update("DELETE DATA { :p0 :street :lane }");
    sweep(&fixture);
    adaptation.advise(Duration::ZERO).unwrap();
    assert_eq!(ask(&mut fixture, &adaptation, &in_city(elsewhere, 0)), ["view"]);
}

#[test]
fn undef_is_no_constant_of_a_view() {
    let mut fixture = towns(3, 10);
    let adaptation = fixture.adapt(ROOMY, "view");
    let count = "SELECT (COUNT(*) AS ?n) { VALUES ?city { CITY } ?who :city ?city }";
    earn(&mut fixture, &adaptation, count);
    earn(&mut fixture, &adaptation, &count.replace("CITY", "UNDEF"));
    fixture.update("INSERT DATA { :new :city :c1 }");
    adaptation.advise(Duration::ZERO).unwrap();
    assert_eq!(ask(&mut fixture, &adaptation, &count.replace("CITY", "UNDEF")), ["view"]);
}

#[test]
fn a_result_lasts_until_a_write_to_a_table_that_it_read() {
    let mut fixture = towns(3, 10);
    // The predicate is known, and has no table.
    fixture.update("INSERT DATA { :p0 :mail 'a' }");
    fixture.update("DELETE DATA { :p0 :mail 'a' }");
    let adaptation = fixture.adapt(ROOMY, "result");
    let ages = "SELECT ?age ?mail { ?who :city CITY ; :age ?age OPTIONAL { ?who :mail ?mail } }";
    earn(&mut fixture, &adaptation, ages);
    let text = in_city(ages, 0);
    assert!(ask(&mut fixture, &adaptation, &text).is_empty());
    for (update, is_kept) in [
        ("INSERT DATA { :p0 :street :lane }", true),
        ("INSERT DATA { :p0 :age 7 }", false),
        ("INSERT DATA { :p0 :age 7 }", true),
        ("INSERT DATA { :p0 :mail 'a' }", false),
        ("DELETE WHERE { ?who :mail ?mail }", false),
    ] {
        fixture.update(update);
        assert_eq!(ask(&mut fixture, &adaptation, &text) == ["result"], is_kept, "{update}");
    }
    let plan = fixture.explain(&in_city(ages, 1), false);
    assert!(plan.contains("Not used: result 1: it has no answer to this very request"), "{plan}");
}

#[test]
fn a_query_that_reads_the_whole_store_is_stored_until_any_write_and_one_that_reads_the_clock_never() {
    let mut fixture = towns(3, 10);
    let adaptation = fixture.adapt(ROOMY, "view,result");
    let everything = ["SELECT * { CITY ?p ?o }", "SELECT * { ?a :next* ?b }", "DESCRIBE CITY", "ASK { GRAPH :g0 {} }"];
    for (number, template) in everything.into_iter().enumerate() {
        earn(&mut fixture, &adaptation, template);
        let text = in_city(template, 0);
        ask(&mut fixture, &adaptation, &text);
        assert_eq!(ask(&mut fixture, &adaptation, &text), ["result"], "{text}");
        fixture.update(&format!("INSERT DATA {{ :c0 :other{number} {number} GRAPH :g{number} {{ :a :b :c }} }}"));
        assert!(ask(&mut fixture, &adaptation, &text).is_empty(), "{text}");
    }
    for function in ["NOW()", "RAND()", "UUID()", "STRUUID()", "BNODE()"] {
        earn(&mut fixture, &adaptation, &format!("SELECT (COUNT({function}) AS ?n) {{ ?who :city CITY ; :age [] }}"));
    }
    assert_eq!(adaptation.tables().unwrap().len(), everything.len());
}

#[test]
fn views_and_results_stay_within_the_budget_and_a_view_is_then_partial() {
    let mut fixture = towns(60, 20);
    let budget = 48 << 10;
    let adaptation = fixture.adapt(budget, "view,result");
    earn(&mut fixture, &adaptation, BY_STREET);
    let mut served = 0;
    for city in (0..60).chain(0..60) {
        served += ask(&mut fixture, &adaptation, &in_city(BY_STREET, city)).len();
        adaptation.advise(Duration::ZERO).unwrap();
        assert!(adaptation.totals().bytes <= budget);
    }
    assert!((5..100).contains(&served), "{served}");
}

#[test]
fn advice_alone_builds_nothing_and_tells_the_size_and_the_saving() {
    let mut fixture = towns(3, 500);
    let options = AdaptOptions { mode: Mode::Manual, is_advise_only: true, ..AdaptOptions::default() };
    let adaptation = Adaptation::start(fixture.store.clone(), options).unwrap();
    fixture.options.derived = adaptation.derived();
    for _ in 0..2 {
        earn(&mut fixture, &adaptation, BY_STREET);
        fixture.repeat(&adaptation, &in_city(BY_STREET, 0), 3);
    }
    assert!(adaptation.tables().unwrap().is_empty());
    let advised = adaptation.history().unwrap().into_iter().filter(|decision| decision.action == "advised");
    let kinds = Vec::from_iter(advised.map(|decision| decision.definition.kind));
    assert!(["view", "result"].iter().all(|kind| kinds.iter().filter(|own| *own == kind).count() == 1), "{kinds:?}");
    assert!(kinds.contains(&"group") && history(&adaptation)[0].contains("it would take about"), "{kinds:?}");
    // An operator can still act on it.
    assert_eq!(fixture.build(&adaptation, &in_city(BY_STREET, 0), "view").tables.len(), 1);
    assert_eq!(fixture.rows(&in_city(BY_STREET, 0)), plain(&mut fixture, &in_city(BY_STREET, 0)));
}
