//! The client library, over the network.

use std::cell::Cell;
use std::time::Duration;

use futures::TryStreamExt;
use oxrdf::{BlankNode, GraphName, Literal, NamedNode, Quad, Term, Triple};
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use tropism_client::{Client, Document, ErrorKind, Request, blocking};

use crate::support::{Server, eventually};

/// On `with_numbers` it has billions of rows.
const ENDLESS: &str = "SELECT * { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i }";

fn iri(name: &str) -> NamedNode {
    NamedNode::new(format!("urn:{name}")).unwrap()
}

fn column(client: &blocking::Client, request: impl Into<Request>) -> Vec<Term> {
    client.select(request).unwrap().map(|solution| solution.unwrap()[0].clone()).collect()
}

fn with_numbers() -> Server {
    let server = Server::node(&[]);
    let client = server.client("").unwrap();
    let mut load = client.load(false).unwrap();
    load.quads((0..10_000).map(|n| Quad::new(iri("s"), iri("p"), Literal::from(n), GraphName::DefaultGraph))).unwrap();
    assert_eq!(load.commit(drop).unwrap(), 10_000);
    server
}

fn wait_for_running(client: &blocking::Client, count: usize) -> Vec<tropism_client::Running> {
    eventually(|| Some(client.queries().unwrap()).filter(|running| running.len() == count).ok_or("another count"))
}

fn with_client(test: impl AsyncFnOnce(Client)) {
    let server = Server::node(&[]);
    server.runtime.block_on(async { test(Client::connect(&server.url).await.unwrap()).await });
}

async fn load_numbers(client: &Client, count: usize) -> tropism_client::Load {
    let mut load = client.load(false).await.unwrap();
    load.document(Document::named("numbers.nt")).await.unwrap();
    load.write((0..count).map(|n| format!("<urn:s> <urn:p> \"number {n}\" .\n")).collect::<String>()).await.unwrap();
    load
}

#[test]
fn a_load_and_a_result_of_many_pages_arrive_whole() {
    with_client(async |client| {
        assert_eq!(load_numbers(&client, 50_000).await.commit(drop).await.unwrap(), 50_000);
        let mut solutions = client.select("SELECT ?none ?o { ?s ?p ?o }").await.unwrap();
        let mut seen = std::collections::HashSet::new();
        while let Some(solution) = solutions.next().await.unwrap() {
            assert!(solution.get("none").is_none() && seen.insert(solution["o"].clone()));
        }
        assert_eq!(seen.len(), 50_000);
    });
}

#[test]
fn solutions_with_nothing_bound_still_count() {
    with_client(async |client| {
        for query in ["SELECT * { {} UNION {} }", "SELECT ?x { {} UNION {} }"] {
            let mut solutions = client.select(query).await.unwrap();
            let mut count = 0;
            while solutions.next().await.unwrap().is_some() {
                count += 1;
            }
            assert_eq!(count, 2, "{query}");
        }
    });
}

#[test]
fn a_dropped_load_changes_nothing_and_lets_the_next_writer_in() {
    with_client(async |client| {
        drop(load_numbers(&client, 50_000).await);
        assert_eq!(client.update("INSERT DATA { <urn:a> <urn:b> <urn:c> }").await.unwrap().added, 1);
        assert_eq!(client.status().await.unwrap().quads, 1);
    });
}

#[test]
fn errors_keep_their_kind() {
    with_client(async |client| {
        assert_eq!(client.ask("ASK {").await.unwrap_err().kind(), ErrorKind::Syntax);
        assert_eq!(client.ask("SELECT * {}").await.unwrap_err().kind(), ErrorKind::Invalid);
        assert_eq!(client.select("ASK {}").await.err().unwrap().kind(), ErrorKind::Invalid);
        assert_eq!(client.update("LOAD <http://127.0.0.1:1/>").await.unwrap_err().kind(), ErrorKind::Remote);
        assert_eq!(Client::connect("localhost:7171").await.unwrap_err().kind(), ErrorKind::Invalid);
    });
    let other = Server::mock(axum::Router::new());
    let refusal = other.runtime.block_on(Client::connect(&other.url)).unwrap_err();
    assert!(refusal.kind() == ErrorKind::Connection && refusal.to_string().contains("404"));
}

#[test]
fn quads_go_in_and_out_as_the_same_terms() {
    let server = Server::node(&[]);
    let client = server.client("").unwrap();
    let blank = BlankNode::new("b1").unwrap();
    let objects: [Term; 5] = [
        Literal::from("\"\\\n\r\t\u{0}é").into(),
        Literal::new_typed_literal("07", oxrdf::vocab::xsd::INTEGER).into(),
        Literal::new_language_tagged_literal("x", "en").unwrap().into(),
        Triple::new(blank.clone(), iri("p"), Literal::from(true)).into(),
        blank.clone().into(),
    ];
    let quads = objects.map(|object| Quad::new(blank.clone(), iri("p"), object, iri("g")));
    assert_eq!((client.insert(&quads).unwrap().added, client.insert(&quads).unwrap().added), (5, 0));
    let triples = client.construct("CONSTRUCT { ?s ?p ?o } { GRAPH ?g { ?s ?p ?o } }").unwrap();
    let found: std::collections::HashSet<_> = triples.map(|triple| triple.unwrap().in_graph(iri("g"))).collect();
    assert_eq!(found, std::collections::HashSet::from(quads.clone()));

    let unknown = Quad::new(iri("new"), iri("p"), iri("newer"), GraphName::DefaultGraph);
    let bad = Quad { predicate: NamedNode::new_unchecked("urn:p> <urn:o> . <urn:s> <urn:p"), ..unknown.clone() };
    assert_eq!(client.replace(&quads, [&bad]).unwrap_err().kind(), ErrorKind::Invalid);
    let changes = client.replace([&unknown].into_iter().chain(&found), [&unknown]).unwrap();
    assert_eq!((changes.removed, changes.added, client.status().unwrap().quads), (5, 1, 1));
}

#[test]
fn a_parameter_is_one_term_whatever_it_holds() {
    let server = Server::node(&[]);
    let client = server.client("").unwrap();
    let pieces =
        vec!["\"", "'", "\\", "\\u0022", "\n", "}", " } ; DROP ALL ; #", "$text", "?n", "<", ">", "\"\"\"", "é"];
    let config = Config { cases: 200, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() };
    let cases = Cell::new(0);
    let outcome = TestRunner::new(config).run(&proptest::collection::vec(select(pieces), 0..6), |pieces| {
        let n = cases.replace(cases.get() + 1);
        let text = Literal::from(pieces.concat());
        let bind = |request: &str| Request::from(request).bind("text", text.clone()).bind("$n", Literal::from(n));
        assert_eq!(
            client
                .update(bind("INSERT DATA { <urn:s> <urn:p> <<( <urn:n> <urn:is> $n )>> . <urn:s> <urn:q> ?text }"))
                .map(|_| ())
                .map_err(|error| error.to_string()),
            Ok(())
        );
        let request = bind("SELECT $text (STR($n) AS ?m) { <urn:s> ?p $text FILTER('$text' != \"?n\") } # $other");
        assert_eq!(column(&client, request), [text.into()]);
        Ok(())
    });
    outcome.unwrap();
    // Each case has added one quad of its own, and none has dropped the others.
    let counted = "SELECT (COUNT(*) AS ?count) $p { ?s $p ?o } GROUP BY $p ORDER BY $p LIMIT $most";
    assert_eq!(
        column(&client, Request::from(counted).bind("p", iri("p")).bind("most", Literal::from(1))),
        [Literal::from(200).into()]
    );
    for (text, term, cause) in [
        ("ASK { $y ?p '$x' }", iri("a").into(), "no variable $x"),
        ("ASK { BIND(1 AS $x) }", iri("a").into(), "cannot assign"),
        ("ASK { $x ?p ?o }", BlankNode::default().into(), "blank node"),
        ("ASK { $x ?p ?o }", Term::from(NamedNode::new_unchecked("urn:a> ?q ?r . <urn:b")), "not a valid term"),
    ] {
        let error = client.ask(Request::from(text).bind("x", term)).unwrap_err();
        assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn an_unread_result_holds_its_query_back_and_dropping_or_killing_it_ends_it() {
    let server = with_numbers();
    let client = server.client("").unwrap();
    let solutions = client.select(ENDLESS).unwrap();
    assert_eq!(wait_for_running(&client, 1)[0].text, ENDLESS);
    drop(solutions);
    wait_for_running(&client, 0);

    let solutions = client.select(ENDLESS).unwrap();
    let id = wait_for_running(&client, 1)[0].id;
    client.kill(id).unwrap();
    wait_for_running(&client, 0);
    // Only the few pages that fit between the query and its reader were ever made.
    let rest: Vec<_> = solutions.take(100_000).collect();
    assert_eq!(rest.last().unwrap().as_ref().unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(client.kill(id).unwrap_err().kind(), ErrorKind::Invalid);
}

#[test]
fn a_write_that_is_killed_or_late_changes_nothing() {
    let server = with_numbers();
    let client = server.client("").unwrap();
    let endless = "CLEAR NAMED ; INSERT DATA { <urn:a> <urn:b> 1 } ; INSERT { <urn:a> <urn:b> ?n } WHERE { SELECT (SUM(?c * ?f * ?i) AS ?n) { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i } }";
    assert_eq!(
        client.update(Request::from(endless).within(Duration::from_millis(50))).unwrap_err().kind(),
        ErrorKind::Timeout
    );
    std::thread::scope(|scope| {
        let update = scope.spawn(|| client.update(endless));
        client.kill(wait_for_running(&client, 1)[0].id).unwrap();
        assert_eq!(update.join().unwrap().unwrap_err().kind(), ErrorKind::Cancelled);
    });
    let mut idle = client.load(false).unwrap();
    idle.quads([Quad::new(iri("a"), iri("b"), iri("c"), iri("d"))]).unwrap();
    client.kill(wait_for_running(&client, 1)[0].id).unwrap();
    assert_eq!(client.update("CLEAR NAMED").unwrap().removed, 0);
    assert_eq!(idle.commit(drop).unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(client.status().unwrap().quads, 10_000);
}

#[test]
fn calls_and_streams_can_be_spawned_and_the_blocking_client_works_inside_a_runtime() {
    let server = with_numbers();
    let url = server.url.clone();
    let counts = server.runtime.block_on(server.runtime.spawn(async move {
        let client = Client::builder([url]).connect().await?;
        client.insert(vec![Quad::new(iri("a"), iri("b"), iri("c"), GraphName::DefaultGraph)]).await?;
        let solutions: Vec<_> = client.select("SELECT * { ?s ?p ?o }").await?.into_stream().try_collect().await?;
        let triples: Vec<_> =
            client.construct("CONSTRUCT WHERE { ?s ?p ?o }").await?.into_stream().try_collect().await?;
        Ok::<_, tropism_client::Error>([solutions.len(), triples.len()])
    }));
    assert_eq!(counts.unwrap().unwrap(), [10_001; 2]);
    assert!(server.runtime.block_on(async { server.client("").unwrap().ask("ASK {}").unwrap() }));
}

#[test]
fn calls_that_are_given_up_halfway_lose_no_page_and_leave_nothing_running() {
    let server = with_numbers();
    let watcher = server.client("").unwrap();
    server.runtime.block_on(async {
        let client = Client::builder([&server.url]).connect().await.unwrap();
        let mut response = client.query("SELECT * { ?s ?p ?o VALUES ?n { 1 2 3 4 5 } }", "text/csv").await.unwrap();
        let mut lines = 0;
        loop {
            // Each call is dropped unless its page is there at once.
            match futures::FutureExt::now_or_never(response.chunk()).transpose().unwrap() {
                None => tokio::time::sleep(Duration::from_millis(1)).await,
                Some(Some(chunk)) => lines += chunk.iter().filter(|byte| **byte == b'\n').count(),
                Some(None) => break,
            }
        }
        assert_eq!(lines, 50_001);
        // Each call is sent, and its answer is never looked at.
        let mut query = Box::pin(client.query(ENDLESS, "text/csv"));
        let mut load = Box::pin(client.load(false));
        let mut begun = client.query(ENDLESS, "text/csv").await.unwrap();
        begun.chunk().await.unwrap();
        let _ = futures::FutureExt::now_or_never(futures::future::select(&mut query, &mut load));
        let _ = futures::FutureExt::now_or_never(begun.chunk());
        tokio::time::sleep(Duration::from_millis(100)).await;
        assert!(!watcher.queries().unwrap().is_empty());
        drop((query, load, begun));
        tokio::task::spawn_blocking(move || wait_for_running(&watcher, 0)).await.unwrap();
    });
}
