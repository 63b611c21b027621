//! Kills, pauses and partitions.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;
use tropism_client::Request;

use super::*;

const WRITERS: usize = 3;

/// Each writer counts in two places and leaves a mark per step, on different shards. Applied twice, it would show.
fn increment(writer: usize, step: u64) -> Request {
    let (pair, next) =
        (format!(":a{writer} :at ?n . :b{writer} :at ?n"), format!(":a{writer} :at ?m . :b{writer} :at ?m"));
    let mut request = Request::from(format!(
        "{PREFIXES}DELETE {{ {pair} }} INSERT {{ {next} . [] :by :a{writer} }} WHERE {{ {pair} BIND(?n + 1 AS ?m) }}"
    ));
    request.idempotency_key = Some(format!("{writer} {step}"));
    request
}

fn look(nodes: &Nodes, node: usize, writer: usize) -> Result<Vec<String>, tropism_client::Error> {
    nodes.rows(node, &format!("SELECT ?a ?b (COUNT(?mark) AS ?n) {{ :a{writer} :at ?a . :b{writer} :at ?b OPTIONAL {{ ?mark :by :a{writer} }} }} GROUP BY ?a ?b"))
}

/// One read, with the steps that had been acknowledged or read before it began, and acknowledged when it had ended.
#[derive(Debug)]
struct Observation {
    least: u64,
    rows: Vec<String>,
    acknowledged: u64,
}

/// Runs `faults` under writers and readers, and checks the history. It is given a way to wait for their progress.
fn check_under(nodes: &Nodes, seed: u64, faults: impl FnOnce(&dyn Fn(u64)) + Send) {
    (0..WRITERS).for_each(|writer| {
        _ = nodes.update(0, &format!("INSERT DATA {{ :a{writer} :at 0 . :b{writer} :at 0 }}")).unwrap()
    });
    let ([acknowledged, seen], is_done, history): ([[AtomicU64; WRITERS]; 2], _, _) =
        (Default::default(), AtomicBool::new(false), Mutex::new(Vec::new()));
    let total = || acknowledged.iter().map(|steps| steps.load(SeqCst)).sum::<u64>();
    std::thread::scope(|scope| {
        for (writer, (steps, seen)) in acknowledged.iter().zip(&seen).enumerate() {
            let (mut random, is_done, history) = (fastrand::Rng::with_seed(seed + writer as u64), &is_done, &history);
            let mut other = random.fork();
            scope.spawn(move || {
                for step in (1..20_000).take_while(|_| !is_done.load(SeqCst)) {
                    eventually(|| {
                        nodes.call(random.usize(..3), async |client| client.update(increment(writer, step)).await)
                    });
                    steps.store(step, SeqCst);
                }
            });
            scope.spawn(move || {
                for _ in (0..50_000).take_while(|_| !is_done.load(SeqCst)) {
                    let least = steps.load(SeqCst).max(seen.load(SeqCst));
                    if let Ok(rows) = look(nodes, other.usize(..3), writer) {
                        seen.fetch_max(rows.concat().split(',').next().unwrap().parse().unwrap_or(0), SeqCst);
                        history.lock().unwrap().push(Observation { least, rows, acknowledged: steps.load(SeqCst) });
                    }
                    std::thread::sleep(Duration::from_millis(10));
                }
            });
        }
        let progress = |steps| {
            let goal = total() + steps;
            eventually(|| (total() >= goal).then_some(()).ok_or("the writers are stuck"));
        };
        let outcome = scope.spawn(move || faults(&progress)).join();
        is_done.store(true, SeqCst);
        outcome.unwrap();
    });
    let history = history.into_inner().unwrap();
    assert!(history.len() > 20);
    for read in history {
        assert!(
            (read.least..=read.acknowledged + 1).any(|n| read.rows == [format!("{n},{n},{n}")]),
            "torn, stale or twice applied: {read:?}"
        );
    }
    nodes.settle(0, 3);
    for (node, writer) in (0..3).flat_map(|node| (0..WRITERS).map(move |writer| (node, writer))) {
        let steps = acknowledged[writer].load(SeqCst);
        assert_eq!(eventually(|| look(nodes, node, writer)), [format!("{steps},{steps},{steps}")], "lost");
    }
}

#[test]
fn any_node_can_be_killed_and_catches_up_even_after_the_log_was_compacted() {
    let nodes = Nodes::start(3, &["log-entries=40"]);
    load_people(&nodes, 0, 0..500);
    check_under(&nodes, 1, |progress| {
        for node in 0..3 {
            nodes.kill(node);
            progress(if node == 1 { 5 } else { 60 });
            if node == 0 {
                eventually(|| {
                    nodes
                        .status(1)
                        .unwrap()
                        .members
                        .iter()
                        .any(|member| member.shards.is_empty())
                        .then_some(())
                        .ok_or("not compacted")
                });
            }
            nodes.restart(node);
            eventually(|| {
                nodes
                    .status(node)
                    .ok()
                    .filter(|status| status.shards_moving == 0 && nodes.get(node, "/ready").0 == 200)
                    .ok_or("not back")
            });
            eventually(|| (nodes.status(node).unwrap().shards_moving == 0).then_some(()).ok_or("not balanced"));
        }
    });
    assert_eq!(nodes.rows(0, "SELECT (COUNT(*) AS ?n) { ?a :knows/:name ?name }").unwrap(), ["1500"]);
}

#[test]
fn no_result_is_lost_torn_or_stale_under_kills_pauses_and_partitions() {
    let seed = std::env::var("TROPISM_SEEDS").map_or(1, |seed| seed.parse().unwrap());
    let (nodes, mut random) = (Nodes::start(3, &[]), fastrand::Rng::with_seed(seed));
    let ids = [0, 1, 2].map(|node| nodes.id(node));
    check_under(&nodes, seed, |progress| {
        for round in 0..6 * seed {
            let leader = || {
                nodes
                    .status(0)
                    .ok()?
                    .members
                    .iter()
                    .find(|member| member.role == "leader")
                    .and_then(|leader| ids.iter().position(|id| *id == leader.id))
            };
            let victim = if round % 2 == 0 { eventually(|| leader().ok_or("no leader")) } else { random.usize(..3) };
            let pause = || std::thread::sleep(Duration::from_millis(if round % 2 == 0 { 3000 } else { 700 }));
            match round % 3 {
                0 => (nodes.kill(victim), pause(), nodes.restart(victim)),
                1 => (nodes.signal(victim, Signal::STOP), pause(), nodes.signal(victim, Signal::CONT)),
                _ => (nodes.isolate(&[ids[victim]]), pause(), nodes.isolate(&[])),
            };
            progress(random.u64(3..20));
        }
    });
}

#[test]
fn a_node_without_a_majority_refuses_and_a_shard_without_a_copy_is_named() {
    let nodes = Nodes::start(3, &["replicas=1"]);
    load_people(&nodes, 0, 0..100);
    let ids = [0, 2].map(|node| nodes.id(node));
    nodes.isolate(&ids[..1]);
    std::thread::scope(|scope| {
        let attempts =
            [scope.spawn(|| nodes.rows(0, "ASK {}").map(drop)), scope.spawn(|| nodes.update(0, "CLEAR ALL").map(drop))];
        for refusal in attempts.map(|attempt| attempt.join().unwrap().unwrap_err()) {
            assert!(refusal.kind() == ErrorKind::Unavailable && refusal.to_string().contains("majority"), "{refusal}");
        }
    });
    assert_eq!((nodes.get(0, "/ready").0, nodes.get(0, "/health").0), (503, 200));
    nodes.isolate(&[]);
    nodes.settle(1, 3);
    nodes.kill(2);
    let cause = format!("have no live copy: node {} at {} is down", ids[1], nodes.url(2));
    for attempt in
        [&|| nodes.rows(1, COUNT).map(drop), &|| nodes.update(1, "CLEAR ALL").map(drop)] as [&dyn Fn() -> _; 2]
    {
        eventually(|| {
            Some(attempt().unwrap_err()).filter(|refusal| refusal.to_string().contains(&cause)).ok_or("another cause")
        });
    }
    let removal = nodes.call(1, async |client| client.remove_node(&ids[1].to_string()).await);
    assert!(removal.unwrap_err().to_string().contains("has the only copy"));
    nodes.restart(2);
    assert_eq!(eventually(|| nodes.rows(0, COUNT)), ["700"]);
}

#[test]
fn a_holder_that_misses_a_bulk_load_gets_its_shards_again_and_all_nodes_can_restart_at_once() {
    let nodes = Nodes::start(3, &[]);
    nodes.kill(2);
    eventually(|| nodes.load(1, Document::named("people.trig"), people(0..8000).as_bytes()));
    assert!(nodes.status(1).unwrap().shards_moving > 0);
    nodes.restart(2);
    nodes.settle(1, 3);
    nodes.update(2, "DELETE WHERE { ?s :job ?o }").unwrap();
    (0..3).for_each(|node| nodes.kill(node));
    (1..3).for_each(|node| nodes.restart(node));
    assert_eq!(eventually(|| nodes.rows(2, COUNT)), ["55200"]);
}
