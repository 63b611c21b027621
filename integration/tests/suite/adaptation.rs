//! The life of an ExtVP table.

use std::time::Duration;

use tropism_adapt::{AdaptOptions, Adaptation, TableInfo};

use crate::support::Fixture;

const JOIN: &str = "SELECT ?a ?job { ?a :knows ?b . ?b :job ?job }";

/// 1,000 people, of whom each knows the next five. One in ten has a job, half have mail, and all have a name.
fn people() -> Fixture {
    let person = |n: usize| {
        let known: String = (1..=5).map(|step| format!("; :knows :p{}", (n + step) % 1000)).collect();
        let (job, mail) = (
            if n.is_multiple_of(10) { "; :job :cook" } else { "" },
            if n.is_multiple_of(2) { "; :mail 'm'" } else { "" },
        );
        format!(":p{n} :name 'n' {known} {job} {mail} . :book{n} :title 't' .\n")
    };
    Fixture::of(&(0..1000).map(person).collect::<String>())
}

fn adapt(fixture: &mut Fixture, budget: u64) -> Adaptation {
    let options = AdaptOptions { budget, interval: None, half_life: Duration::from_secs(3600) };
    let adaptation = Adaptation::start(fixture.store.clone(), options).unwrap();
    fixture.options.derived = Some(adaptation.derived());
    adaptation
}

/// Runs a query `times` times as if each took `seconds`, and then the advisor.
fn repeat(fixture: &Fixture, adaptation: &Adaptation, query: &str, times: usize, seconds: u64) {
    for _ in 0..times {
        adaptation.observe(tropism_query::Report {
            elapsed: Duration::from_secs(seconds),
            ..fixture.try_query(query).unwrap().1
        });
    }
    adaptation.advise().unwrap();
}

fn reduction_of_knows(adaptation: &Adaptation, by: &str) -> Option<TableInfo> {
    adaptation
        .tables()
        .unwrap()
        .into_iter()
        .find(|table| table.predicates == ["urn:knows".to_owned(), format!("urn:{by}")])
}

#[test]
fn a_repeated_join_gets_a_table_that_plans_use_and_that_survives_a_restart() {
    let mut fixture = people();
    let (expected, adaptation) = (fixture.rows(JOIN), adapt(&mut fixture, 1 << 20));
    repeat(&fixture, &adaptation, JOIN, 2, 1);
    assert!(adaptation.tables().unwrap().is_empty());
    repeat(&fixture, &adaptation, JOIN, 1, 1);
    repeat(&fixture, &adaptation, JOIN, 4, 1);
    assert_eq!(
        adaptation.tables().unwrap().len(),
        1,
        "everyone with a job is known, so the other direction reduces nothing"
    );
    drop(adaptation);

    fixture.options.derived = None;
    let mut fixture = fixture.reopen();
    let adaptation = adapt(&mut fixture, 1 << 20);
    let table = reduction_of_knows(&adaptation, "job").unwrap();
    assert_eq!(
        (table.correlation, table.rows, table.selectivity, table.has_copy, table.hits),
        ("OS", 500, 0.1, true, 4)
    );
    assert!(fixture.explain(JOIN, false).contains("ExtVP table 1 (OS <urn:knows> by <urn:job>)"));
    assert_eq!(fixture.rows(JOIN), expected);
}

#[test]
fn a_weak_reduction_stays_a_bitmap_and_an_empty_one_answers_by_itself() {
    let mut fixture = people();
    let adaptation = adapt(&mut fixture, 1 << 20);
    let queries =
        ["mail", "title", "name"].map(|predicate| format!("SELECT * {{ ?a :knows ?b . ?b :{predicate} ?c }}"));
    queries.iter().for_each(|query| repeat(&fixture, &adaptation, query, 3, 1));
    let found = ["mail", "title", "name"]
        .map(|by| reduction_of_knows(&adaptation, by).map(|table| (table.rows, table.has_copy)));
    assert_eq!(found, [Some((2500, false)), Some((0, false)), None]);
    assert!(fixture.explain(&queries[1], false).starts_with("Empty  [rows: estimated 0]\n  by ExtVP table"));
}

#[test]
fn a_table_is_passed_over_once_either_predicate_changes_and_by_older_snapshots() {
    let mut fixture = people();
    let (old, adaptation) = (fixture.store.snapshot(), adapt(&mut fixture, 1 << 20));
    fixture.update("DELETE DATA { :p10 :job :cook }");
    repeat(&fixture, &adaptation, JOIN, 3, 1);
    let query = tropism_query::Query::parse(&format!("PREFIX : <urn:> {JOIN}"), None).unwrap();
    assert!(!query.explain(&old, &fixture.options, false).unwrap().contains("ExtVP"));

    fixture.update("INSERT DATA { :p1 :mail 'm' }");
    assert!(reduction_of_knows(&adaptation, "job").unwrap().is_current);
    fixture.update("INSERT DATA { :p1 :job :cook, :smith }");
    assert!(!reduction_of_knows(&adaptation, "job").unwrap().is_current);
    assert_eq!(fixture.rows(JOIN).len(), 505);
}

#[test]
fn under_a_tight_budget_a_hotter_join_takes_the_room_of_a_colder_one() {
    let mut fixture = people();
    fixture.update("INSERT { ?a :title2 ?job } WHERE { ?a :job ?job }");
    let roomy = adapt(&mut fixture, 1 << 20);
    repeat(&fixture, &roomy, JOIN, 3, 1);
    let budget = roomy.bytes() * 3 / 2;
    drop(roomy);
    let adaptation = adapt(&mut fixture, budget);
    repeat(&fixture, &adaptation, JOIN, 3, 1);
    repeat(&fixture, &adaptation, &JOIN.replace(":job", ":title2"), 3, 10);
    assert!(reduction_of_knows(&adaptation, "title2").is_some() && reduction_of_knows(&adaptation, "job").is_none());
    assert!(adaptation.bytes() <= budget);
    drop(adaptation);
    assert_eq!(adapt(&mut fixture, 0).bytes(), 0, "a smaller budget holds from the start");
}
