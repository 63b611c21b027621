//! What runs where, and what travels.

use std::time::Duration;

use tropism_client::Request;

use super::*;

/// The number after `label` in a plan, such as the bytes of its first exchange.
fn figure(plan: &str, label: &str) -> u64 {
    let (_, rest) = plan.split_once(label).unwrap_or_else(|| panic!("{label} is not in {plan}"));
    rest.split(|letter: char| !letter.is_ascii_digit()).next().unwrap().parse().unwrap()
}

#[test]
fn stars_exchange_nothing_and_other_joins_send_only_their_keys() {
    let nodes = Nodes::start(4, &["replicas=1", "adapt=off"]);
    load_people(&nodes, 1, 0..8000);
    let sizes = nodes.settle(0, 4).members.into_iter().map(|member| member.shards.len());
    assert_eq!(sizes.collect::<Vec<_>>(), [16; 4]);
    for (query, answer, most_rows) in [
        (
            "SELECT (COUNT(*) AS ?n) (AVG(?j) AS ?mean) { ?a :job ?j ; :knows [] FILTER(?j < 2) }",
            "687,0.497816593886462882",
            4,
        ),
        ("SELECT DISTINCT ?c { ?a :city ?c ; :job [] }", "urn:c0", 4),
        ("SELECT ?n { ?a :name ?n ; :city :c3 } ORDER BY DESC(?n) LIMIT 1", "Person 993", 4),
        ("SELECT (COUNT(*) AS ?n) { :p5 ?p ?o }", "6", 1),
    ] {
        assert_eq!(nodes.rows(nodes.any(), query).unwrap(), [answer]);
        let plan = nodes.explain(nodes.any(), query, true);
        assert!(plan.starts_with("Gather") && figure(&plan, "actual ") <= most_rows, "{plan}");
    }
    assert_eq!(nodes.metric(EXCHANGED), 0);

    // A join on a subject sends each key to the one node that owns it.
    let routed = "SELECT (COUNT(*) AS ?n) { ?a :job 3 ; :knows ?b . ?b :name ?name }";
    let plan = nodes.explain(0, routed, true);
    assert!(plan.contains("Exchange ?b with the owner of ?b") && figure(&plan, " gathered, ") > 0, "{plan}");
    assert!((1..20_000).contains(&nodes.metric(EXCHANGED)), "the names alone would be more");
    // A join on an object cannot know which node has its partners.
    let broadcast = "SELECT (COUNT(*) AS ?n) { ?a :name 'Person 5' . ?b :knows ?a }";
    assert!(nodes.explain(0, broadcast, false).contains("Exchange ?a with all nodes"));
    assert_eq!([routed, broadcast].map(|query| nodes.rows(2, query).unwrap().concat()), ["345", "3"]);
    assert_eq!(nodes.rows(3, "SELECT ?a ?n { ?a :knows ?b . ?b :name ?n }").unwrap().len(), 24_000);
    assert_eq!(
        nodes.rows(3, "SELECT (COUNT(*) AS ?n) { :p7900 :knows? ?a . ?a (:knows/^:knows)? :p7902 }").unwrap(),
        ["4"]
    );
}

#[test]
fn a_deadline_and_a_cancellation_reach_every_node() {
    let nodes = Nodes::start(2, &["replicas=1"]);
    nodes
        .update(
            0,
            &format!("INSERT DATA {{ {} }}", (0..8000).map(|n| format!(":s{} :p {n} .", n % 16)).collect::<String>()),
        )
        .unwrap();
    let mut endless = Request::from(format!("{PREFIXES}ASK {{ ?s :p ?a, ?b, ?c, ?d FILTER(?a + ?b + ?c + ?d < 0) }}"));
    // Dropping the call is what cancels the query.
    let abandoned = nodes.call(0, async |client| {
        Ok(tokio::time::timeout(Duration::from_millis(500), client.ask(endless.clone())).await)
    });
    assert!(abandoned.unwrap().is_err());
    endless.timeout = Some(Duration::from_millis(300));
    assert_eq!(nodes.call(1, async |client| client.ask(endless).await).unwrap_err().kind(), ErrorKind::Timeout);
    eventually(|| {
        Some(nodes.metric("tropism_tasks_running")).filter(|running| *running == 0).ok_or("a task still runs")
    });
}

#[test]
fn a_write_is_whole_across_shards_and_its_later_operations_see_its_earlier_ones() {
    let nodes = Nodes::start(3, &["replicas=1"]);
    let update = "INSERT DATA { GRAPH :g { :a :p :b . :b :p :c . :c :p 'new' } } ; COPY :g TO DEFAULT ;
        INSERT { ?a :far ?z } WHERE { ?a :p/:p/:p ?o BIND(UCASE(?o) AS ?z) } ; LOAD SILENT <http://127.0.0.1:1/> ; DELETE WHERE { ?s :p ?o }";
    assert!(nodes.update(0, &format!("{update} ; DROP GRAPH :missing")).is_err());
    assert_eq!(nodes.rows(1, COUNT).unwrap(), ["0"]);
    let mut request = Request::from(format!("{PREFIXES}{update}"));
    request.idempotency_key = Some("once".into());
    // The update is applied once, and each repeat gets the first answer.
    for node in 0..3 {
        let changes = nodes.call(node, async |client| client.update(request.clone()).await).unwrap();
        assert_eq!((changes.added, changes.removed), (7, 3));
    }
    assert_eq!(nodes.rows(2, "SELECT * { ?s ?p ?o }").unwrap(), ["urn:a,urn:far,NEW"]);
    let broken = people(0..8000) + "nonsense";
    assert_eq!(nodes.load(1, Document::named("people.trig"), broken.as_bytes()).unwrap_err().kind(), ErrorKind::Syntax);
    load_people(&nodes, 2, 0..8000);
    assert_eq!(nodes.call(0, async |client| client.status().await).unwrap().quads, 56_004);
}
