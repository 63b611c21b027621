//! One client of several nodes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;
use tropism_client::{Client, Request};

use super::*;

/// Applied twice, it would leave two marks.
const MARK: &str = "INSERT DATA { [] <urn:is> <urn:mark> }";
const MARKS: &str = "SELECT (COUNT(*) AS ?n) { ?mark <urn:is> <urn:mark> }";

#[test]
fn no_call_fails_and_no_write_applies_twice_while_each_node_dies_or_hangs() {
    let nodes = Nodes::start(3, &[]);
    let client = Client::builder((0..3).map(|node| nodes.url(node)))
        .patience(Duration::from_secs(40))
        .connect_blocking()
        .unwrap();
    let written = AtomicU64::new(0);
    let is_done = AtomicBool::new(false);
    let marks = || {
        let count = client.select(MARKS).unwrap().next().unwrap().unwrap();
        if let oxrdf::Term::Literal(count) = &count["n"] { count.value().parse::<u64>().unwrap() } else { panic!() }
    };
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for _ in (0..5_000).take_while(|_| !is_done.load(SeqCst)) {
                    assert_eq!(client.update(MARK).unwrap().added, 1);
                    // A read after a write sees at least the marks that were acknowledged until then.
                    assert!(written.fetch_add(1, SeqCst) < marks());
                }
            });
        }
        let progress = || {
            let goal = written.load(SeqCst) + 20;
            eventually(|| (written.load(SeqCst) >= goal).then_some(()).ok_or("the writers are stuck"));
        };
        for node in 0..3 {
            progress();
            nodes.kill(node);
            progress();
            nodes.restart(node);
            nodes.settle(node, 3);
        }
        // A paused node keeps its connections open, so only its silence gives it away.
        nodes.signal(0, Signal::STOP);
        progress();
        nodes.signal(0, Signal::CONT);
        progress();
        is_done.store(true, SeqCst);
    });
    assert_eq!(marks(), written.load(SeqCst));
}

#[test]
fn a_lone_node_that_falls_silent_leaves_a_write_in_doubt_and_is_not_sent_it_again() {
    let nodes = Nodes::start(1, &[]);
    let client = Client::builder([nodes.url(0)]).connections(1).connect_blocking().unwrap();
    nodes.signal(0, Signal::STOP);
    let soon = Duration::from_millis(100);
    assert_eq!(client.ask(Request::from("ASK {}").within(soon)).unwrap_err().kind(), ErrorKind::Timeout);
    assert_eq!(client.update(MARK).unwrap_err().kind(), ErrorKind::InDoubt);
    nodes.kill(0);
    nodes.restart(0);
    assert!(!client.ask("ASK { ?s ?p ?o }").unwrap());
}
