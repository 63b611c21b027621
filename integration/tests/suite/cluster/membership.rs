//! Nodes that come and go.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tropism_client::rpc::{Applicant, Dialer};

use super::*;

const JOBS: &str = "SELECT ?name { :p7 :knows ?b . ?b :job 3 ; :name ?name }";

#[test]
fn a_store_grows_into_a_cluster_and_shrinks_again_while_it_is_read_and_written() {
    let nodes = Nodes::start(1, &[]);
    let is_done = AtomicBool::new(false);
    load_people(&nodes, 0, 0..3000);
    let written = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let step = |n: &u64| {
                let update = format!(
                    "INSERT DATA {{ GRAPH :new{n} {{ :x{n} :note 'note {n}' }} }} ; DROP SILENT GRAPH :new{}",
                    n.wrapping_sub(9)
                );
                eventually(|| nodes.update(0, &update));
                assert_eq!(eventually(|| nodes.rows(0, JOBS)), ["Person 10"]);
                // It goes on until nine graphs exist at once, which the counts below rely on.
                !is_done.load(SeqCst) || *n < 9
            };
            (0..5000).take_while(step).count()
        });
        let grow = scope.spawn(|| {
            for seed in 0..3 {
                nodes.settle(nodes.add(seed), seed + 2);
            }
            assert!(nodes.status(3).unwrap().members.iter().all(|member| member.shards.len() == 32));
            nodes.call(2, async |client| client.remove_node(&nodes.url(1)).await).unwrap();
            nodes.settle(0, 3);
        });
        let grown = grow.join();
        is_done.store(true, SeqCst);
        grown.and(writer.join()).unwrap()
    });
    assert!(
        eventually(|| nodes.rows(1, JOBS).err().ok_or("it still answers")).to_string().contains("has been removed")
    );
    let dead = nodes.id(0).to_string();
    nodes.kill(0);
    nodes.call(2, async |client| client.remove_node(&dead).await).unwrap();
    assert!(nodes.settle(2, 2).members.iter().all(|member| member.shards.len() == 64));
    for node in [2, 3] {
        assert_eq!(nodes.rows(node, COUNT).unwrap(), ["21009"]);
        assert_eq!(nodes.rows(node, "SELECT (COUNT(*) AS ?n) { GRAPH ?g {} }").unwrap(), ["12"]);
        assert_eq!(
            nodes.rows(node, &format!("SELECT ?o {{ GRAPH ?g {{ :x{written} ?p ?o }} }}")).unwrap(),
            [format!("note {written}")]
        );
    }
}

#[test]
fn a_stranger_is_refused_and_told_why() {
    let nodes = Nodes::start(2, &["replicas=1"]);
    let connect = |protocol, cluster: &str| {
        let headers = [("tropism-cluster", cluster.to_owned()), ("tropism-node", "1".to_owned())];
        nodes.runtime.block_on(Dialer::default().upgraded(&nodes.url(0), protocol, &headers)).unwrap_err().to_string()
    };
    assert!(connect("tropism-peer/2", "other").contains("a member of another cluster"));
    assert!(connect("tropism-peer/9", "other").contains("tropism-peer/2 with other nodes"));
    let applicant =
        Applicant { protocol: "tropism-peer/9".into(), node: 1, url: nodes.url(1), shards: 64, member_of: None };
    assert!(
        nodes
            .call(0, async |client| client.join(applicant).await)
            .unwrap_err()
            .to_string()
            .contains("upgrade the cluster first")
    );

    let data = tempfile::tempdir().unwrap();
    let mut config = tropism_daemon::Config::default();
    config.set("join", &nodes.url(0)).unwrap();
    let refusal = nodes.runtime.block_on(async {
        let node = tropism_daemon::Node::create_or_open(data.path(), config).unwrap();
        node.client().update("INSERT DATA { <urn:a> <urn:b> <urn:c> }").await.unwrap();
        node.serve(tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), async {}).await.unwrap_err()
    });
    assert!(refusal.to_string().contains("must have a new store"));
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
    assert_eq!((nodes.get(0, "/ready").status, nodes.get(0, "/health").status), (503, 200));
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
fn a_removal_that_would_leave_no_live_majority_is_refused() {
    let nodes = Nodes::start(3, &["replicas=3"]);
    let RaftRoles { leader, follower: live, other_follower: dead } = nodes.by_role();
    let dead_id = nodes.id(dead);
    let remove = |node| nodes.call(leader, async |client| client.remove_node(&nodes.url(node)).await);
    nodes.kill(dead);
    nodes.await_status(leader, |status| status.members.iter().any(|member| !member.up));
    let refusal = remove(live).unwrap_err().to_string();
    assert!(refusal.contains("no live majority") && refusal.contains(&format!("node {dead_id}")), "{refusal}");
    remove(dead).unwrap();
    nodes.settle(leader, 2);
    // The leader can be removed too.
    remove(leader).unwrap();
    nodes.settle(live, 1);
    assert_eq!(nodes.update(live, "INSERT DATA { :a :b :c }").unwrap().added, 1);
}
