//! An acknowledged write outlives the loss of any one disk, and lost copies are made again.

use super::*;

const KEPT: &str = "tropism_handoff_kept_bytes";

/// Runs `write` while one node is down. Then another loses its disk, and the first comes back.
fn outlives_a_disk(settings: &[&str], write: impl Fn(&Nodes) -> u64) {
    for lost in [0, 1] {
        let nodes = Nodes::start(3, settings);
        load_people(&nodes, 0, 0..300);
        let id = nodes.id(lost).to_string();
        let survivor = 1 - lost;
        nodes.kill(2);
        let quads = (2100 + write(&nodes)).to_string();
        nodes.wipe(lost);
        nodes.restart(2);
        assert_eq!(eventually(|| nodes.rows(2, COUNT)), [quads.as_str()]);
        eventually(|| nodes.call(survivor, async |client| client.remove_node(&id).await));
        nodes.settle(survivor, 2);
        assert_eq!(nodes.rows(survivor, COUNT).unwrap(), [quads]);
        assert_eq!(nodes.problems(survivor), [""; 0]);
    }
}

#[test]
fn an_upload_while_a_holder_is_down_outlives_either_other_disk() {
    outlives_a_disk(&[], |nodes| {
        upload(nodes, 0, "new", 8000);
        8000
    });
}

#[test]
fn small_writes_past_the_logs_length_while_a_holder_is_down_outlive_either_other_disk() {
    outlives_a_disk(&["log-entries=16"], |nodes| insert_each(nodes, 0, 0..60));
}

#[test]
fn a_node_that_missed_large_writes_fetches_just_those() {
    let nodes = Nodes::start(3, &[]);
    load_people(&nodes, 0, 0..3000);
    nodes.kill(2);
    upload(&nodes, 1, "new", 8000);
    nodes.update(0, &format!("DELETE WHERE {{ ?s :job ?o }} ; INSERT DATA {{ :long :text '{}' }}", padding())).unwrap();
    assert!(nodes.metric_of(0, KEPT) > 0 && nodes.metric_of(1, KEPT) > 0);
    nodes.restart(2);
    nodes.await_ready(2);
    assert!(nodes.metric_of(2, "tropism_handoff_bytes_total") > 0);
    assert_eq!(nodes.metric_of(2, "tropism_shard_bytes_total"), 0);
    assert_eq!(nodes.problems(2), [""; 0]);
    eventually(|| (nodes.metric(KEPT) == 0).then_some(()).ok_or("the steps are still kept"));

    // Without node 0, a part of the answer must come from what node 2 has fetched.
    (0..3).for_each(|node| nodes.kill(node));
    (1..3).for_each(|node| nodes.restart(node));
    assert_eq!(eventually(|| nodes.rows(2, COUNT)), ["28701"]);
}

#[test]
fn an_upload_that_no_second_disk_can_take_is_refused() {
    let nodes = Nodes::start(3, &[]);
    nodes.kill(2);
    nodes.fault(1, "fail cluster/handoff");
    let TextReply { status, body: message } = eventually(|| {
        let reply = nodes.post(0, "/store?default", "", &triples("new", 8000));
        if reply.status == 0 { Err(reply) } else { Ok(reply) }
    });
    assert!(status == 503 && message.contains("no second disk"), "{status} {message}");
    assert_eq!(nodes.rows(0, COUNT).unwrap(), ["0"]);
}

/// Kills a node, and has `wait` bring about the rebuilding of its shards.
fn is_rebuilt(settings: &[&str], wait: impl Fn(&Nodes) -> u64) {
    let nodes = Nodes::start(3, settings);
    load_people(&nodes, 0, 0..300);
    nodes.kill(2);
    let quads = (2100 + wait(&nodes)).to_string();
    nodes.await_status(0, |status| {
        status.members.iter().all(|member| member.shards.len() == if member.up { 64 } else { 0 })
    });
    let rebuilds = || [0, 1].map(|node| nodes.metric_of(node, "tropism_rebuilds_total")).iter().sum::<u64>();
    eventually(|| (rebuilds() == 1).then_some(()).ok_or("it is not counted"));
    assert_eq!(nodes.metric_of(0, "tropism_shards_at_risk"), 0);
    nodes.restart(2);
    nodes.await_status(0, |status| status.members.iter().all(|member| member.shards.len() > 40));
    assert_eq!(eventually(|| nodes.rows(2, COUNT)), [quads]);
    assert_eq!(nodes.problems(0), [""; 0]);
}

#[test]
fn a_dead_nodes_shards_are_rebuilt_after_the_set_time_and_given_back_when_it_returns() {
    is_rebuilt(&["rebuild-after=1s"], |_| 0);
}

#[test]
fn a_dead_nodes_shards_are_rebuilt_before_the_log_that_it_lacks_is_cut() {
    is_rebuilt(&["rebuild-after=never", "log-entries=16"], |nodes| insert_each(nodes, 0, 0..280));
}

#[test]
fn the_log_stays_within_its_part_of_the_memory_even_with_a_holder_down() {
    let nodes = Nodes::start(3, &["memory=32MiB"]);
    let insert = format!("INSERT DATA {{ :a :text '{}' }}", "x".repeat(200_000));
    for write in 0..100 {
        if write == 50 {
            nodes.kill(2);
        }
        eventually(|| nodes.update(0, &insert));
        // An eighth of the memory, and the write that filled it.
        assert!(nodes.metric_of(0, "tropism_cluster_log_bytes") < (4 << 20) + 500_000);
    }
    assert!(nodes.folder(0).join("cluster/log").metadata().unwrap().len() < 9 << 20);
}

#[test]
fn the_log_is_kept_within_the_memory_of_the_smallest_node() {
    let mut nodes = Nodes::start(2, &[]);
    nodes.settings.push("memory=32MiB".into());
    nodes.settle(nodes.add(0), 3);
    let insert = format!("INSERT DATA {{ :a :text '{}' }}", "x".repeat(200_000));
    // These are twice what the small node has room for.
    for _ in 0..40 {
        nodes.update(2, &insert).unwrap();
    }
    assert!(nodes.metric_of(2, "tropism_cluster_log_bytes") < 5 << 20);
}

#[test]
fn a_node_whose_store_is_stuck_takes_no_more_of_the_log_than_it_has_room_for() {
    let nodes = Nodes::start(3, &["memory=32MiB"]);
    let RaftRoles { leader, other_follower: stuck, .. } = nodes.by_role();
    nodes.fault(stuck, "fail log");
    let insert = format!("INSERT DATA {{ :a :text '{}' }}", "x".repeat(200_000));
    for _ in 0..60 {
        eventually(|| nodes.update(leader, &insert));
    }
    assert!(nodes.metric_of(stuck, "tropism_cluster_log_bytes") < 5 << 20);
    nodes.fault(stuck, "sound");
    nodes.await_ready(stuck);
}
