//! HTTP, beyond what the W3C's suites ask.

use std::io::Read;

use crate::support::{QueryAnswer, Server};

const QUERY: (&str, &str) = ("content-type", "application/sparql-query");
const TURTLE: (&str, &str) = ("content-type", "text/turtle");

#[test]
fn every_format_carries_awkward_terms_intact() {
    let server = Server::node(&[]);
    let terms = r#"" a,\"b\"\t<&>\\\r\n", "é😀"@fr, "x"@ar--rtl, 1.50, "1"^^<urn:a&b>, <<( :s :p "o" )>>, """#;
    server.update(&format!("INSERT DATA {{ :s :p {terms} }}"));
    let ask =
        |query: &str, accept: &str| server.send("POST", "/sparql", &[QUERY, ("accept", accept)], query.as_bytes());
    let QueryAnswer::Graph(graph) =
        QueryAnswer::parse("text/turtle", format!("PREFIX : <urn:> :s :p {terms} .").as_bytes())
    else {
        panic!()
    };
    let rows =
        QueryAnswer::Rows(graph.iter().map(|quad| [("o".to_owned(), quad.object.into_owned())].into()).collect());
    for accept in ["application/sparql-results+json", "application/sparql-results+xml", "text/tab-separated-values"] {
        assert_eq!(
            ask("SELECT ?o { ?s ?p ?o }", accept).answer().fingerprint(false),
            rows.fingerprint(false),
            "{accept}"
        );
    }
    for accept in ["text/turtle", "application/n-triples", "application/trig", "application/n-quads"] {
        assert_eq!(
            ask("DESCRIBE <urn:s>", accept).answer().fingerprint(false),
            QueryAnswer::Graph(graph.clone()).fingerprint(false)
        );
    }
    assert!(ask("SELECT ?o { ?s ?p ?o }", "text/csv").text().contains("\" a,\"\"b\"\"\t<&>\\\r\n\"\r\n"));
    let control = ask("SELECT ('\\u0007' AS ?bell) {}", "application/xml");
    assert!(control.status == 400 && control.text().contains("U+0007"));
}

#[test]
fn what_clients_add_to_a_request_does_no_harm() {
    let server = Server::node(&[]);
    let form = [("content-type", "Application/X-WWW-Form-Urlencoded; charset=UTF-8"), ("accept-encoding", "gzip")];
    let reply = server.send(
        "POST",
        "/sparql?format=json&output=json&results=json",
        &form,
        b"query=SELECT+(1+AS+%3Fn)+{}&default-graph-uri=&timeout=0",
    );
    assert_eq!(
        (reply.header("content-type"), reply.header("content-encoding")),
        ("application/sparql-results+json", "gzip")
    );
    let mut json = String::new();
    flate2::read::GzDecoder::new(&reply.body[..]).read_to_string(&mut json).unwrap();
    assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["results"]["bindings"][0]["n"]["value"], "1");
    let marked = server.send(
        "POST",
        "/sparql",
        &[("content-type", "application/sparql-query;charset=\"utf-8\"")],
        "\u{feff}ASK {}".as_bytes(),
    );
    assert_eq!(marked.status, 200);
}

#[test]
fn each_refusal_has_its_status_and_its_cause() {
    let server = Server::node(&[("max-request-size", "1KiB"), ("timeout", "200ms")]);
    let values = (0..100).map(|n| format!("{n} ")).collect::<String>();
    server.update(&format!("INSERT {{ :s :p ?n }} WHERE {{ VALUES ?n {{ {values} }} }}"));
    for (reply, status, cause) in [
        (server.query("SELECT *\nWHERE { ?s ?p }"), 400, "line 2, column 15"),
        (
            server.send("POST", "/sparql", &[QUERY, ("accept", "image/png")], b"ASK {}"),
            406,
            "application/sparql-results+json",
        ),
        (server.send("GET", "/sparql?query=ASK%7B%FF%7D", &[], &[]), 400, "not UTF-8"),
        (server.query(&format!("ASK {{}} #{}", "x".repeat(2000))), 413, "max-request-size"),
        (server.query(&format!("ASK {}", "{".repeat(300))), 422, "256 levels"),
        (server.query("ASK { :s :p ?a, ?b, ?c, ?d, ?e FILTER(?a + ?b + ?c + ?d + ?e < 0) }"), 504, "200ms"),
        (server.send("PUT", "/store?default", &[("content-type", "image/png")], b"x"), 415, "text/turtle"),
        (server.send("PUT", "/store?default", &[("content-type", "application/json")], b"{}"), 415, "text/turtle"),
        (server.send("PUT", "/store?default", &[("content-type", "text/turtle;charset=x")], b"#"), 415, "charset"),
        (server.send("DELETE", "/store?grahp=urn:g", &[], &[]), 400, "`grahp` names no graph"),
        (server.send("POST", "/sparql", &[QUERY, ("content-encoding", "gzip")], b"x"), 415, "Content-Encoding"),
        (server.send("GET", "/query", &[], &[]), 404, "/sparql"),
        (server.send("DELETE", "/sparql", &[], &[]), 405, "method"),
    ] {
        assert!(reply.status == status && reply.text().contains(cause), "{cause}: {} {}", reply.status, reply.text());
    }
}

#[test]
fn a_failure_after_the_status_line_breaks_the_response_off() {
    let server = Server::node(&[]);
    server.update(&format!("INSERT DATA {{ {} }}", (0..10_000).map(|n| format!(":s :p {n} .")).collect::<String>()));
    let query = b"SELECT * { { ?s ?p ?o } UNION { SERVICE <http://127.0.0.1:1/> { ?s ?p ?o } } }";
    for (accept, encoding) in [("application/json", "identity"), ("application/xml", "gzip")] {
        let outcome =
            server.try_send("POST", "/sparql", &[QUERY, ("accept", accept), ("accept-encoding", encoding)], query);
        assert!(outcome.is_err(), "{accept} ended as if it were complete");
    }
}

#[test]
fn the_default_graph_is_the_union_by_setting_or_by_request() {
    for (setting, parameter, rows) in
        [("off", "", 1), ("off", "&union-default-graph", 2), ("on", "", 2), ("on", "&union-default-graph=false", 1)]
    {
        let server = Server::node(&[("union-default-graph", setting)]);
        server.update("INSERT DATA { :a :p :b GRAPH :g { :c :p :d } }");
        let reply = server.send("GET", &format!("/sparql?query=SELECT*%7B?s?p?o%7D{parameter}"), &[], &[]);
        assert_eq!(reply.answer().fingerprint(false).len(), rows, "{setting} {parameter}");
    }
}

#[test]
fn the_graph_store_takes_and_gives_whole_datasets_and_a_bad_upload_replaces_nothing() {
    let server = Server::node(&[]);
    server.update("INSERT DATA { GRAPH :old { :a :p :b } }");
    let dataset = b"<urn:a> <urn:p> <urn:b> .\n<urn:a> <urn:p> <urn:c> <urn:g> .\n";
    assert_eq!(server.send("PUT", "/store", &[("content-type", "application/n-quads")], dataset).status, 204);
    let broken = server.send("PUT", "/store?graph=urn:g", &[TURTLE], b"<urn:x> <urn:y> <urn:z> .\n<urn:x> oops");
    assert!(broken.status == 400 && broken.text().contains("line 2, column 9"), "{}", broken.text());
    assert_eq!(
        server.send("POST", "/store?graph=urn:g", &[("content-type", "application/n-quads")], dataset).status,
        400
    );
    assert_eq!(server.send("GET", "/store", &[], &[]).body, dataset);
    assert_eq!(server.send("PUT", "/store?graph=urn:empty", &[TURTLE], &[]).status, 201);
    assert_eq!(server.query("SELECT ?g { GRAPH ?g {} } ORDER BY ?g").text(), "g\r\nurn:empty\r\nurn:g\r\n");
    assert_eq!(server.send("DELETE", "/store", &[], &[]).status, 204);
    assert!(server.send("GET", "/store", &[], &[]).body.is_empty());
}

#[test]
fn the_operational_routes_answer() {
    let server = Server::node(&[]);
    server.update("INSERT DATA { :a :p :b }");
    assert_eq!(["/health", "/ready", "/rpc"].map(|path| server.send("GET", path, &[], &[]).status), [200, 200, 426]);
    let metrics = server.send("GET", "/metrics", &[], &[]);
    for line in ["\ntropism_quads 1\n", "\ntropism_adapt_bytes 0\n", "tropism_request_seconds_count{kind=\"update\"}"] {
        assert!(metrics.text().contains(line), "{line} is not in {}", metrics.text());
    }
}

#[test]
fn a_graph_that_a_syntax_cannot_hold_is_refused_and_a_carriage_return_survives_rdf_xml() {
    let server = Server::node(&[]);
    let construct = |triple: &str, accept: &str| {
        server.send(
            "POST",
            "/sparql",
            &[QUERY, ("accept", accept)],
            format!("CONSTRUCT {{ <urn:s> {triple} }} {{}}").as_bytes(),
        )
    };
    assert!(construct(r"<urn:p> 'a\rb'", "application/rdf+xml").text().contains("a&#13;b"));
    let typed = ["application/rdf+xml", "text/turtle"]
        .map(|accept| construct("a <urn:class/1>", accept).answer().fingerprint(false));
    assert_eq!(typed[0], typed[1]);
    assert_eq!(typed[0].len(), 1);
    for (triple, accept) in [
        ("<urn:p/1> 1", "application/rdf+xml"),
        ("<http://www.w3.org/1999/02/22-rdf-syntax-ns#li> 1", "application/rdf+xml"),
        ("<urn:p> <<( <urn:s> <urn:p> 1 )>>", "application/ld+json"),
    ] {
        let reply = construct(triple, accept);
        assert!(reply.status == 400 && reply.text().contains("ask for another"), "{triple}: {}", reply.text());
    }
}

#[test]
fn a_form_may_have_other_fields_and_ascii_may_be_utf_8() {
    let server = Server::node(&[]);
    let part = |disposition: &str, text: &str| {
        format!("--b\r\nContent-Disposition: form-data; {disposition}\r\n\r\n{text}\r\n")
    };
    let form =
        part("name=\"send\"", "Upload") + &part("name=\"f\"; filename=\"a.ttl\"", "<urn:s> <urn:p> 1 .") + "--b--\r\n";
    assert_eq!(
        server.send("POST", "/store", &[("content-type", "multipart/form-data; boundary=b")], form.as_bytes()).status,
        201
    );
    server.send(
        "PUT",
        "/store?default",
        &[("content-type", "text/turtle; charset=US-ASCII")],
        "<urn:s> <urn:p> 'é' .".as_bytes(),
    );
    assert_eq!(server.query("SELECT ?o { ?s ?p ?o }").text(), "o\r\né\r\n");
}
