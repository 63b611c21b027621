//! Nodes that are up, with a disk that is full, slow or damaged.

use std::fs;

use tropism_storage::{Operation, Quad, Row, Side, Store, StoreOptions, WriteTarget};

use super::*;

fn condition(nodes: &Nodes, asked: usize, id: u64) -> String {
    nodes.status(asked).unwrap().members.into_iter().find(|member| member.id == id).unwrap().condition
}

/// Small writes and uploads go on without one node, and it catches up afterwards.
fn is_passed_over(is_leader: bool, fault: &str) {
    let nodes = Nodes::start(3, &[]);
    let RaftRoles { leader, follower: healthy, other_follower: follower } = nodes.by_role();
    let victim = if is_leader { leader } else { follower };
    let id = nodes.id(victim);
    nodes.fault(victim, fault);
    insert_each(&nodes, healthy, 0..3);
    eventually(|| {
        Some(condition(&nodes, healthy, id)).filter(|condition| condition == "stuck").ok_or("it is not stuck")
    });
    eventually(|| (nodes.metric_of(victim, "tropism_cluster_is_leader") == 0).then_some(()).ok_or("it still leads"));
    assert_eq!(nodes.get(victim, "/ready").status, 503);
    assert_eq!(nodes.post(healthy, "/store?default", "", &triples("new", 8000)).status, 204);
    for n in 3..20 {
        nodes.update(healthy, &format!("INSERT DATA {{ :x{n} :is {n} }}")).unwrap();
    }
    assert_eq!(nodes.rows(healthy, COUNT).unwrap(), ["8020"]);
    nodes.fault(victim, "sound");
    nodes.await_ready(victim);
    assert_eq!(nodes.problems(victim), [""; 0]);
}

#[test]
fn a_leader_whose_store_is_full_steps_down() {
    is_passed_over(true, "fail log");
}

#[test]
fn a_leader_whose_raft_log_is_full_is_replaced_and_knows_it() {
    is_passed_over(true, "fail ");
}

#[test]
fn a_leader_whose_store_is_slow_steps_down() {
    is_passed_over(true, "slow log");
}

#[test]
fn a_follower_whose_disk_is_full_holds_up_no_write() {
    is_passed_over(false, "fail ");
}

#[test]
fn a_holder_that_cannot_stage_an_upload_does_not_fail_it() {
    let nodes = Nodes::start(3, &[]);
    nodes.fault(2, "fail pages");
    assert_eq!(nodes.post(0, "/store?default", "", &triples("new", 8000)).status, 204);
    nodes.fault(2, "sound");
    assert_eq!(eventually(|| nodes.rows(2, COUNT)), ["8000"]);
}

#[test]
fn a_member_starts_without_rewriting_its_log() {
    use std::os::unix::fs::MetadataExt;
    let nodes = Nodes::start(2, &[]);
    insert_each(&nodes, 0, 0..20);
    nodes.kill(1);
    let file = fs::File::open(nodes.folder(1).join("cluster/log")).unwrap();
    nodes.restart(1);
    assert_eq!(eventually(|| nodes.rows(1, COUNT)), ["20"]);
    assert_eq!(file.metadata().unwrap().nlink(), 1, "the log was replaced, which takes space");
}

#[test]
fn a_node_exits_when_its_part_in_raft_ends() {
    let nodes = Nodes::start(3, &[]);
    nodes.fault(2, "panic cluster/log");
    insert_each(&nodes, 0, 0..1);
    assert!(!nodes.exit_of(2).success());
    assert!(nodes.log(2).contains("part in Raft has ended"));
}

fn open(nodes: &Nodes, node: usize) -> Store {
    Store::open(&nodes.folder(node), &StoreOptions { maintain: false, ..StoreOptions::default() }).unwrap()
}

/// Restarts a node with a flipped bit.
fn damage(nodes: &Nodes, node: usize) {
    nodes.stop(node);
    flip_a_bit(nodes, node);
    nodes.restart(node);
}

/// Damages a table of a node that is not running.
pub(super) fn flip_a_bit(nodes: &Nodes, node: usize) {
    let volumes = fs::read_dir(nodes.folder(node).join("pages")).unwrap().map(|entry| entry.unwrap().path().join("db"));
    let files: Vec<_> = volumes.filter(|file| file.exists()).collect();
    // Bits are tried at even steps, until one lets the store open and yet spoils the first block of a table.
    for file in files.iter().rev() {
        let sound = fs::read(file).unwrap();
        let used = sound.iter().rposition(|byte| *byte != 0).unwrap();
        for at in (1..40).map(|part| part * used / 40) {
            let mut flipped = sound.clone();
            flipped[at] ^= 1;
            fs::write(file, flipped).unwrap();
            let opened = Store::open(&nodes.folder(node), &StoreOptions { maintain: false, ..StoreOptions::default() });
            let meets_damage =
                |store: Store| store.snapshot().tables().any(|(_, table)| table.by(Side::Subject).block(0).is_err());
            if opened.is_ok_and(meets_damage) {
                return;
            }
            fs::write(file, &sound).unwrap();
        }
    }
    panic!("no flipped bit was in a table");
}

#[test]
fn a_read_that_meets_damage_uses_the_other_copy_and_the_store_is_repaired() {
    const LENGTHS: &str = "SELECT (SUM(STRLEN(STR(?s)) + STRLEN(STR(?o))) AS ?n) { ?s ?p ?o }";
    let nodes = Nodes::start(3, &["adapt=false"]);
    upload(&nodes, 0, "old", 30_000);
    let expected = nodes.rows(0, LENGTHS).unwrap();
    damage(&nodes, 2);
    nodes.await_ready(2);
    (0..3).rev().for_each(|node| assert_eq!(nodes.rows(node, LENGTHS).unwrap(), expected));
    eventually(|| (nodes.metric("tropism_repairs_total") == 1).then_some(()).ok_or("it is not repaired"));
    nodes.await_ready(2);
    assert_eq!(nodes.problems(0), [""; 0]);
    nodes.kill(0);
    assert_eq!(eventually(|| nodes.rows(2, LENGTHS)), expected);
}

#[test]
fn a_dump_that_began_before_a_repair_does_not_turn_to_the_damaged_version_after_it() {
    let nodes = Nodes::start(3, &["adapt=false"]);
    upload(&nodes, 0, "old", 100_000);
    damage(&nodes, 2);
    nodes.await_ready(2);
    assert!(!nodes.problems(0).is_empty());
    let (_client, mut dump) =
        nodes.call(2, async |client| Ok((client.clone(), client.dump(None, "application/n-quads").await?))).unwrap();
    eventually(|| (nodes.metric("tropism_repairs_total") == 1).then_some(()).ok_or("it is not repaired"));
    nodes.await_status(2, |status| status.members.iter().all(|member| member.condition == "sound"));
    let chunks = std::iter::from_fn(|| nodes.runtime.block_on(dump.chunk()).unwrap());
    assert_eq!(chunks.flatten().filter(|byte| *byte == b'\n').count(), 100_000);
}

#[test]
fn a_damaged_node_can_be_removed_while_it_is_up() {
    let nodes = Nodes::start(3, &["adapt=false"]);
    upload(&nodes, 0, "old", 30_000);
    damage(&nodes, 2);
    nodes.await_ready(2);
    nodes.call(0, async |client| client.remove_node(&nodes.url(2)).await).unwrap();
    nodes.settle(0, 2);
    assert_eq!(nodes.rows(1, COUNT).unwrap(), ["30000"]);
    assert_eq!(nodes.problems(0), [""; 0]);
}

#[test]
fn verify_finds_copies_that_are_each_sound_and_differ() {
    let nodes = Nodes::start(2, &["adapt=false"]);
    upload(&nodes, 0, "old", 8000);
    assert_eq!(nodes.problems(0), [""; 0]);
    nodes.stop(1);
    // One copy loses a quad behind the cluster's back, and keeps its version and sound checksums.
    let store = open(&nodes, 1);
    let snapshot = store.snapshot();
    let (predicate, table) = snapshot.tables().next().unwrap();
    let row: Row = table.by(Side::Subject).block(0).unwrap().row_at(0);
    let mut draft = store.draft(&snapshot);
    draft.apply(Operation::Remove(vec![Quad::of(predicate, row)])).unwrap();
    store.commit_draft(draft, snapshot.version()).unwrap();
    drop((snapshot, store));
    nodes.restart(1);
    (0..2).for_each(|node| nodes.await_ready(node));
    let problems = nodes.problems(0);
    let difference = format!("its copy of shards {} differs", row.key.bits() % 64);
    assert!(problems.len() == 2 && problems.iter().all(|problem| problem.contains(&difference)), "{problems:?}");
}
