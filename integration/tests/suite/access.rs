//! Tokens and roles, origins and hosts, and TLS.

use std::path::Path;

use tropism_client::rpc::{self, Applicant, Dialer, Edit, Export, LoadKind, ServiceClient, context};
use tropism_client::{Client, ErrorKind};

use crate::support::{Server, eventually};

const READ: &str = "token-that-may-read";
const WRITE: &str = "token-that-may-write";
const ADMIN: &str = "token-of-an-admin";
const PEER: &str = "secret-of-the-peers";
const WRONG: &str = "token-that-may-reap";
const SECRETS: [(&str, &str); 4] =
    [("read-tokens", READ), ("write-tokens", WRITE), ("admin-tokens", ADMIN), ("peer-secret", PEER)];
const READERS: &[&str] = &[READ, WRITE, ADMIN];
const WRITERS: &[&str] = &[WRITE, ADMIN];
const ALL: &[&str] = &["", WRONG, READ, WRITE, ADMIN, PEER];

const UPDATE: (&str, &str) = ("content-type", "application/sparql-update");
const FORM: (&str, &str) = ("content-type", "application/x-www-form-urlencoded");
const TURTLE: (&str, &str) = ("content-type", "text/turtle");
const PLAIN: (&str, &str) = ("accept", "*/*");
const TRIPLE: &str = "<urn:a> <urn:b> <urn:c> .";

/// A request, and the tokens that may make it.
#[derive(Clone, Copy, Debug)]
struct GuardedRequest {
    method: &'static str,
    path: &'static str,
    header: (&'static str, &'static str),
    body: &'static str,
    allowed: &'static [&'static str],
}

const fn route(
    method: &'static str,
    path: &'static str,
    header: (&'static str, &'static str),
    body: &'static str,
    allowed: &'static [&'static str],
) -> GuardedRequest {
    GuardedRequest { method, path, header, body, allowed }
}

const ROUTES: [GuardedRequest; 22] = [
    route("GET", "/sparql", PLAIN, "", READERS),
    route("GET", "/sparql?query=ASK%7B%7D", PLAIN, "", READERS),
    route("POST", "/sparql", FORM, "query=ASK{}", READERS),
    route("POST", "/sparql", FORM, "update=INSERT DATA { <urn:a> <urn:b> 1 }", WRITERS),
    route("POST", "/sparql", UPDATE, "INSERT DATA { <urn:a> <urn:b> 2 }", WRITERS),
    route("GET", "/store", PLAIN, "", READERS),
    route("HEAD", "/store/", PLAIN, "", READERS),
    route("PUT", "/store?default", TURTLE, TRIPLE, WRITERS),
    route("POST", "/store/graph", TURTLE, TRIPLE, WRITERS),
    route("DELETE", "/store", PLAIN, "", WRITERS),
    route("GET", "/metrics", PLAIN, "", READERS),
    route("GET", "/", PLAIN, "", READERS),
    route("GET", "/console/main.js", PLAIN, "", READERS),
    route("GET", "/console/state", PLAIN, "", READERS),
    route("POST", "/console/plan", PLAIN, "ASK {}", READERS),
    route("GET", "/rpc", PLAIN, "", &[READ, WRITE, ADMIN, PEER]),
    route("GET", "/rpc", ("upgrade", "tropism-peer/2"), "", &[PEER]),
    route("GET", "/health", PLAIN, "", ALL),
    route("GET", "/ready", PLAIN, "", ALL),
    route("GET", "/health/../metrics", PLAIN, "", READERS),
    route("GET", "/absent", PLAIN, "", READERS),
    route("POST", "/metrics", PLAIN, "x", READERS),
];

/// All the Rust in a folder and in those below it, but for the unit tests, whose mocks have routes of their own.
fn sources(folder: &Path) -> String {
    let mut text = String::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            text += &sources(&path);
        } else {
            let file = std::fs::read_to_string(path).unwrap();
            text += file.split("#[cfg(test)]\nmod tests {").next().unwrap();
        }
    }
    text
}

#[test]
fn every_route_refuses_no_token_a_wrong_one_and_too_weak_a_role() {
    // A route that is added to the daemon must be added to `ROUTES` too.
    let daemon = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../daemon/src"));
    let declared = Vec::from_iter(daemon.split(".route(\"").skip(1).map(|rest| rest.split(['"', '{']).next().unwrap()));
    assert!(declared.len() >= 10, "the daemon's routes were not found: {declared:?}");
    for route in declared {
        assert!(ROUTES.iter().any(|known| known.path.starts_with(route)), "{route} is not walked");
    }
    let server = Server::node(&SECRETS);
    let version = || server.client(READ).unwrap().status().unwrap().version;
    for (GuardedRequest { method, path, header, body, allowed }, token) in
        ROUTES.iter().flat_map(|route| ALL.iter().map(move |token| (*route, *token)))
    {
        let bearer = format!("Bearer {token}");
        let before = version();
        let mut headers = vec![header];
        if !token.is_empty() {
            headers.push(("authorization", &bearer));
        }
        let reply = server.send(method, path, &headers, body.as_bytes());
        let refusal = [401, 403].contains(&reply.status).then_some(reply.status);
        // An unknown caller gets 401, and a known one with too weak a role gets 403.
        let expected = (!allowed.contains(&token)).then_some(if ["", WRONG].contains(&token) { 401 } else { 403 });
        assert_eq!(refusal, expected, "{method} {path} with {token:?}: {}", reply.text());
        assert_eq!(reply.header("www-authenticate").starts_with("Basic"), expected == Some(401));
        assert!(refusal.is_none() || version() == before);
    }
    // These are "any:token-that-may-read" and "token-that-may-read:".
    for (basic, status) in
        [("Basic YW55OnRva2VuLXRoYXQtbWF5LXJlYWQ=", 200), ("Basic dG9rZW4tdGhhdC1tYXktcmVhZDo=", 401), ("Basic !", 401)]
    {
        assert_eq!(server.send("GET", "/", &[("authorization", basic)], b"").status, status);
    }
}

struct CallOutcome {
    name: &'static str,
    allowed: &'static [&'static str],
    is_refused: bool,
}

async fn make_every_call(node: &ServiceClient) -> Vec<CallOutcome> {
    macro_rules! calls {
        ($($name:ident($($argument:expr),*) by $allowed:expr;)*) => {
            vec![$(CallOutcome { name: stringify!($name), allowed: $allowed, is_refused: match node.$name(context(), $($argument),*).await {
                Err(tarpc::client::RpcError::Server(refusal)) => refusal.detail.starts_with("this takes"),
                outcome => outcome.map(|_| false).unwrap(),
            } }),*]
        };
    }
    let edit = Edit { remove: Vec::new(), insert: Vec::new(), key: String::new(), timeout: None };
    let stranger = Applicant { protocol: "other".into(), node: 1, url: String::new(), shards: 1, member_of: None };
    let made = calls! {
        greet() by ALL;
        ready() by ALL;
        query(1, "ASK {}".into(), String::new()) by READERS;
        next_page(99) by READERS;
        close(99) by READERS;
        explain("ASK {}".into(), true) by READERS;
        status() by READERS;
        tables(Some(true)) by READERS;
        table(1) by READERS;
        workload() by READERS;
        templates() by READERS;
        history() by READERS;
        cluster() by READERS;
        export(2, Export::Dump { graph: None, accept: String::new() }) by READERS;
        export(2, Export::Group(1)) by READERS;
        update("CLEAR ALL".into()) by WRITERS;
        edit(edit) by WRITERS;
        export(2, Export::Backup) by &[ADMIN];
        build_tables(Default::default()) by &[ADMIN];
        pin_table(1, true) by &[ADMIN];
        drop_table(1) by &[ADMIN];
        remove_node("1".into()) by &[ADMIN];
        queries() by &[ADMIN];
        kill(0) by &[ADMIN];
        verify() by &[ADMIN];
        join(stranger) by &[PEER];
        begin_load(3, LoadKind::Strict) by WRITERS;
        begin_load(3, LoadKind::Lenient) by WRITERS;
        begin_load(3, LoadKind::Restore) by &[ADMIN];
        continue_load(99, None) by WRITERS;
    };
    // A method that is added to the protocol must be added above too.
    let protocol = include_str!("../../../client/src/rpc.rs");
    let declared = Vec::from_iter(protocol.split("async fn ").skip(1).map(|rest| rest.split('(').next().unwrap()));
    assert!(declared.len() >= 25, "the protocol's methods were not found: {declared:?}");
    for name in declared {
        assert!(made.iter().any(|call| call.name == name), "{name} is not walked");
    }
    made
}

#[test]
fn every_call_refuses_no_token_a_wrong_one_and_too_weak_a_role() {
    let start = |role| Server::node(&[&SECRETS[..], &[("anonymous", role)]].concat());
    let closed = start("none");
    let public = start("read");
    for (server, token) in [(&closed, ""), (&closed, WRONG), (&public, WRONG)] {
        assert_eq!(server.client(token).err().unwrap().kind(), ErrorKind::Unauthorized);
    }
    assert_eq!(closed.client(READ).unwrap().update("CLEAR ALL").unwrap_err().kind(), ErrorKind::Forbidden);
    assert_eq!(public.client("").unwrap().update("CLEAR ALL").unwrap_err().kind(), ErrorKind::Unauthorized);
    for (server, token) in [(&closed, READ), (&closed, WRITE), (&closed, ADMIN), (&closed, PEER), (&public, "")] {
        server.runtime.block_on(async {
            let dialer = Dialer::new(Some(token).filter(|token| !token.is_empty()), None).unwrap();
            let stream = dialer.upgraded(&server.url, rpc::PROTOCOL, &[]).await.unwrap();
            for CallOutcome { name, allowed, is_refused } in
                make_every_call(&ServiceClient::new(Default::default(), rpc::transport(stream)).spawn()).await
            {
                assert_eq!(
                    is_refused,
                    !allowed.contains(if token.is_empty() { &READ } else { &token }),
                    "{name} with {token:?}"
                );
            }
        });
    }
}

#[test]
fn another_origin_never_writes_and_reads_as_the_setting_says() {
    let friend = "https://friend.example";
    let bearer = format!("Bearer {ADMIN}");
    for (setting, shown) in [("", ["", ""]), ("https://Friend.example/", [friend, ""]), ("*", ["*", "*"])] {
        let server = Server::node(&[("cors-origins", setting), ("admin-tokens", ADMIN)]);
        let send = |GuardedRequest { method, path, header, body, .. }, origin: &str| {
            server.send(method, path, &[header, ("origin", origin), ("authorization", &bearer)], body.as_bytes())
        };
        let writes = Vec::from_iter(ROUTES.into_iter().filter(|route| route.allowed == WRITERS));
        assert_eq!(writes.len(), 5);
        for route in writes {
            for origin in [friend, "null", "http://127.0.0.1:1", "http://127.0.0.1"] {
                assert_eq!(send(route, origin).status, 403, "{route:?} from {origin}");
            }
            assert!(send(route, &server.url).status < 300);
        }
        for (origin, shown) in [friend, "https://other.example"].into_iter().zip(shown) {
            let asked = server.send(
                "OPTIONS",
                "/sparql",
                &[("origin", origin), ("access-control-request-method", "POST")],
                b"",
            );
            assert_eq!(
                [&asked, &send(ROUTES[2], origin)].map(|reply| reply.header("access-control-allow-origin")),
                [shown; 2]
            );
            assert_eq!(asked.header("access-control-allow-credentials"), "");
        }
    }
}

#[test]
fn a_caller_with_no_token_must_use_a_name_of_the_node() {
    let server = Server::node(&[("host-names", "Graph.example")]);
    let status = |path, host| server.send("GET", path, &[("host", host)], b"").status;
    for host in ["localhost:1", "127.0.0.1", "[::1]:7171", "[::1]", "graph.example:443", "GRAPH.example."] {
        assert_eq!(status("/sparql", host), 200, "{host}");
    }
    for host in ["other.example", "localhost.other.example", "127.0.0.1.other.example:7171", "192.0.2.1"] {
        assert_eq!(
            ["/sparql", "/store", "/", "/rpc", "/health"].map(|path| status(path, host)),
            [403, 403, 403, 403, 200],
            "{host}"
        );
    }
    assert_eq!(
        server.send("GET", "/sparql", &[("accept", "application/rdf+xml")], b"").header("content-security-policy"),
        "sandbox"
    );
}

/// Writes a new self-signed certificate and its key, and returns the certificate.
fn issue(folder: &Path) -> String {
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    std::fs::write(folder.join("key"), issued.signing_key.serialize_pem()).unwrap();
    std::fs::write(folder.join("certificate"), issued.cert.pem()).map(|()| issued.cert.pem()).unwrap()
}

#[test]
fn clients_and_peers_speak_tls_and_a_peer_needs_the_secret() {
    let folder = tempfile::tempdir().unwrap();
    let first_pem = issue(folder.path());
    let certificate = folder.path().join("certificate").display().to_string();
    let key = folder.path().join("key").display().to_string();
    let tls = [("tls-certificate", &*certificate), ("tls-key", &key), ("tls-ca", &certificate), ("replicas", "1")];
    let start = |more: &[(&str, &str)]| Server::node(&[&SECRETS[..], &tls, more].concat());
    let secure = |server: &Server| server.url.replace("http:", "https:");
    let connect = |url: String, pem: &str| Client::builder([url]).token(ADMIN).authorities(pem).connect_blocking();
    let first = start(&[]);
    let client = connect(secure(&first), &first_pem).unwrap();
    assert!(connect(first.url.clone(), &first_pem).err().unwrap().to_string().contains("use https"));

    // A node with the wrong secret cannot join, and so never serves.
    let impostor = start(&[("join", &secure(&first)), ("peer-secret", WRONG)]);
    let second = start(&[("join", &secure(&first))]);
    assert!(connect(secure(&impostor), &first_pem).is_err());
    let other = connect(secure(&second), &first_pem).unwrap();
    eventually(|| {
        other
            .cluster()
            .unwrap()
            .filter(|cluster| cluster.members.len() == 2 && cluster.shards_moving == 0)
            .ok_or("moving")
    });
    client
        .update(format!(
            "INSERT DATA {{ {} }}",
            (0..50).map(|n| format!("<urn:s{n}> <urn:p> {n} . ")).collect::<String>()
        ))
        .unwrap();
    assert_eq!(other.select("SELECT * { ?s ?p ?o }").unwrap().map(Result::unwrap).count(), 50);
    // A small query over HTTP has connections of its own to the other node.
    let trusted = ureq::tls::Certificate::from_pem(first_pem.as_bytes()).unwrap();
    let tls = ureq::tls::TlsConfig::builder().root_certs([trusted].into()).build();
    let agent: ureq::Agent = ureq::Agent::config_builder().tls_config(tls).proxy(None).build().into();
    let get = |path: &str| {
        let request = agent.get(secure(&second) + path).header("authorization", format!("Bearer {ADMIN}"));
        request.header("accept", "text/csv").call().unwrap().body_mut().read_to_string().unwrap()
    };
    eventually(|| {
        assert_eq!(get("/sparql?query=SELECT*%7B?s%3Curn:p%3E?o%7D").lines().count(), 1 + 50);
        (!get("/metrics").contains("tropism_direct_queries_total 0")).then_some(()).ok_or("it took the usual path")
    });

    // A renewed certificate is used without a restart.
    let second_pem = issue(folder.path());
    assert!(connect(secure(&first), &first_pem).err().unwrap().to_string().contains("certificate"));
    assert!(connect(secure(&first), &second_pem).unwrap().ask("ASK {}").unwrap());
}
