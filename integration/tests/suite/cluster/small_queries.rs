//! Small queries over HTTP, which run in place and make direct calls.

use std::time::Duration;

use super::*;

const DIRECT: &str = "tropism_direct_queries_total";
const FORWARDED: &str = "tropism_forwarded_queries_total";
const EXCHANGES: &str = "tropism_exchanges_total";

/// What one run of a query with direct calls gives, and what it adds to a metric of its node.
struct DirectRun {
    rows: Vec<String>,
    counted: u64,
}

/// A busy machine makes a query miss its time and take the usual path, so this tries until one does not.
fn run_directly(nodes: &Nodes, node: usize, query: &str, metric: &str) -> DirectRun {
    eventually(|| {
        let before = [DIRECT, metric].map(|name| nodes.metric_of(node, name));
        let rows = sorted(nodes.rows_over_http(node, query).unwrap());
        let run = DirectRun { rows, counted: nodes.metric_of(node, metric) - before[1] };
        (nodes.metric_of(node, DIRECT) > before[0]).then_some(run).ok_or(query)
    })
}

fn sorted(mut rows: Vec<String>) -> Vec<String> {
    rows.sort();
    rows
}

#[test]
fn two_stars_share_a_round_trip_and_one_holder_answers_a_query_whole() {
    let nodes = Nodes::start(3, &["replicas=2", "adapt=off"]);
    load_people(&nodes, 0, 0..300);
    for (query, round_trips) in [
        ("SELECT * { ?a :job 3 ; :name ?n }", 1),
        ("SELECT ?n { ?a :job 3 ; :knows ?b . ?b :name ?n }", 1),
        ("SELECT ?n ?c { ?a :job 3 ; :knows ?b . ?b :name ?n . ?c :knows ?a }", 1),
        ("SELECT ?c { ?a :job 3 ; :knows ?b . ?b :knows ?c . ?c :knows ?d . ?d :hobby ?h FILTER(?h != 1) }", 2),
    ] {
        for node in 0..3 {
            let DirectRun { rows, counted } = run_directly(&nodes, node, query, EXCHANGES);
            assert!(!rows.is_empty() && counted <= round_trips, "{counted} round trips for {query}");
            assert_eq!(rows, sorted(nodes.rows(node, query).unwrap()), "{query}");
        }
    }

    // Of three nodes, one lacks a subject's shard.
    let query = "SELECT ?n (COUNT(?b) AS ?known) { :p7 :name ?n OPTIONAL { :p7 :knows ?b } } GROUP BY ?n";
    let runs = [0, 1, 2].map(|node| run_directly(&nodes, node, query, FORWARDED));
    assert!(runs.iter().all(|run| run.rows == ["Person 7,3"]));
    assert_eq!(runs.iter().map(|run| run.counted).sum::<u64>(), 1);

    // Whichever node it has been calling, a query goes on to the other copies, and later to the restarted node.
    let names = "SELECT ?n { ?a :job 3 ; :name ?n }";
    let expected = sorted(nodes.rows(0, names).unwrap());
    let RaftRoles { leader, follower, other_follower } = nodes.by_role();
    nodes.kill(follower);
    for node in [leader, other_follower] {
        assert_eq!(sorted(nodes.rows_over_http(node, names).unwrap()), expected);
        assert_eq!(run_directly(&nodes, node, names, DIRECT).rows, expected);
    }
    nodes.restart(follower);
    nodes.settle(leader, 3);
    nodes.kill(other_follower);
    assert_eq!(run_directly(&nodes, leader, names, DIRECT).rows, expected);
}

#[test]
fn a_node_that_is_cut_off_takes_no_earlier_reply_for_a_confirmation() {
    let nodes = Nodes::start(3, &["replicas=3", "adapt=off"]);
    load_people(&nodes, 0, 0..100);
    let RaftRoles { leader, follower, .. } = nodes.by_role();
    let query = "SELECT ?n { :p1 :name ?n }";
    assert_eq!(run_directly(&nodes, follower, query, DIRECT).rows, ["Person 1"]);
    // This one proves large after a voter has been asked, whose reply then stays in the connection.
    let pairs = nodes.rows_over_http(follower, "SELECT (COUNT(*) AS ?n) { ?a ?p ?b . ?c ?q ?d FILTER(?b = ?c) }");
    assert_eq!(pairs.unwrap(), ["1800"]);

    nodes.isolate(&[nodes.id(follower)]);
    eventually(|| nodes.update(leader, "DELETE WHERE { :p1 :name ?n }"));
    std::thread::scope(|scope| {
        let read = scope.spawn(|| eventually(|| nodes.rows_over_http(follower, query)));
        std::thread::sleep(Duration::from_millis(200));
        nodes.isolate(&[]);
        assert_eq!(read.join().unwrap(), [""; 0]);
    });
}
