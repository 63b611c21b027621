//! A program that was written against release 0.1 (commit 991ea67) of `tropism-client` and `tropism-daemon`.
//!
//! It names each function, type, field, variant and trait implementation that those crates documented, with the types
//! that they had. If a change makes it fail to compile, that change breaks users: mend the change and not this file.
//! It imports nothing from the other tests, so that it also compiles against that commit's sources.

use std::fmt::Debug;
use std::io::Read;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{Stream, TryStreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tropism_client::oxrdf::{GraphName, Literal, NamedNode, Quad, Triple, Variable};
use tropism_client::{
    BuildReport, BuildRequest, Builder, Changes, Client, ClusterStatus, Decision, Document, Error, ErrorKind, Load,
    LoadProgress, Member, QuerySolution, RejectedLine, Replica, ReplicaPart, Request, Response, Running, Shape,
    Solutions, Status, Table, TableSample, Triples, Verification, blocking,
};
use tropism_daemon::{Config, ConfigError, Node};

/// 100 people, who each have a name and know the next. One in ten has a job.
const PEOPLE: &str = "INSERT { ?a <urn:name> ?n ; <urn:knows> ?b ; <urn:job> ?job } WHERE {
    VALUES ?tens { 0 1 2 3 4 5 6 7 8 9 } VALUES ?ones { 0 1 2 3 4 5 6 7 8 9 } BIND(?tens * 10 + ?ones AS ?n)
    BIND(IRI(CONCAT('urn:p', STR(?n))) AS ?a) BIND(IRI(CONCAT('urn:p', STR(?n + 1))) AS ?b)
    BIND(IF(?ones = 5, 'cook', ?unbound) AS ?job) }";
const STAR: &str = "SELECT * { ?a <urn:name> ?n ; <urn:knows> ?b ; <urn:job> ?job }";
const JOIN: &str = "SELECT * { ?a <urn:knows> ?b . ?b <urn:job> ?job }";
const ENDLESS: &str = "SELECT * { ?a ?b ?c . ?d ?e ?f . ?g ?h ?i . ?j ?k ?l }";
const TOKEN: &str = "the-token-of-an-admin";
/// Leaves the advisor no table to build by itself, so that there are only those that a test asks for.
const ON_REQUEST: (&str, &str) = ("adapt-techniques", "summary");

/// A node that serves on a loopback port until this is dropped.
struct ServedNode {
    url: String,
    runtime: Runtime,
    _folder: tempfile::TempDir,
}

fn serve(settings: &[(&str, &str)]) -> ServedNode {
    let runtime = Runtime::new().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let mut config = Config::default();
    for (key, value) in settings {
        config.set(key, value).unwrap();
    }
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let url = format!("{}://{}", config.scheme(), listener.local_addr().unwrap());
    let node = Node::create_or_open(folder.path(), config).unwrap();
    runtime.spawn(async move { node.serve(listener, std::future::pending()).await });
    ServedNode { url, runtime, _folder: folder }
}

fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(started.elapsed() < Duration::from_secs(45), "{what} never came");
        std::thread::sleep(Duration::from_millis(30));
    }
}

fn iri(name: &str) -> NamedNode {
    NamedNode::new(format!("urn:{name}")).unwrap()
}

fn quad(number: i32) -> Quad {
    Quad::new(iri("s"), iri("p"), Literal::from(number), GraphName::DefaultGraph)
}

fn build_request(query: &str, times: usize, techniques: &str) -> BuildRequest {
    let mut request = BuildRequest::default();
    request.queries = vec![Request::from(query); times];
    request.techniques = Some(techniques.to_owned());
    request.pin = true;
    request
}

async fn chunks(mut response: Response) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(chunk) = response.chunk().await.unwrap() {
        let chunk: bytes::Bytes = chunk;
        bytes.extend(chunk);
    }
    bytes
}

fn read_all(mut response: blocking::Response) -> Vec<u8> {
    let mut bytes = Vec::new();
    response.read_to_end(&mut bytes).unwrap();
    bytes
}

/// Checks a message's traits, the type of each field, and that serde gives each field its own name.
macro_rules! message {
    ($name:ident { $($field:ident: $type:ty),* $(,)? }) => {{
        fn has_traits<T: Clone + Debug + Default + Serialize + DeserializeOwned + Send + Sync + Unpin + 'static>() {}
        has_traits::<$name>();
        let message: $name = serde_json::from_str("{}").unwrap();
        let json = serde_json::to_value(&message).unwrap();
        $(
            let _: &$type = &message.$field;
            assert!(json.get(stringify!($field)).is_some(), "{json} lacks {}", stringify!($field));
        )*
    }};
}

#[test]
fn each_message_has_its_fields_and_their_types() {
    message!(Request {
        text: String,
        base: Option<String>,
        union_default_graph: Option<bool>,
        timeout: Option<Duration>,
        idempotency_key: Option<String>,
        parameters: std::collections::BTreeMap<String, String>,
    });
    message!(Changes { added: u64, removed: u64 });
    message!(Document {
        name: String,
        format: Option<String>,
        encoding: Option<String>,
        base: Option<String>,
        graph: Option<String>,
    });
    message!(LoadProgress { read: u64, indexed: u64, rejected: Vec<RejectedLine>, added: Option<u64> });
    message!(RejectedLine { reason: String, text: Vec<u8> });
    message!(Status {
        version: u64,
        quads: u64,
        terms: u64,
        predicates: u64,
        named_graphs: u64,
        shards: u64,
        live_bytes: u64,
        disk_bytes: u64,
        cache_bytes: u64,
        derived_bytes: u64,
        derived_budget: u64,
    });
    message!(Table {
        id: u64,
        kind: String,
        predicates: Vec<String>,
        correlation: Option<String>,
        form: String,
        definition: String,
        state: String,
        pinned: bool,
        rows: u64,
        selectivity: f64,
        bytes: u64,
        hits: u64,
        saved_seconds: Option<f64>,
        reason: String,
        replica: Option<Replica>,
    });
    message!(Replica { tree: String, core: String, nodes: Vec<ReplicaPart>, saved_bytes: u64 });
    message!(ReplicaPart { node: u64, rows: u64, bytes: u64, hits: u64 });
    message!(TableSample { table: Table, columns: Vec<String>, rows: Vec<Vec<String>> });
    message!(Shape {
        sparql: String,
        queries: f64,
        seconds: f64,
        tables: Vec<u64>,
        exchange_bytes: Option<f64>,
        exchange_seconds: Option<f64>,
    });
    message!(Decision {
        time: String,
        action: String,
        table: Option<u64>,
        kind: String,
        predicates: Vec<String>,
        correlation: Option<String>,
        reason: String,
    });
    message!(BuildRequest { queries: Vec<Request>, techniques: Option<String>, pin: bool });
    message!(BuildReport { tables: Vec<Table>, refusals: Vec<String>, skipped: Vec<(u64, String)> });
    message!(ClusterStatus { node: u64, replicas: u64, term: u64, shards_moving: u64, members: Vec<Member> });
    message!(Member {
        id: u64,
        url: String,
        role: String,
        up: bool,
        leaving: bool,
        lag: u64,
        shards: Vec<u32>,
        live_bytes: u64,
    });
    message!(Running { id: u64, kind: String, text: String, seconds: f64 });
    message!(Verification { node: Option<u64>, quads: u64, terms: u64, bytes: u64, problems: Vec<String> });
}

/// The compiler checks these.
const _: () = {
    const fn is_shareable<T: Send + Sync + Unpin + 'static>() {}
    const fn is_clone<T: Clone>() {}
    const fn is_debug<T: Debug>() {}
    const fn is_plain_value<T: Copy + Debug + Eq + Serialize + DeserializeOwned + Send + Sync>() {}
    const fn is_error<T: std::error::Error + Send + Sync + 'static>() {}
    is_shareable::<(Client, Builder, Response, Solutions, Triples, Load, Node, Config)>();
    is_shareable::<(blocking::Client, blocking::Response, blocking::Solutions, blocking::Triples, blocking::Load)>();
    is_clone::<(Client, Builder, blocking::Client, Error, Config)>();
    is_debug::<(Client, Config)>();
    is_plain_value::<(Changes, ErrorKind)>();
    is_error::<Error>();
    is_error::<ConfigError>();
};

#[test]
fn an_error_keeps_its_kind_and_its_message() {
    for (kind, name) in [
        (ErrorKind::Syntax, "Syntax"),
        (ErrorKind::Invalid, "Invalid"),
        (ErrorKind::NotAcceptable, "NotAcceptable"),
        (ErrorKind::Limit, "Limit"),
        (ErrorKind::Timeout, "Timeout"),
        (ErrorKind::Cancelled, "Cancelled"),
        (ErrorKind::Remote, "Remote"),
        (ErrorKind::Unauthorized, "Unauthorized"),
        (ErrorKind::Forbidden, "Forbidden"),
        (ErrorKind::Connection, "Connection"),
        (ErrorKind::Unavailable, "Unavailable"),
        (ErrorKind::InDoubt, "InDoubt"),
        (ErrorKind::Server, "Server"),
    ] {
        let json = serde_json::to_value(Error::new(kind, 7)).unwrap();
        assert_eq!(json, serde_json::json!({"kind": name, "message": "7"}));
        let error: Error = serde_json::from_value(json).unwrap();
        assert_eq!((error.kind(), error.to_string().as_str()), (kind, "7"));
    }
}

#[test]
fn settings_are_read_checked_and_shown() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "listen = '127.0.0.1:9'\ntimeout = '3s'\nlog-level = 'warn'\nlog-format = 'json'").unwrap();
    let mut config: Config = Config::from_file(file.path()).unwrap();
    let address: SocketAddr = config.listen();
    let scheme: &'static str = config.scheme();
    assert_eq!((address.port(), scheme, config.timeout()), (9, "http", Some(Duration::from_secs(3))));
    assert_eq!((config.log_level(), config.logs_json()), (tracing::Level::WARN, true));
    assert!(config == config.clone() && config != Config::default());
    let accepted: [Result<(), ConfigError>; 3] =
        [config.read_secret_variables(), config.check(address), config.set("tls-key", "key.pem")];
    assert!(accepted.iter().all(Result::is_ok), "{accepted:?}");
    assert!(config.check(address).unwrap_err().to_string().contains("tls-certificate"));
    assert!(config.set("absent", "1").unwrap_err().to_string().contains("absent"));
}

#[test]
fn an_embedded_node_is_created_served_closed_and_opened_again() {
    let folder = tempfile::tempdir().unwrap();
    let data = folder.path().join("store");
    let runtime = Runtime::new().unwrap();
    // Spawning proves that the node's futures are `Send`.
    let program = runtime.spawn(async move {
        let absent: Result<Node, Error> = Node::open(&data, Config::default());
        assert!(absent.is_err());
        let node: Node = Node::create_or_open(&data, Config::default()).unwrap();
        let client: Client = node.client();
        client.insert([quad(1)]).await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let served: std::io::Result<()> = node.serve(listener, async {}).await;
        served.unwrap();
        let () = node.close().await;
        let node = Node::open(&data, Config::default()).unwrap();
        assert!(node.client().ask("ASK { <urn:s> <urn:p> 1 }").await.unwrap());
        node.close().await;
    });
    runtime.block_on(program).unwrap();
}

#[test]
fn the_builder_takes_each_of_its_settings() {
    let folder = tempfile::tempdir().unwrap();
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let certificate = folder.path().join("certificate");
    let key = folder.path().join("key");
    std::fs::write(&certificate, issued.cert.pem()).unwrap();
    std::fs::write(&key, issued.signing_key.serialize_pem()).unwrap();
    let node = serve(&[
        ("tls-certificate", certificate.to_str().unwrap()),
        ("tls-key", key.to_str().unwrap()),
        ("admin-tokens", TOKEN),
    ]);
    let builder: Builder = Client::builder([node.url.as_str()])
        .authorities(issued.cert.pem())
        .connections(1_usize)
        .timeout(Duration::from_secs(45))
        .patience(Duration::ZERO);
    assert_eq!(builder.clone().connect_blocking().err().unwrap().kind(), ErrorKind::Unauthorized);
    let builder = builder.token(TOKEN);
    let waiting: blocking::Client = builder.clone().connect_blocking().unwrap();
    assert!(waiting.clone().ask("ASK {}").unwrap());
    let client: Client = node.runtime.block_on(builder.connect()).unwrap();
    assert!(node.runtime.block_on(client.ask("ASK {}")).unwrap());
}

/// Runs `program` as a task of its own, which proves that the client's futures are `Send`.
fn with_client<F: Future<Output = ()> + Send + 'static>(program: impl FnOnce(Client) -> F) {
    let node = serve(&[ON_REQUEST]);
    let client = node.runtime.block_on(Client::connect(&node.url)).unwrap();
    node.runtime.block_on(node.runtime.spawn(program(client))).unwrap();
}

async fn collect<T>(stream: impl Stream<Item = Result<T, Error>> + Send + Unpin) -> Vec<T> {
    stream.try_collect().await.unwrap()
}

#[test]
fn the_async_client_writes_and_reads() {
    with_client(async |client| {
        let changes: [Changes; 3] = [
            client.insert([quad(1), quad(2)]).await.unwrap(),
            client.remove(&[quad(1)]).await.unwrap(),
            client.replace([&quad(2)], vec![Arc::new(quad(3))]).await.unwrap(),
        ];
        assert_eq!(changes.map(|changes| (changes.added, changes.removed)), [(2, 0), (0, 1), (1, 1)]);
        let mut update = Request::from(String::from("INSERT DATA { GRAPH <g> { <s> <p> $n } }"))
            .bind("n", Literal::from(4))
            .within(Duration::from_secs(45));
        update.base = Some("urn:/".to_owned());
        update.idempotency_key = Some("once".to_owned());
        assert_eq!(client.update(update).await.unwrap().added, 1);
        let mut question = Request::from("ASK { <urn:/s> <urn:/p> 4 }");
        assert!(!client.ask(question.clone()).await.unwrap());
        question.union_default_graph = Some(true);
        assert!(client.ask(question).await.unwrap());

        let select = "SELECT ?o { ?s ?p ?o }";
        let mut solutions: Solutions = client.select(select).await.unwrap();
        let variables: &[Variable] = solutions.variables();
        assert_eq!(variables, [Variable::new("o").unwrap()]);
        let solution: QuerySolution = solutions.next().await.unwrap().unwrap();
        assert_eq!(solution["o"], Literal::from(3).into());
        let response: Response = client.query(select, "text/tab-separated-values").await.unwrap();
        assert!(response.is_solutions() && response.media_type() == "text/tab-separated-values");
        assert_eq!(collect(response.into_solutions().await.unwrap().into_stream()).await, [solution]);
        assert_eq!(chunks(client.query(select, "text/csv").await.unwrap()).await, b"o\r\n3\r\n");

        let mut triples: Triples = client.construct("DESCRIBE <urn:s>").await.unwrap();
        assert_eq!(triples.next().await.unwrap(), Some(Triple::from(quad(3))));
        let triples = client.construct("CONSTRUCT WHERE { ?s ?p ?o }").await.unwrap();
        assert_eq!(collect(triples.into_stream()).await, [Triple::from(quad(3))]);
        let plan: String = client.explain(select, true).await.unwrap();
        assert!(plan.contains("actual 1"), "{plan}");
        assert_eq!(client.query(select, "image/png").await.err().unwrap().kind(), ErrorKind::NotAcceptable);
        assert_eq!(client.update("nonsense").await.unwrap_err().kind(), ErrorKind::Syntax);

        let status: Status = client.status().await.unwrap();
        assert_eq!([status.version, status.quads, status.named_graphs, status.shards], [4, 2, 1, 64]);
    });
}

#[test]
fn the_async_client_loads_dumps_backs_up_and_restores() {
    with_client(async |client| {
        let mut load: Load = client.load(true).await.unwrap();
        let mut document = Document::named("data");
        document.format = Some("nt".to_owned());
        document.encoding = Some("latin1".to_owned());
        document.base = Some("urn:/".to_owned());
        document.graph = Some("urn:g".to_owned());
        let mut reports: Vec<LoadProgress> = vec![
            load.document(document).await.unwrap(),
            load.write(&b"<urn:s> <urn:p> \"caf\xe9\" .\nnonsense\n"[..]).await.unwrap(),
            load.quads([quad(1)]).await.unwrap(),
        ];
        assert_eq!(load.commit(|progress| reports.push(progress)).await.unwrap(), 2_u64);
        assert_eq!(reports.last().unwrap().added, Some(2));
        let rejected: Vec<RejectedLine> = reports.into_iter().flat_map(|progress| progress.rejected).collect();
        assert!(matches!(&rejected[..], [line] if line.text == b"nonsense" && line.reason.contains("line 2")));

        let backup = chunks(client.backup().await.unwrap()).await;
        client.update("DROP ALL").await.unwrap();
        let mut restore: Load = client.restore().await.unwrap();
        restore.write(backup).await.unwrap();
        assert_eq!(restore.commit(drop).await.unwrap(), 2);
        let dump = client.dump(Some(iri("g").into()), "application/n-triples").await.unwrap();
        assert_eq!(chunks(dump).await, "<urn:s> <urn:p> \"café\" .\n".as_bytes());
        let checked: Vec<Verification> = client.verify().await.unwrap();
        assert!(matches!(&checked[..], [node] if node.quads == 2 && node.problems.is_empty()), "{checked:?}");
    });
}

#[test]
fn the_async_client_steers_tables_and_queries() {
    with_client(async |client| {
        client.update(PEOPLE).await.unwrap();
        let mut request = build_request(STAR, 1, "groups");
        request.queries.push("nonsense".into());
        let report: BuildReport = client.build_tables(request).await.unwrap();
        assert!(matches!(&report.skipped[..], [(1, _)]) && report.refusals.is_empty(), "{report:?}");
        let group: &Table = &report.tables[0];
        assert_eq!([&group.kind, &group.form, &group.state], ["group", "wpt", "ready"]);
        assert!(group.pinned && group.rows == 10 && group.bytes > 0 && group.predicates.len() == 3, "{group:?}");
        let sample: TableSample = client.table(group.id).await.unwrap();
        assert_eq!((sample.table.id, sample.rows[0].len()), (group.id, sample.columns.len()));
        let lines = String::from_utf8(chunks(client.dump_group(group.id).await.unwrap()).await).unwrap();
        assert_eq!(lines.lines().count(), 11);
        for _ in 0..3 {
            assert_eq!(collect(client.select(STAR).await.unwrap().into_stream()).await.len(), 10);
        }
        let shapes: Vec<Shape> = client.workload().await.unwrap();
        assert!(shapes[0].sparql.contains("<urn:job>") && shapes[0].queries > 1.0, "{shapes:?}");
        let () = client.pin_table(group.id, false).await.unwrap();
        let tables: Vec<Table> = client.tables().await.unwrap();
        assert!(matches!(&tables[..], [table] if !table.pinned), "{tables:?}");
        let () = client.drop_table(group.id).await.unwrap();
        let history: Vec<Decision> = client.history().await.unwrap();
        let last = history.last().unwrap();
        assert_eq!((last.action.as_str(), last.kind.as_str(), last.table), ("dropped", "group", Some(group.id)));

        let unread = client.select(ENDLESS).await.unwrap();
        let running: Vec<Running> = client.queries().await.unwrap();
        let endless = running.iter().find(|request| request.text == ENDLESS && request.kind == "query").unwrap();
        let () = client.kill(endless.id).await.unwrap();
        assert_eq!(unread.into_stream().try_collect::<Vec<_>>().await.unwrap_err().kind(), ErrorKind::Cancelled);
        let cluster: Option<ClusterStatus> = client.cluster().await.unwrap();
        let removal: Result<u64, Error> = client.remove_node("1").await;
        assert!(cluster.is_none() && removal.is_err_and(|error| error.kind() == ErrorKind::Invalid));
    });
}

#[test]
fn the_blocking_client_writes_reads_loads_and_restores() {
    let node = serve(&[]);
    let client = blocking::Client::connect(&node.url).unwrap();
    let changes: [Changes; 4] = [
        client.insert([quad(1), quad(2)]).unwrap(),
        client.remove(&[quad(1)]).unwrap(),
        client.replace([&quad(2)], vec![quad(3), quad(4)]).unwrap(),
        client.update("DELETE DATA { <urn:s> <urn:p> 4 }").unwrap(),
    ];
    assert_eq!(changes.map(|changes| (changes.added, changes.removed)), [(2, 0), (0, 1), (2, 1), (0, 1)]);
    let select = "SELECT ?o { ?s ?p ?o }";
    let solutions: blocking::Solutions = client.select(select).unwrap();
    assert_eq!(solutions.variables(), [Variable::new("o").unwrap()]);
    let solutions: Result<Vec<QuerySolution>, Error> = solutions.collect();
    assert_eq!(solutions.unwrap()[0]["o"], Literal::from(3).into());
    let triples: blocking::Triples = client.construct("DESCRIBE <urn:s>").unwrap();
    assert_eq!(triples.collect::<Result<Vec<Triple>, Error>>().unwrap(), [Triple::from(quad(3))]);
    let response: blocking::Response = client.query(select, "text/csv").unwrap();
    assert_eq!(response.media_type(), "text/csv");
    assert_eq!(read_all(response), b"o\r\n3\r\n");
    assert!(client.ask("ASK { ?s ?p 3 }").unwrap() && client.explain(select, true).unwrap().contains("actual 1"));

    let mut load: blocking::Load = client.load(false).unwrap();
    let _: [LoadProgress; 3] = [
        load.document(Document::named("data.ttl")).unwrap(),
        load.write("<urn:s> <urn:p> 5 .").unwrap(),
        load.quads([quad(6)]).unwrap(),
    ];
    assert_eq!(load.commit(|_: LoadProgress| {}).unwrap(), 2_u64);
    let backup = read_all(client.backup().unwrap());
    client.update("DROP ALL").unwrap();
    let mut restore: blocking::Load = client.restore().unwrap();
    restore.write(backup).unwrap();
    assert_eq!((restore.commit(drop).unwrap(), client.status().unwrap().quads), (3, 3));
    assert_eq!(
        String::from_utf8(read_all(client.dump(None, "application/n-quads").unwrap())).unwrap().lines().count(),
        3
    );
}

#[test]
fn the_blocking_client_steers_a_cluster() {
    let first = serve(&[ON_REQUEST, ("replicas", "1")]);
    let second = serve(&[ON_REQUEST, ("join", &first.url)]);
    let client = blocking::Client::connect(&first.url).unwrap();
    let is_settled = |member: &Member| member.up && !member.leaving && member.shards.len() == 32;
    let cluster: ClusterStatus = wait_for("the second node", || {
        let cluster = client.cluster().unwrap()?;
        (cluster.shards_moving == 0 && cluster.members.iter().all(is_settled)).then_some(cluster)
    });
    assert!(cluster.replicas == 1 && cluster.members.iter().any(|member| member.role == "leader"), "{cluster:?}");
    client.update(PEOPLE).unwrap();
    let checked: Vec<Verification> = client.verify().unwrap();
    assert!(checked.len() == 2 && checked.iter().all(|node| node.node.is_some() && node.problems.is_empty()));

    let table = client.build_tables(build_request(JOIN, 5, "replicas")).unwrap().tables.remove(0);
    let replica: Replica = client.table(table.id).unwrap().table.replica.unwrap();
    assert!(table.kind == "replica" && replica.tree.contains(&replica.core), "{table:?}");
    let listed = client.tables().unwrap().remove(0).replica.unwrap();
    assert!(listed.nodes.iter().any(|part: &ReplicaPart| part.node == cluster.node), "{listed:?}");
    assert_eq!(client.dump_group(table.id + 99).err().unwrap().kind(), ErrorKind::Invalid);
    for _ in 0..3 {
        assert_eq!(client.select(JOIN).unwrap().map(Result::unwrap).count(), 10);
    }
    let _: Shape = wait_for("the shape", || client.workload().unwrap().pop());
    let () = client.pin_table(table.id, false).unwrap();
    let () = client.drop_table(table.id).unwrap();
    assert!(client.history().unwrap().iter().any(|decision: &Decision| decision.action == "dropped"));

    let unread = client.select(ENDLESS).unwrap();
    let endless: Running = client.queries().unwrap().into_iter().find(|request| request.text == ENDLESS).unwrap();
    let () = client.kill(endless.id).unwrap();
    assert_eq!(unread.last().unwrap().unwrap_err().kind(), ErrorKind::Cancelled);
    let leaver = cluster.members.iter().find(|member| member.url == second.url).unwrap();
    assert_eq!(client.remove_node(&second.url).unwrap(), leaver.id);
}
