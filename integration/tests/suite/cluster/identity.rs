//! A node whose folder is gone, old, copied or at another address.

use tropism_client::Client;

use super::*;
use crate::faults::DiskImage;

fn connect(nodes: &Nodes, urls: Vec<String>) -> Result<Client, tropism_client::Error> {
    nodes.runtime.block_on(Client::builder(urls).connect())
}

#[test]
fn the_first_node_with_its_disk_lost_serves_nothing_and_clients_pass_it_over() {
    let nodes = Nodes::start(3, &[]);
    load_people(&nodes, 0, 0..100);
    nodes.wipe(0);
    nodes.restart(0);
    eventually(|| nodes.get(0, "/ready").require(503));
    for refusal in [nodes.rows(0, COUNT).map(drop), nodes.update(0, "INSERT DATA { :a :b :c }").map(drop)] {
        assert!(refusal.unwrap_err().to_string().contains("--join"));
    }
    let client = connect(&nodes, (0..3).map(|node| nodes.url(node)).collect()).unwrap();
    for n in 0..9 {
        nodes.runtime.block_on(client.update(format!("INSERT DATA {{ <urn:w{n}> <urn:w> 1 }}"))).unwrap();
    }
    assert_eq!(nodes.rows(1, COUNT).unwrap(), ["709"]);
    nodes.kill(0);
    nodes.rejoin(0, 1);
    assert_eq!(eventually(|| nodes.rows(0, COUNT)), ["709"]);
}

#[test]
fn a_client_refuses_servers_that_are_not_one_cluster() {
    let cluster = Nodes::start(2, &[]);
    let lone = [Nodes::start(1, &[]), Nodes::start(1, &[])];
    for urls in [[cluster.url(0), lone[0].url(0)], [lone[0].url(0), lone[1].url(0)]] {
        let refusal = connect(&cluster, urls.into()).map(drop).unwrap_err();
        assert!(refusal.kind() == ErrorKind::Invalid && refusal.to_string().contains("not one cluster"), "{refusal}");
    }
}

/// Returns a copy of a node's folder, which it takes while that node is stopped.
fn copy_folder(nodes: &Nodes, node: usize) -> DiskImage {
    nodes.stop(node);
    let image = DiskImage::of(&nodes.folder(node));
    nodes.restart(node);
    nodes.await_ready(node);
    image
}

fn put_folder(nodes: &Nodes, node: usize, image: &DiskImage) {
    std::fs::create_dir(nodes.folder(node)).unwrap();
    image.write(&nodes.folder(node));
}

#[test]
fn a_node_that_is_started_from_an_older_folder_catches_up_whether_or_not_the_log_was_cut() {
    let nodes = Nodes::start(3, &["log-entries=40"]);
    let mut quads = 0;
    // The log still has the five writes, and has been cut before the end of the hundred.
    for writes in [5, 100] {
        let image = copy_folder(&nodes, 2);
        quads += insert_each(&nodes, 2, quads..quads + writes);
        nodes.wipe(2);
        put_folder(&nodes, 2, &image);
        nodes.restart(2);
        assert_eq!(eventually(|| nodes.rows(2, COUNT)), [quads.to_string()]);
        nodes.await_ready(2);
        nodes.settle(0, 3);
        assert_eq!(nodes.problems(0), [""; 0]);
    }
}

#[test]
fn a_rolled_back_node_makes_no_majority_with_one_that_lacks_the_writes_that_it_forgot() {
    let nodes = Nodes::start(3, &[]);
    let RaftRoles { leader, follower: behind, other_follower: rolled_back } = nodes.by_role();
    let image = copy_folder(&nodes, rolled_back);
    nodes.fault(behind, "fail cluster/log");
    insert_each(&nodes, rolled_back, 0..5);
    // The node that is behind hears how far the other has got.
    nodes.await_status(behind, |status| {
        status.members.iter().filter(|member| member.lag == 0).count() == 2
            && status.members.iter().any(|member| member.lag >= 5)
    });
    nodes.kill(leader);
    nodes.wipe(rolled_back);
    put_folder(&nodes, rolled_back, &image);
    nodes.fault(behind, "sound");
    nodes.restart(rolled_back);
    for node in [rolled_back, behind] {
        assert_eq!(nodes.rows(node, COUNT).unwrap_err().kind(), ErrorKind::Unavailable);
    }
    nodes.restart(leader);
    assert_eq!(eventually(|| nodes.rows(rolled_back, COUNT)), ["5"]);
}

#[test]
fn a_node_comes_back_at_another_address_but_a_copy_of_a_running_one_does_not() {
    let nodes = Nodes::start(3, &[]);
    load_people(&nodes, 0, 0..100);
    nodes.kill(2);
    let image = DiskImage::of(&nodes.folder(2));
    nodes.relocate(2);
    nodes.restart(2);
    nodes.await_ready(2);
    let is_listed =
        |status: &ClusterStatus| status.members.iter().any(|member| member.url == nodes.url(2) && member.up);
    for node in 0..3 {
        nodes.await_status(node, is_listed);
    }

    // The copy has the id of node 2, which is running.
    let twin = nodes.reserve();
    put_folder(&nodes, twin, &image);
    nodes.restart(twin);
    nodes.await_status(twin, |status| {
        status.members.iter().filter(|member| member.cause.contains("already")).count() == 2
    });
    assert_eq!(nodes.get(twin, "/ready").status, 503);
    nodes.kill(0);
    assert_eq!(eventually(|| nodes.rows(1, COUNT)), ["700"]);
}

#[test]
fn a_rollback_is_noticed_even_if_all_nodes_were_stopped() {
    let nodes = Nodes::start(3, &[]);
    let image = copy_folder(&nodes, 2);
    insert_each(&nodes, 2, 0..5);
    nodes.stop(1);
    insert_each(&nodes, 2, 5..10);
    nodes.kill(0);
    nodes.wipe(2);
    put_folder(&nodes, 2, &image);
    (1..3).for_each(|node| nodes.restart(node));
    assert_eq!(nodes.rows(1, COUNT).unwrap_err().kind(), ErrorKind::Unavailable);
    nodes.restart(0);
    assert_eq!(eventually(|| nodes.rows(2, COUNT)), ["10"]);
}

#[test]
fn a_node_with_a_commit_that_an_unnoticed_rollback_lost_keeps_it_and_refuses_to_go_on() {
    let nodes = Nodes::start(3, &[]);
    nodes.stop(1);
    // Node 1 cannot know of anything that this copy lacks.
    let image = copy_folder(&nodes, 2);
    insert_each(&nodes, 0, 0..1);
    nodes.stop(0);
    nodes.wipe(2);
    put_folder(&nodes, 2, &image);
    (1..3).for_each(|node| nodes.restart(node));
    // A later term than any that node 0 has seen, so that its log loses.
    for n in 1..4 {
        insert_each(&nodes, 1, n..n + 1);
        let leader = 1 + nodes.metric_of(2, "tropism_cluster_is_leader") as usize;
        nodes.stop(leader);
        nodes.restart(leader);
    }
    insert_each(&nodes, 1, 4..5);
    nodes.restart(0);
    assert!(!nodes.exit_of(0).success());
    assert!(nodes.log(0).contains("the cluster has lost its commits"));
}

#[test]
fn a_wiped_node_that_joins_again_is_ready_only_once_the_next_may_be_stopped() {
    let nodes = Nodes::start(3, &["rebuild-after=never"]);
    load_people(&nodes, 0, 0..100);
    nodes.wipe(2);
    nodes.rejoin(2, 0);
    nodes.await_ready(2);
    nodes.kill(1);
    assert_eq!(eventually(|| nodes.rows(2, COUNT)), ["700"]);
    insert_each(&nodes, 2, 0..1);
}
