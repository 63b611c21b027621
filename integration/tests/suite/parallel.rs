//! Queries that are large enough to be shared among the cores.

use crate::support::Fixture;

#[test]
fn many_cores_give_the_rows_that_one_gives_and_in_its_order() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut person = |n: u32| {
        let known = [(); 4].map(|()| format!(":s{}", random.u32(..10_000))).join(", ");
        let age = if n.is_multiple_of(999) { "'unknown'".into() } else { random.u8(..90).to_string() };
        format!(":s{n} :knows {known} ; :age {age} ; :name 'name {}' . ", random.u32(..90_000))
    };
    let mut fixture = Fixture::of(&String::from_iter((0..10_000).map(&mut person)));
    let [one, many] = [1, 3].map(|cores| rayon::ThreadPoolBuilder::new().num_threads(cores).build().unwrap());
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
        let expected = one.install(|| fixture.ordered(query));
        assert!(!expected.is_empty() && many.install(|| fixture.ordered(query)) == expected, "{query}");
    }
    let sorted = many.install(|| fixture.ordered("SELECT ?key { ?a :knows ?b . ?b :name ?name BIND(CONCAT(?name, STR(?a), '!') AS ?key) } ORDER BY DESC(?key)"));
    assert!(sorted.len() > 39_000 && sorted.is_sorted_by(|a, b| a >= b));
    // This fits the groups once, and not once for each core.
    fixture.options.memory = 600 << 10;
    assert!(
        many.install(|| fixture.ordered("SELECT ?c (COUNT(*) AS ?n) { ?a :knows ?b . ?b :knows ?c } GROUP BY ?c"))
            .len()
            > 9000
    );
}
