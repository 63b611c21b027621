//! `SERVICE`, `LOAD` and JSON-LD contexts, against mocks on loopback.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::Router;
use axum::response::Redirect;
use axum::routing::{any, get, post};

use crate::support::Server;

const TURTLE: [(&str, &str); 1] = [("content-type", "text/turtle")];

/// A mock that counts its requests.
struct CountingMock {
    server: Server,
    requests: Arc<AtomicUsize>,
}

fn counting(router: Router) -> CountingMock {
    let requests = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&requests);
    let count = move |request: axum::extract::Request| {
        counter.fetch_add(1, SeqCst);
        std::future::ready(request)
    };
    CountingMock { server: Server::mock(router.layer(axum::middleware::map_request(count))), requests }
}

#[test]
fn service_sends_many_bindings_in_each_request() {
    let remote = Server::node(&[]);
    remote.update(&format!(
        "INSERT DATA {{ {} }}",
        (0..2000).step_by(2).map(|n| format!(":s{n} :name 'n{n}' .")).collect::<String>()
    ));
    // The requests are counted by a mock that redirects each to the real endpoint.
    let endpoint = format!("{}/sparql", remote.url);
    let CountingMock { server: front, requests } =
        counting(Router::new().route("/", post(async move || Redirect::temporary(&endpoint))));
    let local = Server::node(&[("allow-hosts", &format!("{},{}", front.host(), remote.host()))]);
    local.update(&format!("INSERT DATA {{ {} }}", (0..1000).map(|n| format!(":s{n} :age {n} .")).collect::<String>()));
    let service = format!("SERVICE <{}/> {{ ?s :name ?name FILTER(!(REGEX(?name, '^x'))) }}", front.url);
    assert_eq!(
        local.query(&format!("SELECT (SUM(?age) AS ?sum) {{ {service} ?s :age ?age }}")).text(),
        "sum\r\n249500\r\n"
    );
    assert_eq!(requests.load(SeqCst), 4);
    let optional =
        format!("SELECT (COUNT(*) AS ?all) (COUNT(?name) AS ?named) {{ ?s :age [] OPTIONAL {{ {service} }} }}");
    assert_eq!(local.query(&optional).text(), "all,named\r\n1000,500\r\n");
}

#[test]
fn service_inherits_the_deadline() {
    let slow = Server::mock(Router::new().route("/", post(std::future::pending::<()>)));
    let local = Server::node(&[("allow-hosts", slow.host()), ("timeout", "200ms")]);
    for silent in ["", "SILENT"] {
        assert_eq!(local.query(&format!("ASK {{ SERVICE {silent} <{}/> {{ ?s ?p ?o }} }}", slow.url)).status, 504);
    }
}

#[test]
fn only_listed_hosts_are_reached_even_by_a_redirect_and_never_a_file() {
    let CountingMock { server: unlisted, requests } =
        counting(Router::new().fallback(any((TURTLE, "<urn:a> <urn:b> <urn:c> ."))));
    let file = tempfile::Builder::new().suffix(".ttl").tempfile().unwrap();
    let elsewhere = unlisted.url.clone();
    let file_url = format!("file://{}", file.path().display());
    let to_file = file_url.clone();
    let router = Router::new().route("/host", any(async move || Redirect::temporary(&elsewhere)));
    let listed = Server::mock(router.route("/file", any(async move || Redirect::temporary(&to_file))));
    let closed = Server::node(&[]);
    let open = Server::node(&[("allow-hosts", listed.host())]);
    for (node, url, cause) in [
        (&closed, format!("{}/", unlisted.url), "allow-hosts"),
        (&open, format!("{}/", unlisted.url), "allow-hosts"),
        (&open, format!("http://{}@{}/", listed.host(), unlisted.host()), "allow-hosts"),
        (&open, format!("{}/host", listed.url), "allow-hosts"),
        (&open, format!("{}/file", listed.url), "only http and https"),
        (&open, file_url, "only http and https"),
    ] {
        let document = format!(r#"{{"@context": "{url}", "@id": "urn:a"}}"#);
        for reply in [
            node.try_update(&format!("LOAD <{url}>")),
            node.query(&format!("ASK {{ SERVICE <{url}> {{ ?s ?p ?o }} }}")),
            node.send("POST", "/store?default", &[("content-type", "application/ld+json")], document.as_bytes()),
        ] {
            assert!(reply.status >= 400 && reply.text().contains(cause), "{url}: {}", reply.text());
        }
    }
    assert_eq!(requests.load(SeqCst), 0);
    // The mock would have answered, and counted it.
    assert_eq!((unlisted.send("GET", "/", &[], b"").status, requests.load(SeqCst)), (200, 1));
}

#[test]
fn load_reads_what_a_listed_host_serves_and_a_silent_failure_loads_nothing() {
    let broken: String = (0..40_000).map(|n| format!("<urn:x{n}> <urn:p> <urn:o> .\n")).collect::<String>() + "oops";
    let host = Server::mock(
        Router::new()
            .route("/data", get((TURTLE, "<urn:a> <urn:p> 1 .")))
            .route("/data.jsonld", get(r#"{"@context": "context", "@id": "urn:a", "p": 2}"#))
            .route("/context", get(r#"{"@context": {"p": "urn:p"}}"#))
            .route("/broken.nt", get(broken)),
    );
    let node = Server::node(&[("allow-hosts", "127.0.0.1")]);
    node.update(&format!(
        "BASE <{}> LOAD </data> ; LOAD SILENT </broken.nt> ; LOAD SILENT </absent> ; LOAD </data.jsonld> INTO GRAPH :g",
        host.url
    ));
    assert_eq!(
        node.query("SELECT ?g ?o { { ?s ?p ?o } UNION { GRAPH ?g { ?s ?p ?o } } }").text(),
        "g,o\r\n,1\r\nurn:g,2\r\n"
    );
    assert!(node.try_update(&format!("LOAD <{}/broken.nt>", host.url)).text().contains("line 40001, column 1"));
}

#[test]
fn the_other_endpoint_gets_the_pattern_as_it_was_written() {
    let remote = Server::node(&[]);
    remote.update("INSERT DATA { :a :n 5 ; :note '<tropism-syntax:REGEX>' }");
    let local = Server::node(&[("allow-hosts", remote.host())]);
    let pattern = ":a :n ?n ; :note '<tropism-syntax:REGEX>' { FILTER(!BOUND(?n)) } BIND(10 - (?n - 1) AS ?m) # }\n";
    for pattern in [pattern.to_owned(), format!("SELECT ?m {{ {pattern} }}")] {
        let reply = local.query(&format!("SELECT ?m {{ SERVICE <{}/sparql> {{ {pattern} }} }}", remote.url));
        assert_eq!(reply.text(), "m\r\n6\r\n");
    }
}
