//! Requests that are too large, too many, too slow or too long.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tropism_query::{Cancellation, Error};
use tropism_storage::{CancelToken, Operation, TermId, WriteTarget};

use crate::support::{Fixture, HttpReply, Server, eventually};

fn upload(server: &Server, media_type: &str, body: &[u8]) -> HttpReply {
    server.send("PUT", "/store?default", &[("content-type", media_type)], body)
}

fn lines(count: usize, length: usize) -> String {
    format!("<urn:s> <urn:p> \"{}\" .\n", "x".repeat(length)).repeat(count)
}

fn xml(entity: &str, text: &str) -> String {
    let open =
        "<r:RDF xmlns:r='http://www.w3.org/1999/02/22-rdf-syntax-ns#' xmlns='urn:'><r:Description r:about='urn:s'>";
    format!("<!DOCTYPE r:RDF [<!ENTITY e '{entity}'>]>{open}{text}</r:Description></r:RDF>")
}

#[test]
fn each_limit_follows_its_setting_and_is_named_when_it_is_passed() {
    // Each request is within its limit at size 1, and past it at 10.
    type SizedRequest = fn(&Server, usize) -> HttpReply;
    let cases: [(&str, &str, SizedRequest); 15] = [
        ("max-request-size", "5KiB", |server, n| server.query(&format!("ASK {{}} #{}", "x".repeat(1000 * n)))),
        ("max-nesting", "50", |server, n| server.query(&format!("ASK {}{}", "{".repeat(10 * n), "}".repeat(10 * n)))),
        ("max-nesting", "50", |server, n| {
            server.try_update(&format!("DELETE {{}} WHERE {}{}", "{".repeat(10 * n), "}".repeat(10 * n)))
        }),
        ("max-patterns", "50", |server, n| server.query(&format!("ASK {{ {} }}", "?s :p [] . ".repeat(10 * n)))),
        ("max-regex-size", "100KiB", |server, n| {
            server.query(&format!("ASK {{ FILTER(REGEX('a', '(ab|c){{{}}}')) }}", 50 * n * n))
        }),
        ("max-term-size", "5KiB", |server, n| {
            server.try_update(&format!("INSERT DATA {{ :s :p '{}' }}", "x".repeat(1000 * n)))
        }),
        ("max-term-size", "5KiB", |server, n| {
            server.query(&format!("ASK {{ FILTER(REPLACE('{0}', 'x', '{0}')) }}", "x".repeat(20 * n)))
        }),
        ("max-term-size", "5KiB", |server, n| {
            server.query(&format!("SELECT (CONCAT('{0}', '{0}') AS ?x) {{}}", "x".repeat(400 * n)))
        }),
        ("max-term-size", "5KiB", |server, n| upload(server, "application/n-triples", lines(9, 1000 * n).as_bytes())),
        ("max-term-size", "5KiB", |server, n| upload(server, "text/turtle", lines(9, 1000 * n).as_bytes())),
        ("max-term-size", "5KiB", |server, n| {
            upload(server, "application/rdf+xml", xml("", &format!("<p>{}</p>", "x".repeat(1000 * n))).as_bytes())
        }),
        ("max-upload-size", "50KiB", |server, n| upload(server, "text/turtle", lines(100 * n, 100).as_bytes())),
        ("max-upload-size", "50KiB", |server, n| {
            upload(server, "text/turtle", &zstd::encode_all(lines(100 * n, 100).as_bytes(), 0).unwrap())
        }),
        ("max-upload-size", "50KiB", |server, n| {
            upload(server, "application/n-quads", &zstd::encode_all(lines(100 * n, 100).as_bytes(), 0).unwrap())
        }),
        ("max-entity-expansion", "1", |server, n| {
            upload(server, "application/rdf+xml", xml(&"x".repeat(200_000), &"<p>&e;</p>".repeat(9 * n)).as_bytes())
        }),
    ];
    let usual = Server::node(&[]);
    for (index, (setting, value, request)) in cases.into_iter().enumerate() {
        let server = Server::node(&[(setting, value)]);
        let within = request(&server, 1);
        let past = request(&server, 10);
        // With the default limits the larger request passes, so it is this setting that refuses it.
        let allowed = request(&usual, 10);
        assert!(within.status < 300 && allowed.status < 300, "{index}: {} {}", within.text(), allowed.text());
        assert!((400..500).contains(&past.status) && past.text().contains(setting), "{index}: {}", past.text());
    }
    let stubborn = usual.query(&format!(r"ASK {{ FILTER(!REGEX('{}', '^(a|aa)+\\1b')) }}", "a".repeat(60)));
    assert!(stubborn.text().contains("steps of backtracking"), "{}", stubborn.text());
}

const ENDLESS: &str = "SELECT * { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i }";

fn with_numbers(settings: &[(&str, &str)]) -> Server {
    let server = Server::node(settings);
    server.update(&format!("INSERT DATA {{ {} }}", String::from_iter((0..2000).map(|n| format!(":s{n} :p {n} . ")))));
    server
}

fn send_raw(server: &Server, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server.host()).unwrap();
    stream.write_all(text.as_bytes()).and_then(|()| stream.set_read_timeout(Some(Duration::from_secs(45)))).unwrap();
    stream
}

fn post(query: &str, length: usize) -> String {
    format!(
        "POST /sparql HTTP/1.1\r\ncontent-type: application/sparql-query\r\ncontent-length: {length}\r\n\r\n{query}"
    )
}

fn wait_for(status: u16, request: impl Fn() -> HttpReply) -> HttpReply {
    eventually(|| Some(request()).filter(|reply| reply.status == status).ok_or(status))
}

#[test]
fn overload_gets_503_and_passes_when_the_others_leave() {
    for setting in ["max-queries", "max-connections"] {
        let server = with_numbers(&[(setting, "2")]);
        let dump = || server.send("GET", "/store?default", &[], b"");
        let answering = || {
            let mut stream = send_raw(&server, &post(ENDLESS, ENDLESS.len()));
            let mut status = [0; 12];
            if stream.read_exact(&mut status).is_ok() && status.ends_with(b"200") { Ok(stream) } else { Err(status) }
        };
        // Two endless answers that nobody reads take up the whole limit.
        let others = [(); 2].map(|()| eventually(answering));
        let refusal = dump();
        assert!(refusal.status == 503 && refusal.header("retry-after") == "1" && refusal.text().contains(setting));
        assert_eq!(server.send("GET", "/health", &[], b"").status, 200);
        assert_eq!(server.try_update("CLEAR NAMED").status, if setting == "max-queries" { 204 } else { 503 });
        drop(others);
        wait_for(200, dump);
    }
}

#[test]
fn a_client_that_stalls_loses_its_connection_its_query_and_its_turn_to_write() {
    let server = with_numbers(&[("client-timeout", "500ms"), ("max-queries", "1"), ("max-connections", "1")]);
    // The client stalls before its request, in its head, in its body, and while it reads the answer.
    for text in ["", "GET /spar", &post("ASK", 99), &post(ENDLESS, ENDLESS.len())] {
        wait_for(200, || server.query("ASK {}"));
        let mut stalled = send_raw(&server, text);
        wait_for(200, || server.send("GET", "/store?default", &[], b""));
        assert!(
            std::io::copy(&mut (&mut stalled).take(1 << 28), &mut std::io::sink())
                .map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |bytes| bytes < 1 << 28)
        );
    }
    let server = with_numbers(&[("client-timeout", "500ms")]);
    let client = server.client("").unwrap();
    let _unread = client.query(ENDLESS, "text/csv").unwrap();
    let mut trickle = client.load(false).unwrap();
    let quad = || {
        oxrdf::Quad::new(
            oxrdf::BlankNode::default(),
            oxrdf::vocab::rdf::TYPE,
            oxrdf::Literal::from(1),
            oxrdf::GraphName::DefaultGraph,
        )
    };
    eventually(|| {
        // This fails once the node has given the load up, which is what the loop waits for.
        let _ = trickle.quads([quad()]);
        client.queries().unwrap().pop().map_or(Ok(()), |running| Err(running.kind))
    });
    assert!(trickle.commit(drop).is_err() && client.status().unwrap().quads == 2000);
}

#[test]
fn an_answer_that_is_broken_off_does_not_look_whole_in_http_1_0() {
    let server = with_numbers(&[("timeout", "1s")]);
    let read = |query: &str| {
        std::io::copy(&mut send_raw(&server, &post(query, query.len()).replace("1.1", "1.0")), &mut std::io::sink())
    };
    assert!(read("SELECT * { ?a ?b ?c }").unwrap() > 200_000);
    assert_eq!(read(ENDLESS).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
}

fn numbers() -> Fixture {
    Fixture::of(&String::from_iter(
        (0..3000).map(|n| format!(":s{n} :p {n} ; :next :s{} ; :name 'name {n}' . ", n + 1)),
    ))
}

#[test]
fn a_deadline_ends_every_kind_of_endless_work() {
    let mut fixture = numbers();
    let all = "?a :p ?x . ?b :p ?y . ?c :p ?z . ?d :name ?w";
    for query in [
        format!("SELECT * {{ {all} }}"),
        format!("ASK {{ {all} FILTER(?x + ?y + ?z + STRLEN(?w) < 0) }}"),
        format!("SELECT * {{ {all} }} ORDER BY ?w DESC(?z) LIMIT 9"),
        format!("SELECT ?w (SUM(?x * ?y * ?z) AS ?n) {{ {all} }} GROUP BY ?w"),
        format!("SELECT DISTINCT (?x * ?y * ?z * STRLEN(?w) * 0 AS ?n) {{ {all} }}"),
        format!("SELECT * {{ :s1 :p ?n FILTER NOT EXISTS {{ {all} FILTER(?x + ?y + ?z + STRLEN(?w) < -?n) }} }}"),
        format!("SELECT * {{ {all} MINUS {{ ?a :p [] }} }}"),
        format!("CONSTRUCT {{ [] :p ?x, ?y, ?z, ?w }} {{ {all} }}"),
        "SELECT (COUNT(DISTINCT ?d) AS ?n) { ?a :next+ ?b . ?b :next+ ?c . ?c :next+ ?d FILTER(?a != ?d) }".into(),
        format!("SELECT ?a {{ {all} }}"),
    ] {
        fixture.options.cancellation = Cancellation::after(Duration::from_millis(60));
        let query = tropism_query::Query::parse(&format!("PREFIX : <urn:> {query}"), None).unwrap();
        let outcome =
            query.run(&fixture.store.snapshot(), &fixture.options, query.form().formats()[0], &mut std::io::sink());
        assert!(matches!(outcome, Err(Error::Timeout(_))), "{:?}", outcome.err());
    }
    let mut transaction = fixture.store.begin().unwrap();
    transaction.draft.cancel = CancelToken::when(|| true);
    assert!(
        transaction.draft.apply(Operation::Clear(vec![TermId::NONE])).unwrap_err().to_string().contains("cancelled")
    );
}

#[test]
fn a_query_over_its_memory_fails_alone_and_gives_it_all_back() {
    let mut fixture = numbers();
    fixture.options.memory = 4 << 20;
    let pairs = "?a :p ?x . ?b :name ?y";
    for query in [
        format!("SELECT * {{ {pairs} }} ORDER BY ?y"),
        format!("SELECT (SUM(?x) AS ?n) {{ {pairs} }} GROUP BY ?a ?b"),
        format!("SELECT DISTINCT * {{ {pairs} }}"),
        format!("SELECT * {{ :s1 :p ?n {{ SELECT * {{ {pairs} }} LIMIT 8000000 }} }}"),
        format!("SELECT (GROUP_CONCAT(?y) AS ?n) {{ {pairs} }}"),
        format!("SELECT (CONCAT(STR(?x), ?y) AS ?n) {{ {pairs} }}"),
    ] {
        assert!(matches!(fixture.try_query(&query), Err(Error::OutOfMemory(_))), "{query}");
        assert_eq!(fixture.options.memory_in_use.load(Relaxed), 0);
    }
    let sort = "SELECT ?y { ?b :name ?y } ORDER BY ?y";
    assert_eq!(fixture.rows(sort).len(), 3000);
    fixture.options.memory_in_use.store(4 << 20, Relaxed);
    assert!(fixture.try_query(sort).err().unwrap().is_unavailable(), "the others have all of it");
    assert_eq!(fixture.rows("SELECT DISTINCT ?y { :s1 :name ?y } ORDER BY ?y"), ["\"name 1\""]);
}
