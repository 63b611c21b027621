//! A cluster of real processes on loopback.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use tokio::runtime::Runtime;
use tropism_client::{
    BuildReport, BuildRequest, Changes, Client, ClusterStatus, Document, Error, ErrorKind, Request, Table,
};

use super::{PREFIXES, proxy};

/// Far longer than anything should take, even beside other tests.
const EVENTUALLY: Duration = Duration::from_secs(45);

pub(crate) struct Nodes {
    pub runtime: Runtime,
    pub network: Arc<Mutex<proxy::NetworkFaults>>,
    members: Mutex<Vec<NodeProcess>>,
    /// For the nodes that start from now on.
    pub settings: Vec<String>,
    turn: AtomicUsize,
    folder: tempfile::TempDir,
}

struct NodeProcess {
    /// The address of its proxy, which stays the same when the process restarts.
    url: String,
    /// Where the proxy finds the process now.
    upstream: Arc<Mutex<String>>,
    process: Option<Child>,
    client: Option<Client>,
}

pub(crate) struct RaftRoles {
    pub leader: usize,
    pub follower: usize,
    pub other_follower: usize,
}

/// Tries until `attempt` succeeds.
pub(crate) fn eventually<T, E: std::fmt::Debug>(mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let started = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) => assert!(started.elapsed() < EVENTUALLY, "{error:?}"),
        }
        std::thread::sleep(Duration::from_millis(30));
    }
}

fn read_line(process: &mut Child) -> String {
    BufReader::new(process.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap()
}

fn csv_rows(csv: Vec<u8>) -> Vec<String> {
    str::from_utf8(&csv).unwrap().lines().skip(1).map(str::to_owned).collect()
}

fn agent() -> ureq::Agent {
    ureq::Agent::config_builder()
        .http_status_as_error(false)
        .proxy(None)
        .timeout_global(Some(EVENTUALLY))
        .build()
        .into()
}

/// An HTTP response. If none came, the status is 0 and the body says why.
#[derive(Debug, PartialEq)]
pub(crate) struct TextReply {
    pub status: u16,
    pub body: String,
}

impl TextReply {
    fn of(response: Result<ureq::http::Response<ureq::Body>, ureq::Error>) -> Self {
        let read = |mut response: ureq::http::Response<ureq::Body>| {
            Ok(Self { status: response.status().as_u16(), body: response.body_mut().with_config().read_to_string()? })
        };
        response.and_then(read).unwrap_or_else(|error| Self { status: 0, body: error.to_string() })
    }

    /// For [`eventually`], which tries again after any other status.
    pub(crate) fn require(self, status: u16) -> Result<(), Self> {
        if self.status == status { Ok(()) } else { Err(self) }
    }
}

impl Nodes {
    /// Each setting is `key=value`.
    pub(crate) fn start(count: usize, settings: &[&str]) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let settings = settings.iter().map(|setting| setting.to_string()).collect();

        let nodes = Self {
            runtime,
            network: Arc::default(),
            members: Mutex::default(),
            settings,
            turn: AtomicUsize::new(0),
            folder: tempfile::tempdir().unwrap(),
        };
        for _ in 0..count {
            nodes.add(0);
        }
        if count > 1 {
            nodes.settle(0, count);
        }
        nodes
    }

    pub(crate) fn len(&self) -> usize {
        self.members.lock().unwrap().len()
    }

    pub(crate) fn url(&self, node: usize) -> String {
        self.members.lock().unwrap()[node].url.clone()
    }

    /// Starts one more node, which joins `seed` unless it is the first.
    pub(crate) fn add(&self, seed: usize) -> usize {
        let node = self.reserve();
        self.spawn(node, (node > 0).then(|| format!("join={}", self.url(seed))));
        eventually(|| self.call(node, async |client| client.cluster().await));
        node
    }

    /// Gives one more node an address, and does not start it.
    pub(crate) fn reserve(&self) -> usize {
        let member = self.listen();
        let mut members = self.members.lock().unwrap();
        members.push(member);
        members.len() - 1
    }

    fn listen(&self) -> NodeProcess {
        let listener = self.runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let upstream = Arc::default();
        // The proxy outlives the process, so the node keeps its address over a restart.
        self.runtime.spawn(proxy::serve(listener, Arc::clone(&upstream), Arc::clone(&self.network)));
        NodeProcess { url, upstream, process: None, client: None }
    }

    /// Gives a stopped node another address.
    pub(crate) fn relocate(&self, node: usize) {
        let member = self.listen();
        self.members.lock().unwrap()[node] = member;
    }

    pub(crate) fn folder(&self, node: usize) -> PathBuf {
        self.folder.path().join(node.to_string())
    }

    /// Kills a node, and loses its disk.
    pub(crate) fn wipe(&self, node: usize) {
        self.kill(node);
        std::fs::remove_dir_all(self.folder(node)).unwrap();
    }

    /// Starts a node that is not running, with `--join`.
    pub(crate) fn rejoin(&self, node: usize, seed: usize) {
        self.spawn(node, Some(format!("join={}", self.url(seed))));
    }

    pub(crate) fn restart(&self, node: usize) {
        self.spawn(node, None);
    }

    fn spawn(&self, node: usize, join: Option<String>) {
        let log = std::fs::File::options().create(true).append(true).open(self.log_path(node));
        let mut command = Command::new(env!("CARGO_BIN_EXE_test-node"));
        command.arg(self.folder(node)).args(&self.settings).args(join).arg(format!("advertise={}", self.url(node)));
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log.unwrap()).spawn().unwrap();
        // The process prints its address once it listens.
        let address = read_line(&mut process);
        let member = &mut self.members.lock().unwrap()[node];
        *member.upstream.lock().unwrap() = address;
        member.process = Some(process);
        member.client = None;
    }

    /// As `kill -9`.
    pub(crate) fn kill(&self, node: usize) {
        let mut process = self.take_process(node);
        process.kill().and_then(|()| process.wait()).unwrap();
    }

    /// Sends SIGTERM, and waits for the node to exit.
    pub(crate) fn stop(&self, node: usize) {
        self.signal(node, Signal::TERM);
        assert!(self.exit_of(node).success());
    }

    /// Waits for a node to exit by itself.
    pub(crate) fn exit_of(&self, node: usize) -> ExitStatus {
        let poll = || self.members.lock().unwrap()[node].process.as_mut().unwrap().try_wait().unwrap();
        eventually(|| poll().ok_or("it is still running"));
        self.take_process(node).wait().unwrap()
    }

    fn take_process(&self, node: usize) -> Child {
        let member = &mut self.members.lock().unwrap()[node];
        // Another process may get its port.
        member.upstream.lock().unwrap().clear();
        member.process.take().unwrap()
    }

    /// Gives a node's disk one of the faults that `test-node` knows.
    pub(crate) fn fault(&self, node: usize, fault: &str) {
        let mut members = self.members.lock().unwrap();
        let process = members[node].process.as_mut().unwrap();
        writeln!(process.stdin.as_mut().unwrap(), "{fault}").unwrap();
        assert_eq!(read_line(process), fault);
    }

    /// Cuts the nodes with these ids off from all others, and reconnects the rest.
    pub(crate) fn isolate(&self, ids: &[u64]) {
        self.network.lock().unwrap().isolated = ids.to_vec();
    }

    pub(crate) fn signal(&self, node: usize, signal: Signal) {
        kill_process(self.pid(node), signal).unwrap();
    }

    fn pid(&self, node: usize) -> Pid {
        Pid::from_child(self.members.lock().unwrap()[node].process.as_ref().unwrap())
    }

    /// Makes each write fail that would take one of the node's files past `bytes`.
    pub(crate) fn limit_files(&self, node: usize, bytes: Option<u64>) {
        prlimit(Some(self.pid(node)), Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
    }

    fn log_path(&self, node: usize) -> PathBuf {
        self.folder.path().join(format!("{node}.log"))
    }

    /// All that a node has logged, in all its runs.
    pub(crate) fn log(&self, node: usize) -> String {
        std::fs::read_to_string(self.log_path(node)).unwrap()
    }

    /// Waits until `node` sees so many members, all up and voting, with the shards balanced.
    pub(crate) fn settle(&self, node: usize, count: usize) -> ClusterStatus {
        eventually(|| {
            let status = self.status(node).map_err(|error| error.to_string())?;
            let is_fit = status.members.iter().all(|member| member.up && !member.leaving && member.role != "learner");
            if is_fit && status.members.len() == count && status.shards_moving == 0 && status.shards_at_risk == 0 {
                Ok(status)
            } else {
                Err(format!("{status:?}"))
            }
        })
    }

    /// It fails for a node that stands alone, whose empty list of members would pass any test of all members.
    pub(crate) fn status(&self, node: usize) -> Result<ClusterStatus, Error> {
        let status = self.call(node, async |client| client.cluster().await)?;
        status.ok_or_else(|| Error::new(ErrorKind::Invalid, "the node is in no cluster"))
    }

    pub(crate) fn id(&self, node: usize) -> u64 {
        eventually(|| self.status(node)).node
    }

    pub(crate) fn call<T>(&self, node: usize, call: impl AsyncFnOnce(Client) -> Result<T, Error>) -> Result<T, Error> {
        let url = self.url(node);
        let known = self.members.lock().unwrap()[node].client.clone();
        let client = match known {
            Some(client) => client,
            // With no patience the client does not try again, so the test sees each failure.
            None => self.runtime.block_on(Client::builder([url]).connections(1).patience(Duration::ZERO).connect())?,
        };
        let outcome = self.runtime.block_on(call(client.clone()));
        // After a failure, the next call connects anew.
        self.members.lock().unwrap()[node].client = outcome.is_ok().then_some(client);
        outcome
    }

    /// Each running node in turn.
    pub(crate) fn any(&self) -> usize {
        let members = self.members.lock().unwrap();
        let mut turns = std::iter::repeat_with(|| self.turn.fetch_add(1, Relaxed) % members.len());
        turns.find(|node| members[*node].process.is_some()).unwrap()
    }

    pub(crate) fn tables(&self, node: usize) -> Vec<Table> {
        self.call(node, async |client| client.tables().await).unwrap()
    }

    pub(crate) fn cluster_tables(&self, node: usize) -> Vec<Table> {
        self.call(node, async |client| client.cluster_tables().await).unwrap()
    }

    /// Asks for the tables of a query that has come so many times.
    pub(crate) fn build(&self, node: usize, text: &str, times: usize, techniques: &str) -> BuildReport {
        let mut request = BuildRequest::default();
        request.queries = vec![format!("{PREFIXES}{text}").into(); times];
        request.techniques = Some(techniques.into());
        self.call(node, async |client| client.build_tables(request).await).unwrap()
    }

    pub(crate) fn bytes(&self, node: usize, request: Request, accept: &str) -> Result<Vec<u8>, Error> {
        self.call(node, async |client| {
            let mut response = client.query(request, accept).await?;
            let mut bytes = Vec::new();
            while let Some(chunk) = response.chunk().await? {
                bytes.extend(chunk);
            }
            Ok(bytes)
        })
    }

    /// As [`Self::bytes`], over HTTP, where a small query takes a path of its own. Every error is of one kind.
    pub(crate) fn bytes_over_http(&self, node: usize, request: Request, accept: &str) -> Result<Vec<u8>, Error> {
        let union = request.union_default_graph.map(|is_on| ("union-default-graph", is_on.to_string()));
        let form = [("query", request.text)].into_iter().chain(union);
        let reply = TextReply::of(agent().post(self.url(node) + "/sparql").header("accept", accept).send_form(form));
        if reply.status == 200 { Ok(reply.body.into()) } else { Err(Error::new(ErrorKind::Server, reply.body)) }
    }

    /// The rows as CSV lines.
    pub(crate) fn rows(&self, node: usize, text: &str) -> Result<Vec<String>, Error> {
        self.bytes(node, format!("{PREFIXES}{text}").into(), "text/csv").map(csv_rows)
    }

    pub(crate) fn rows_over_http(&self, node: usize, text: &str) -> Result<Vec<String>, Error> {
        self.bytes_over_http(node, format!("{PREFIXES}{text}").into(), "text/csv").map(csv_rows)
    }

    pub(crate) fn update(&self, node: usize, text: &str) -> Result<Changes, Error> {
        self.call(node, async |client| client.update(format!("{PREFIXES}{text}")).await)
    }

    pub(crate) fn explain(&self, node: usize, text: &str, analyze: bool) -> String {
        self.call(node, async |client| client.explain(format!("{PREFIXES}{text}"), analyze).await).unwrap()
    }

    pub(crate) fn load(&self, node: usize, document: Document, bytes: &[u8]) -> Result<u64, Error> {
        self.call(node, async |client| {
            let mut load = client.load(false).await?;
            load.document(document).await?;
            load.write(bytes.to_vec()).await?;
            load.commit(drop).await
        })
    }

    pub(crate) fn get(&self, node: usize, path: &str) -> TextReply {
        TextReply::of(agent().get(self.url(node) + path).call())
    }

    /// Sends N-Triples to `/store`, or an update to `/sparql`. An empty `key` is none.
    pub(crate) fn post(&self, node: usize, path: &str, key: &str, body: &str) -> TextReply {
        let media_type = if path == "/sparql" { "application/sparql-update" } else { "application/n-triples" };
        TextReply::of(
            agent().post(self.url(node) + path).content_type(media_type).header("idempotency-key", key).send(body),
        )
    }

    pub(crate) fn await_ready(&self, node: usize) {
        eventually(|| self.get(node, "/ready").require(200));
    }

    /// Waits until what `node` sees of the cluster passes a test.
    pub(crate) fn await_status(&self, node: usize, test: impl Fn(&ClusterStatus) -> bool) -> ClusterStatus {
        eventually(|| match self.status(node) {
            Ok(status) if test(&status) => Ok(status),
            other => Err(other),
        })
    }

    /// The first three nodes, which must be running.
    pub(crate) fn by_role(&self) -> RaftRoles {
        let leads = |node: &usize| self.metric_of(*node, "tropism_cluster_is_leader") == 1;
        let leader = eventually(|| (0..3).find(leads).ok_or("no leader"));
        RaftRoles { leader, follower: (leader + 1) % 3, other_follower: (leader + 2) % 3 }
    }

    /// What `verify` finds wrong, on all nodes.
    pub(crate) fn problems(&self, node: usize) -> Vec<String> {
        let found = self.call(node, async |client| client.verify().await).unwrap();
        assert!(!found.is_empty(), "no node was checked");
        found.into_iter().flat_map(|found| found.problems).collect()
    }

    pub(crate) fn metric_of(&self, node: usize, name: &str) -> u64 {
        let text = self.get(node, "/metrics").body;
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).unwrap()
    }

    /// A metric, summed over the nodes.
    pub(crate) fn metric(&self, name: &str) -> u64 {
        (0..self.len()).map(|node| self.metric_of(node, name)).sum()
    }
}

impl Drop for Nodes {
    fn drop(&mut self) {
        let is_failing = std::thread::panicking();
        let members = std::mem::take(self.members.get_mut().unwrap_or_else(|poisoned| poisoned.into_inner()));
        for (node, member) in members.into_iter().enumerate() {
            // A node that was never started has no log.
            if is_failing && let Ok(log) = std::fs::read_to_string(self.log_path(node)) {
                println!("node {node}:\n{log}");
            }
            if let Some(mut process) = member.process {
                let _ = process.kill().and_then(|()| process.wait());
            }
        }
    }
}
