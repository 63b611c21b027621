//! Orderly stops, and networks that are cut or slow, none of which may cost an election.

use std::time::Duration;

use super::history::ObservedHistory;
use super::*;

#[test]
fn a_rolling_restart_that_waits_only_for_ready_fails_no_request() {
    let nodes = Nodes::start(3, &[]);
    let history = ObservedHistory::record(&nodes, 1, |history| {
        let roles = nodes.by_role();
        for node in [roles.leader, roles.follower, roles.other_follower] {
            // As a load balancer would, the clients leave the node alone until it is ready again.
            *history.avoided.lock().unwrap() = vec![node];
            nodes.stop(node);
            history.advance(2);
            nodes.restart(node);
            nodes.await_ready(node);
        }
    });
    assert_eq!(*history.failures.lock().unwrap(), [""; 0]);
    assert!((0..3).any(|node| nodes.log(node).contains("hands its leadership over")));
    assert_eq!(nodes.metric("tropism_shard_bytes_total"), 0);
}

#[test]
fn a_node_that_is_told_to_stop_turns_unready_while_it_still_serves() {
    let nodes = Nodes::start(2, &[]);
    nodes.await_ready(1);
    nodes.signal(1, rustix::process::Signal::TERM);
    let TextReply { status, body: cause } =
        std::iter::repeat_with(|| nodes.get(1, "/ready")).find(|reply| reply.status != 200).unwrap();
    assert!(status == 503 && cause.contains("stopping"), "{status} {cause}");
    assert!(nodes.exit_of(1).success());
}

#[test]
fn a_follower_that_was_cut_off_does_not_depose_the_leader() {
    let nodes = Nodes::start(3, &[]);
    let RaftRoles { leader, other_follower: follower, .. } = nodes.by_role();
    let term = nodes.status(leader).unwrap().term;
    nodes.isolate(&[nodes.id(follower)]);
    // Long enough for the follower to want several elections.
    std::thread::sleep(Duration::from_secs(4));
    nodes.isolate(&[]);
    insert_each(&nodes, follower, 0..3);
    assert_eq!(nodes.status(follower).unwrap().term, term);
}

#[test]
fn a_large_update_on_a_slow_network_takes_no_node_down() {
    let nodes = Nodes::start(3, &[]);
    let term = nodes.status(0).unwrap().term;
    // Its one term takes three seconds to send, which is longer than a ping may take.
    nodes.network.lock().unwrap().byte_time = Duration::from_micros(1);
    nodes.update(0, &format!("INSERT DATA {{ :long :text '{}' }}", "x".repeat(3_000_000))).unwrap();
    assert_eq!(nodes.status(0).unwrap().term, term);
    assert!((0..3).all(|node| !nodes.log(node).contains("is down")));
}

#[test]
fn a_request_that_outlasts_the_drain_is_told_to_go_elsewhere() {
    let nodes = Nodes::start(1, &["timeout=none"]);
    upload(&nodes, 0, "old", 8000);
    let endless = "INSERT { <urn:a> <urn:b> ?n } WHERE { SELECT (SUM(STRLEN(CONCAT(?x, ?y, ?z))) AS ?n) { ?a ?p ?x . ?b ?q ?y . ?c ?r ?z } }";
    std::thread::scope(|scope| {
        let answer = scope.spawn(|| nodes.post(0, "/sparql", "", endless));
        eventually(|| (nodes.metric_of(0, "tropism_requests_running") > 0).then_some(()).ok_or("it has not begun"));
        nodes.stop(0);
        assert_eq!(answer.join().unwrap(), TextReply { status: 503, body: "the node is stopping\n".into() });
    });
}

#[test]
fn a_write_whose_turn_was_given_and_never_heard_of_does_not_wait_behind_that_turn() {
    let nodes = Nodes::start(3, &["timeout=15s"]);
    let RaftRoles { leader, follower, .. } = nodes.by_role();
    let id = nodes.id(follower);
    // The leader hears the follower ask for its turn to write, but the follower never hears that it got it.
    nodes.network.lock().unwrap().replies_held_for = Some(id);
    std::thread::scope(|scope| {
        let write = scope.spawn(|| nodes.update(follower, "INSERT DATA { :a :b :c }"));
        let complaint = format!("at {} is down", nodes.url(leader));
        eventually(|| nodes.log(follower).contains(&complaint).then_some(()).ok_or("it still waits"));
        nodes.network.lock().unwrap().replies_held_for = None;
        assert_eq!(write.join().unwrap().unwrap().added, 1);
    });
}
