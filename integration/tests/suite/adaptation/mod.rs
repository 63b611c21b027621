//! What adaptation builds, and when it lets go. That its tables never change an answer is for the `oracle` tests.

mod advisor;
mod indexes;
mod maintenance;
mod tables;
mod views;

use tropism_adapt::{Adaptation, TableInfo};

use crate::support::Fixture;

const ROOMY: u64 = 1 << 24;
const ALL: &str = "extvp,hops,groups,summary";
const JOIN: &str = "SELECT ?a ?job { ?a :knows ?b . ?b :job ?job }";
const STAR: &str = "SELECT ?a ?job ?mail { ?a :city :c0 ; :job ?job ; :mail ?mail ; :knows [] }";

/// 1,000 people in 7 cities, of whom each knows the next five. One in ten has a job, half have two addresses, and all
/// have a name.
fn people() -> Fixture {
    let person = |n: usize| {
        let known: String = (1..=5).map(|step| format!("; :knows :p{}", (n + step) % 1000)).collect();
        let job = if n.is_multiple_of(10) { format!("; :job :job{}", n % 50) } else { String::new() };
        let mail = if n.is_multiple_of(2) { format!("; :mail 'a{n}', 'b{n}'") } else { String::new() };
        format!(":p{n} :name 'n' ; :city :c{} {known} {job} {mail} . :book{n} :title 't' .\n", n % 7)
    };
    Fixture::of(&((0..1000).map(person).collect::<String>() + ":job0 :risk :high ."))
}

/// The table whose predicates have these local names.
fn table(adaptation: &Adaptation, names: &str) -> Option<TableInfo> {
    let sorted = |mut names: Vec<&str>| {
        names[1..].sort_unstable();
        names.join(" ")
    };
    let is_it = |table: &TableInfo| {
        sorted(table.definition.predicates.iter().map(|iri| &iri[4..]).collect()) == sorted(names.split(' ').collect())
    };
    adaptation.tables().unwrap().into_iter().find(is_it)
}

/// Each decision's action and reason.
fn history(adaptation: &Adaptation) -> Vec<String> {
    adaptation.history().unwrap().iter().map(|decision| format!("{}: {}", decision.action, decision.reason)).collect()
}

/// The answer with no derived table. It must have rows, or comparing it would prove little.
fn plain(fixture: &mut Fixture, query: &str) -> Vec<String> {
    let derived = fixture.options.derived.take();
    let rows = fixture.rows(query);
    fixture.options.derived = derived;
    assert!(!rows.is_empty(), "{query}");
    rows
}
