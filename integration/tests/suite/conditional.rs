//! Conditional requests, and equal queries that arrive together.

use crate::support::{HttpReply, Nodes, PREFIXES, Server, eventually};

const QUERY: &str = "SELECT ?age { ?who :age ?age }";

fn ask(server: &Server, query: &str, accept: &str, known: &str) -> HttpReply {
    let headers = [("content-type", "application/sparql-query"), ("accept", accept), ("if-none-match", known)];
    server.send("POST", "/sparql", &headers, format!("{PREFIXES}{query}").as_bytes())
}

#[test]
fn an_entity_tag_holds_until_a_write_to_a_table_that_the_query_reads() {
    for adapt in ["on", "off"] {
        let server = Server::node(&[("adapt", adapt)]);
        // The answer is large enough to be streamed.
        let ages = String::from_iter((0..20_000).map(|age| format!(":a :age {age} . ")));
        server.update(&format!("INSERT DATA {{ {ages} }}"));
        for query in [QUERY, "ASK { :a :age 7 }"] {
            let tag = ask(&server, query, "*/*", "").header("etag").to_owned();
            let status = |accept, known: &str| ask(&server, query, accept, known).status;
            let again = ask(&server, query, "*/*", &format!("\"other\", {tag}"));
            assert_eq!((again.status, again.header("etag"), again.text()), (304, &tag[..], ""));
            assert_eq!([status("text/csv", &tag), status("*/*", "\"other\"")], [200, 200]);
            server.update("INSERT { :a :name ?new } WHERE { BIND (STRUUID() AS ?new) }");
            assert_eq!(status("*/*", &tag), 304);
            server.update("INSERT { :b :age ?new } WHERE { BIND (RAND() AS ?new) }");
            assert_eq!(status("*/*", &tag), 200);
        }
        let clock = ask(&server, "SELECT (NOW() AS ?now) {}", "*/*", "*");
        assert!(clock.status == 200 && !clock.headers.contains_key("etag"));
    }
}

#[test]
fn every_node_of_a_cluster_gives_one_tag_and_lists_and_steers_the_tables_of_all() {
    let nodes = Nodes::start(3, &["replicas=2"]);
    let tags = || {
        let tag = |node| {
            let reply = ureq::post(format!("{}/sparql", nodes.url(node))).config().proxy(None).build();
            let reply = reply.send_form([("query", format!("{PREFIXES}{QUERY}"))]).unwrap();
            reply.headers()["etag"].to_str().unwrap().to_owned()
        };
        let [first, others @ ..] = [0, 1, 2].map(tag);
        assert!(others.iter().all(|other| *other == first));
        first
    };
    nodes.update(0, "INSERT DATA { :a :age 1 }").unwrap();
    let first = tags();
    nodes.update(1, "INSERT DATA { :a :name 'a' }").unwrap();
    assert_eq!(tags(), first);
    // Whichever shard the write goes to, a node that lacks it knows.
    nodes.update(2, "INSERT DATA { :b :age 2 }").unwrap();
    assert_ne!(tags(), first);

    let built = nodes.build(1, "SELECT (SUM(?age) AS ?sum) { ?who :age ?age }", 1, "view").tables;
    assert!(nodes.tables(0).iter().all(|table| table.kind != "view"));
    let view = nodes.cluster_tables(0).into_iter().find(|table| table.kind == "view").unwrap();
    assert_eq!((view.copies[0].node, view.id % 1_000_000_000), (nodes.id(1), built[0].id));
    assert_eq!(nodes.call(2, async |client| client.table(view.id).await).unwrap().rows.len(), 1);
    nodes.call(0, async |client| client.drop_table(view.id).await).unwrap();
    assert!(nodes.tables(1).iter().all(|table| table.kind != "view"));
    eventually(|| {
        let templates = nodes.call(0, async |client| client.templates().await).unwrap();
        let is_counted = templates.iter().any(|template| template.sparql.ends_with(QUERY) && template.queries > 8.0);
        is_counted.then_some(()).ok_or(templates)
    });
}

#[test]
fn equal_queries_that_arrive_together_run_once() {
    let nodes = Nodes::start(1, &[]);
    let numbers = String::from_iter((0..700).map(|number| format!(":n{number} :v {number} . ")));
    nodes.update(0, &format!("INSERT DATA {{ {numbers} }}")).unwrap();
    let slow = "SELECT (COUNT(*) AS ?n) { ?a :v ?x . ?b :v ?y FILTER (?x + ?y = 698) }";
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_eq!(nodes.rows(0, slow).unwrap(), ["699"]));
        }
    });
    assert!(nodes.metric("tropism_queries_shared_total") > 0);
}
