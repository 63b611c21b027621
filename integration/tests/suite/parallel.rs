//! Queries that are large enough to be shared among the cores.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::support::Fixture;

struct Observed {
    rows: Vec<String>,
    /// How many threads, other than the caller's, ran a part of the plan.
    workers: usize,
}

/// The probe makes the workers start after the first batch, so whether they do depends on no clock and no other test.
fn observe(fixture: &mut Fixture, cores: &ThreadPool, query: &str) -> Observed {
    let probe = Arc::new(AtomicUsize::new(0));
    fixture.options.worker_probe = Some(Arc::clone(&probe));
    let rows = cores.install(|| fixture.ordered(query));
    Observed { rows, workers: probe.load(Relaxed) }
}

#[test]
fn many_cores_give_the_rows_that_one_gives_and_in_its_order() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut person = |n: u32| {
        let known = [(); 4].map(|()| format!(":s{}", random.u32(..10_000))).join(", ");
        let age = if n.is_multiple_of(999) { "'unknown'".into() } else { random.u8(..90).to_string() };
        format!(":s{n} :knows {known} ; :age {age} ; :name 'name {}' . ", random.u32(..90_000))
    };
    let mut fixture = Fixture::of(&String::from_iter((0..10_000).map(&mut person)));
    let one = ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    let many = ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    for query in [
        "SELECT * { ?a :knows ?b . ?b :name ?name OPTIONAL { ?b :age ?age FILTER(?age > 50) } }",
        "SELECT ?b (COUNT(*) AS ?n) (AVG(?age) AS ?mean) (MIN(?name) AS ?least) (MAX(?age) AS ?most) (SAMPLE(?a) AS ?any)
         { ?a :knows ?b ; :age ?age ; :name ?name } GROUP BY ?b",
        "SELECT (COUNT(?c) AS ?n) (SUM(STRLEN(?name)) AS ?sum) { ?a :knows ?b . ?b :knows ?c ; :name ?name }",
        "SELECT ?kind (COUNT(*) AS ?n) { ?a :knows/:name ?name BIND(SUBSTR(?name, 1, 8) AS ?kind) } GROUP BY ?kind",
        "SELECT ?age (COUNT(*) AS ?n) { ?a :knows/:knows/:knows/:knows/:age ?age } GROUP BY ?age",
        "SELECT DISTINCT ?age ?b { ?a :knows ?b ; :age ?age FILTER NOT EXISTS { ?b :knows ?a } }",
        "SELECT ?age ?name { ?a :knows ?b ; :age ?age . ?b :name ?name } ORDER BY DESC(?name) ?age",
    ] {
        let serial = observe(&mut fixture, &one, query);
        let parallel = observe(&mut fixture, &many, query);
        assert!(!serial.rows.is_empty() && parallel.rows == serial.rows, "{query}");
        assert_eq!(serial.workers, 0, "{query}");
        assert!(parallel.workers > 0, "no second thread took part in {query}");
        // Left to its clock, the engine may change over to threads at any batch.
        fixture.options.worker_probe = None;
        assert!(many.install(|| fixture.ordered(query)) == serial.rows, "{query}");
    }

    let query =
        "SELECT ?key { ?a :knows ?b . ?b :name ?name BIND(CONCAT(?name, STR(?a), '!') AS ?key) } ORDER BY DESC(?key)";
    let sorted = observe(&mut fixture, &many, query);
    assert!(sorted.rows.len() > 39_000 && sorted.rows.is_sorted_by(|a, b| a >= b));
    assert!(sorted.workers > 0);

    // This fits the groups once, and not once for each core.
    fixture.options.memory = 1 << 20;
    let grouped =
        observe(&mut fixture, &many, "SELECT ?c (COUNT(*) AS ?n) { ?a :knows ?b . ?b :knows ?c } GROUP BY ?c");
    assert!(grouped.rows.len() > 9000);
    assert!(grouped.workers > 0);
}
