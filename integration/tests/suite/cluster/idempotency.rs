//! Writes that are sent again with their idempotency keys, to one node and to a cluster.

use super::*;

fn applies_each_write_once(nodes: &Nodes) {
    let blank = "INSERT DATA { [] <urn:mark> 1 }";
    let nothing = "DELETE WHERE { <urn:later> ?p ?o }";
    let large = triples("new", 8000) + "_:mark <urn:mark> \"2\" .";
    let send_all = || {
        for (path, key, body) in [("/sparql", "a", blank), ("/sparql", "b", nothing), ("/store?default", "c", &large)] {
            eventually(|| nodes.post(nodes.any(), path, key, body).require(204));
        }
    };
    send_all();
    // The delete found nothing the first time. If it ran again, it would find this.
    nodes.update(0, "INSERT DATA { <urn:later> :is 1 }").unwrap();
    send_all();
    for (path, key, body) in [
        ("/sparql", "a", nothing),
        ("/store?default", "a", &large),
        ("/store?default", "c", ""),
        ("/store?graph=urn:g", "c", &large),
    ] {
        let TextReply { status, body: message } = nodes.post(nodes.any(), path, key, body);
        assert!(status == 400 && message.contains("a different request"), "{status} {message}");
    }
    // The earlier keys are now in a checkpoint, and this one is in the log.
    let send_last = || assert_eq!(nodes.post(nodes.any(), "/sparql", "d", blank).status, 204);
    send_last();
    (0..nodes.len()).for_each(|node| nodes.kill(node));
    (0..nodes.len()).for_each(|node| nodes.restart(node));
    (0..nodes.len()).for_each(|node| nodes.await_ready(node));
    send_all();
    send_last();
    assert_eq!(nodes.rows(0, COUNT).unwrap(), ["8004"]);
}

#[test]
fn a_lone_node_applies_a_keyed_write_once_and_refuses_another_under_its_key() {
    applies_each_write_once(&Nodes::start(1, &["memory=32MiB"]));
}

#[test]
fn a_cluster_applies_a_keyed_write_once_and_refuses_another_under_its_key() {
    applies_each_write_once(&Nodes::start(3, &[]));
}

#[test]
fn a_key_outlives_the_founding_of_a_cluster() {
    let nodes = Nodes::start(1, &[]);
    let send = |node| assert_eq!(nodes.post(node, "/sparql", "a", "INSERT DATA { [] <urn:mark> 1 }").status, 204);
    send(0);
    nodes.settle(nodes.add(0), 2);
    send(1);
    assert_eq!(nodes.rows(1, COUNT).unwrap(), ["1"]);
}
