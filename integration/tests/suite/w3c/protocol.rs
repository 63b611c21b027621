//! The tests that speak HTTP to a node.

use oxrdf::vocab::rdf;
use oxrdf::{NamedNode, TermRef};

use super::manifest::{Checkout, ManifestNode};
use crate::support::{HttpReply, QueryAnswer, Server};

const SD: &str = "http://www.w3.org/ns/sparql-service-description#";

fn headers<'a>(message: ManifestNode<'a>) -> Vec<(&'a str, &'a str)> {
    let listed = message.get("ht:headers").map(ManifestNode::list).unwrap_or_default();
    listed.iter().map(|header| (header.one("ht:fieldName").text(), header.one("ht:fieldValue").text())).collect()
}

pub(super) fn exchange(test: ManifestNode<'_>, checkout: &Checkout, server: &Server) {
    server.update("DROP ALL");
    for graph in test.all("ut:graphData") {
        let path = format!("/store?graph={}", graph.one("rdfs:label").text());
        let reply = server.send(
            "PUT",
            &path,
            &[("content-type", "application/n-triples")],
            &checkout.read(graph.one("ut:graph").text()),
        );
        assert_eq!(reply.status, 201);
    }
    let connection = test.one("mf:action");
    let mut location = String::new();
    let requests = connection.one("ht:requests").list();
    assert!(!requests.is_empty());
    for request in requests {
        // The suites leave it to the runner to put the endpoint's own paths in.
        let adapt =
            |text: &str| text.replace("/gsp", "/store").replace("%2Fgsp", "%2Fstore").replace("$LOCATION$", &location);
        let path = adapt(request.one("ht:absolutePath").text()).replacen("/sparql/", "/sparql", 1);
        let mut sent = headers(request);
        sent.push(("host", connection.one("ht:connectionAuthority").text()));
        let mut text = request.get("ht:body").map(|body| adapt(body.one("cnt:chars").text())).unwrap_or_default();
        // The parts of a form need CRLF, which a manifest does not keep.
        if sent.iter().any(|(_, value)| value.starts_with("multipart/")) {
            text = text.replace("\r\n", "\n").replace('\n', "\r\n");
        }
        let body = match request.get("ht:body").map(|body| body.one("cnt:characterEncoding").text()) {
            Some("UTF-16") => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            _ => text.into_bytes(),
        };
        let reply = server.send(request.one("ht:methodName").text(), &path, &sent, &body);
        check(request.one("ht:resp"), &reply, adapt);
        // Later requests name the graph that this one has created.
        if request.one("ht:resp").get("mf:expectedLocation").is_some() {
            location = NamedNode::new(reply.header("location")).unwrap().into_string();
        }
    }
}

fn check(expected: ManifestNode<'_>, reply: &HttpReply, adapt: impl Fn(&str) -> String) {
    let allows = |status: &ManifestNode<'_>| match status.local_name() {
        "OK" => reply.status == 200,
        "Created" => reply.status == 201,
        "NoContent" => reply.status == 204,
        "NotFound" => reply.status == 404,
        class => class == format!("StatusCode{}xx", reply.status / 100),
    };
    assert!(expected.all("mf:expectedStatus").iter().any(allows), "{} {}", reply.status, reply.text());
    headers(expected).iter().for_each(|(name, value)| assert_eq!(reply.header(name), *value));
    if let Some(format) = expected.get("mf:expectedFormat") {
        let answer = (format.text(), reply.answer());
        assert!(matches!(
            answer,
            ("boolean", QueryAnswer::Boolean(_)) | ("tabular", QueryAnswer::Rows(_)) | ("RDF", QueryAnswer::Graph(_))
        ));
    }
    if let Some(boolean) = expected.get("mf:expectedBoolean") {
        assert_eq!(reply.answer().fingerprint(false), [boolean.text()]);
    }
    if let Some(body) = expected.get("ht:body") {
        let graph = QueryAnswer::parse("text/turtle", adapt(body.one("cnt:chars").text()).as_bytes());
        assert_eq!(reply.answer().fingerprint(false), graph.fingerprint(false));
    }
}

/// These three have a name and nothing else, so what each checks is written here.
pub(super) fn description(test: ManifestNode<'_>, server: &Server) {
    let QueryAnswer::Graph(graph) = server.send("GET", "/sparql", &[], &[]).answer() else {
        panic!("the answer is not RDF")
    };
    let objects = |name: &str| {
        graph
            .iter()
            .filter(|quad| quad.predicate.as_str() == name)
            .map(|quad| quad.object.to_string())
            .collect::<Vec<_>>()
    };
    match test.local_name() {
        "returns-rdf" => assert_eq!(objects(rdf::TYPE.as_str()), [format!("<{SD}Service>")]),
        "has-endpoint-triple" => assert_eq!(objects(&format!("{SD}endpoint")), [format!("<{}/sparql>", server.url)]),
        "conforms-to-schema" => {
            assert!(graph.iter().any(|quad| quad.predicate != rdf::TYPE), "the service has no properties");
            for quad in graph.iter().filter(|quad| quad.predicate != rdf::TYPE) {
                let range = match quad.predicate.as_str().strip_prefix(SD).unwrap() {
                    "endpoint" => "http",
                    "supportedLanguage" | "feature" => SD,
                    "resultFormat" | "inputFormat" => "http",
                    other => panic!("sd:{other} is not a property of a service"),
                };
                assert!(matches!(quad.object, TermRef::NamedNode(node) if node.as_str().starts_with(range)), "{quad}");
            }
        }
        other => panic!("there is no check for {other}"),
    }
}
