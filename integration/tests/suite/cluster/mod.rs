//! Clusters of real processes. That they give the right answers is for `oracle` and `w3c`.

mod chaos;
mod disk_faults;
mod durability;
mod execution;
mod failover;
mod history;
mod idempotency;
mod identity;
mod membership;
mod recovery;
mod redistribution;
mod restarts;
mod small_queries;

use tropism_client::{ClusterStatus, Document, ErrorKind};

use crate::support::{Nodes, PREFIXES, RaftRoles, TextReply, eventually};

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

/// So much text that a write with it is staged, and not logged.
fn padding() -> String {
    "x".repeat(300_000)
}

/// N-Triples, with subjects on all shards.
fn triples(name: &str, count: usize) -> String {
    (0..count).map(|n| format!("<urn:{name}{}> <urn:p{}> \"text {name} {n}\" .\n", n / 4, n % 4)).collect()
}

/// Tries until it is acknowledged, which may take an election.
fn upload(nodes: &Nodes, node: usize, name: &str, count: usize) {
    let body = triples(name, count);
    eventually(|| nodes.post(node, "/store?default", name, &body).require(204));
}

/// One small write of one quad for each number. Returns how many.
fn insert_each(nodes: &Nodes, node: usize, numbers: std::ops::Range<u64>) -> u64 {
    for n in numbers.clone() {
        eventually(|| nodes.update(node, &format!("INSERT DATA {{ :x{n} :is {n} }}")));
    }
    numbers.end - numbers.start
}
