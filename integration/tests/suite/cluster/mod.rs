//! Clusters of real processes. That they give the right answers is for `oracle` and `w3c`.

mod execution;
mod failover;
mod faults;
mod membership;
mod redistribution;

use tropism_client::{Document, ErrorKind};

use crate::support::{Nodes, PREFIXES, eventually};

const EXCHANGED: &str = "tropism_exchange_bytes_total";
const COUNT: &str = "SELECT (COUNT(*) AS ?n) { { ?s ?p ?o } UNION { GRAPH ?g { ?s ?p ?o } } }";

/// Seven quads for each person, who lives in one of ten cities and knows the next three. One in ten has a job.
fn people(range: std::ops::Range<usize>) -> String {
    let person = |n: usize| {
        let known = [1, 2, 3].map(|step| format!(":p{}", range.start + (n + step) % range.len())).join(", ");
        let job = if n.is_multiple_of(10) { "job" } else { "hobby" };
        format!(
            ":p{n} :name 'Person {n}' ; :city :c{} ; :knows {known} ; :{job} {} . :g{} {{ :p{n} :age {} }}\n",
            n % 10,
            n % 7,
            n % 3,
            n % 90
        )
    };
    PREFIXES.to_owned() + &range.clone().map(person).collect::<String>()
}

fn load_people(nodes: &Nodes, node: usize, range: std::ops::Range<usize>) {
    assert_eq!(
        nodes.load(node, Document::named("people.trig"), people(range.clone()).as_bytes()).unwrap(),
        7 * range.len() as u64
    );
}
