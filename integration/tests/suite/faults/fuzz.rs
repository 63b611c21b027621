//! Seeded mutations of what clients and other nodes send. None may cause a panic.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tropism_client::rpc::{Dialer, Export, LoadInput, LoadKind, PROTOCOL, ServiceClient, transport};
use tropism_query::{Cancellation, Format, Options, Packets, Peers, PlanCache, Query, Task};
use tropism_storage::{
    IdSet, Operation, RemoteTerms, Result, RowChange, Shards, Snapshot, TermId, Version, WireFormat, WriteTarget,
};

use crate::support::{Fixture, Nodes, PREFIXES, seeds};

fn mutated(bytes: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..bytes.len());
        let other = bytes[random.usize(..bytes.len())];
        bytes[at] = [bytes[at] ^ 1 << random.u8(..8), bytes[at].wrapping_add(1), other, 0, 255][random.usize(..5)];
    }
    bytes
}

/// A fuzzer proves little unless some of its inputs get through, and some are refused.
#[derive(Debug, Default)]
struct FuzzTally {
    accepted: usize,
    refused: usize,
}

impl FuzzTally {
    fn count(&mut self, is_accepted: bool) {
        if is_accepted {
            self.accepted += 1;
        } else {
            self.refused += 1;
        }
    }
}

fn data() -> Fixture {
    Fixture::of(&String::from_iter(
        (0..60).map(|n| format!(":s{n} :p :s{} ; :q 'v{}', {n} . :g {{ :s{n} :p [] }} ", n * 7 % 60, n % 9)),
    ))
}

/// A node with every shard, which garbles what it hears or what it says.
struct Garbler {
    snapshot: Arc<Snapshot>,
    random: Mutex<fastrand::Rng>,
}

impl Garbler {
    fn garble(&self, bytes: Vec<u8>) -> Vec<u8> {
        let random = &mut *self.random.lock().unwrap();
        if random.u8(..3) == 0 { mutated(&bytes, random) } else { bytes }
    }
}

struct GarbledPackets {
    packets: std::vec::IntoIter<tropism_query::Result<Vec<u8>>>,
}

impl Packets for GarbledPackets {
    fn next(&mut self) -> tropism_query::Result<Option<Vec<u8>>> {
        self.packets.next().transpose()
    }
}

impl Peers for Garbler {
    fn cover(&self, shards: Shards) -> Result<Vec<(u64, Shards)>> {
        Ok(vec![(1, shards)])
    }

    fn start(&self, _: u64, task: Vec<u8>, cancellation: &Cancellation) -> Box<dyn Packets> {
        let options = Options { cancellation: cancellation.clone(), ..Options::default() };
        let mut packets = Vec::new();
        let outcome = Task::from_wire(&self.garble(task)).and_then(|task| {
            task.serve(&self.snapshot, &options, &PlanCache::new(Default::default()), &mut |packet| {
                packets.push(Ok(self.garble(packet)));
                Ok(())
            })
        });
        packets.extend(outcome.err().map(Err));
        Box::new(GarbledPackets { packets: packets.into_iter() })
    }

    fn changes_since(&self, _: Version, _: TermId) -> Option<Vec<RowChange>> {
        None
    }
}

impl RemoteTerms for Garbler {
    fn find(&self, terms: &[(usize, &str)]) -> Result<Vec<TermId>> {
        terms.iter().map(|(_, term)| Ok(self.snapshot.id_of(term)?.unwrap_or_default())).collect()
    }

    fn pages(&self, ids: &[TermId]) -> Result<Vec<Vec<u8>>> {
        ids.iter()
            .map(|id| {
                self.snapshot.term_page(*id).map(|page| if id.bits() % 4 == 0 { self.garble(page) } else { page })
            })
            .collect()
    }

    fn version(&self) -> Option<Version> {
        None
    }

    fn era(&self) -> u64 {
        0
    }

    fn used(&self, _: Shards) -> Result<Vec<IdSet>> {
        Ok(vec![self.snapshot.own_used_terms()?])
    }
}

#[test]
fn garbled_tasks_rows_and_terms_between_nodes_cause_no_panic() {
    let full = data();
    let empty = Fixture::new();
    // This store holds no shard, so every row and term of a query must come from the garbler.
    empty.store.commit_nothing_held(Version(1)).unwrap();
    let queries = [
        "SELECT * { ?a :p ?b . ?b :q ?c FILTER(?c != 3) } ORDER BY ?c LIMIT 9",
        "SELECT ?c (AVG(?d) AS ?n) (CONCAT(MIN(?c), '!') AS ?m) { ?a :q ?c, ?d } GROUP BY ?c",
        "SELECT * { VALUES ?a { :s1 :s2 } ?a :p+ ?b OPTIONAL { ?c :p ?b ; ?p 7 } }",
    ];
    let queries = queries.map(|query| Query::parse(&format!("{PREFIXES}{query}"), None).unwrap());
    let mut outcomes = FuzzTally::default();
    for seed in seeds(1500) {
        let other =
            Arc::new(Garbler { snapshot: full.store.snapshot(), random: Mutex::new(fastrand::Rng::with_seed(seed)) });
        let snapshot = Snapshot::clone(&empty.store.snapshot()).with_remote_terms(other.clone());
        let options = Options {
            peers: Some(other),
            cancellation: Cancellation::after(Duration::from_millis(100)),
            ..Options::default()
        };
        outcomes.count(queries[seed as usize % 3].run(&snapshot, &options, Format::Json, &mut std::io::sink()).is_ok());
    }
    assert!(outcomes.accepted > 50 && outcomes.refused > 50, "{outcomes:?}");
}

#[test]
fn garbled_steps_of_a_write_cause_no_panic() {
    let full = data();
    let empty = Fixture::new();
    let mut packets = Vec::new();
    let mut keep = |operation: Operation| operation.to_wire().map(|packet| packets.push(packet));
    full.store.snapshot().copy_out(Shards::ALL, &mut keep).unwrap();
    full.store.snapshot().catch_up(&empty.store.snapshot(), Shards::ALL, &mut keep).unwrap();
    keep(Operation::Sweep(full.store.snapshot().used_terms().unwrap().to_bytes())).unwrap();
    let mut outcomes = FuzzTally::default();
    for seed in seeds(2000) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut draft = if random.bool() { &full } else { &empty }.store.begin().unwrap();
        let packet = mutated(&packets[random.usize(..packets.len())], &mut random);
        let outcome = Operation::from_wire(&packet).and_then(|step| draft.draft.apply(step));
        outcomes.count(outcome.and_then(|()| draft.draft.apply(Operation::BulkEnd)).is_ok());
    }
    assert!(outcomes.accepted > 50 && outcomes.refused > 50, "{outcomes:?}");
}

/// The frames that a client sends for some calls.
async fn frames() -> Vec<Vec<u8>> {
    let (near, mut far) = tokio::io::duplex(1 << 16);
    let client = ServiceClient::new(Default::default(), transport(near)).spawn();
    let context = tarpc::context::current();
    let request = || {
        tropism_client::Request::from("SELECT * { ?s ?p $o }")
            .bind("o", oxrdf::Literal::from(1))
            .within(Duration::from_secs(1))
    };
    let calls = async {
        tokio::join!(
            client.query(context, 0, request(), "text/csv".into()),
            client.update(context, "INSERT DATA { <urn:a> <urn:b> 1 }".into()),
            client.explain(context, request(), true),
            client.begin_load(context, 0, LoadKind::Lenient),
            client.continue_load(context, 0, Some(LoadInput::Data("<urn:a> <urn:b> 2 .".into()))),
            client.export(context, 0, Export::Group(1)),
            client.next_page(context, 0),
        )
    };
    let read = async {
        let mut frames = Vec::new();
        while frames.len() < 7 {
            let mut frame = vec![0; far.read_u32().await.unwrap() as usize];
            far.read_exact(&mut frame).await.unwrap();
            frames.push(frame);
        }
        drop(far);
        frames
    };
    // The calls end, unanswered, when `read` hangs up.
    let (_, frames) = tokio::join!(calls, read);
    frames
}

#[test]
fn garbled_calls_cause_no_panic() {
    let nodes = Nodes::start(1, &[]);
    let frames = nodes.runtime.block_on(frames());
    let url = nodes.url(0);
    let mut answered = 0;
    for seed in seeds(700) {
        let frame = mutated(&frames[seed as usize % frames.len()], &mut fastrand::Rng::with_seed(seed));
        answered += nodes.runtime.block_on(async {
            let mut stream = Dialer::default().upgraded(&url, PROTOCOL, &[]).await.unwrap();
            stream.write_all(&[&(frame.len() as u32).to_be_bytes(), &frame[..]].concat()).await.unwrap();
            usize::from(matches!(tokio::time::timeout(Duration::from_millis(200), stream.read_u32()).await, Ok(Ok(_))))
        });
    }
    assert!(answered > 20 && !nodes.log(0).contains("panicked"), "{answered}");
    assert_eq!(nodes.update(0, "INSERT DATA { :still :there 1 }").unwrap().added, 1);
}
