//! The folders of stopped members: from an earlier release, and after the majority is lost.

use std::path::Path;
use std::sync::Arc;

use oxrdfio::RdfFormat;
use tropism_cluster::{Losses, Recovery};
use tropism_daemon::Node;
use tropism_storage::{Store, StoreOptions};

use super::*;
use crate::faults::DiskImage;
use crate::support::{canonical, parse_rdf};

fn prepare(nodes: &Nodes, survivors: &[usize]) -> Recovery {
    let open = |node: &usize| Arc::new(Store::open(&nodes.folder(*node), &StoreOptions::default()).unwrap());
    let stores: Vec<_> = survivors.iter().map(open).collect();
    Recovery::prepare(&stores[0], &stores[1..]).unwrap()
}

fn recover(nodes: &Nodes, survivors: &[usize]) -> Losses {
    let recovery = prepare(nodes, survivors);
    let losses = recovery.losses().clone();
    recovery.commit().unwrap();
    losses
}

/// The lines of a stopped node's dump.
fn dump(nodes: &Nodes, node: usize, is_partial: bool) -> Result<Vec<String>, tropism_client::Error> {
    nodes.runtime.block_on(async {
        let node = Node::open(&nodes.folder(node), Default::default())?;
        if is_partial {
            node.allow_partial_export();
        }
        let read = async {
            let mut response = node.client().dump(None, "application/n-quads").await?;
            let mut bytes = Vec::new();
            while let Some(chunk) = response.chunk().await? {
                bytes.extend(chunk);
            }
            Ok(str::from_utf8(&bytes).unwrap().lines().map(str::to_owned).collect())
        };
        let lines = read.await;
        node.close().await;
        lines
    })
}

#[test]
fn the_survivor_of_two_can_be_dumped_and_becomes_the_first_node_of_a_new_cluster() {
    let nodes = Nodes::start(2, &[]);
    load_people(&nodes, 0, 0..100);
    insert_each(&nodes, 0, 0..5);
    nodes.wipe(0);
    assert!(nodes.update(1, "CLEAR ALL").unwrap_err().to_string().contains("majority"));
    nodes.kill(1);
    assert_eq!(dump(&nodes, 1, false).unwrap().len(), 705);
    assert!(recover(&nodes, &[1]).is_whole());
    nodes.restart(1);
    nodes.rejoin(0, 1);
    nodes.settle(1, 2);
    assert_eq!(eventually(|| nodes.rows(0, COUNT)), ["705"]);
}

#[test]
fn survivors_together_give_back_a_write_that_one_of_them_missed() {
    let nodes = Nodes::start(3, &[]);
    load_people(&nodes, 0, 0..100);
    nodes.kill(2);
    upload(&nodes, 0, "new", 8000);
    insert_each(&nodes, 0, 0..5);
    (0..2).for_each(|node| nodes.kill(node));
    // As if node 2 had begun to keep the write's steps, and had failed.
    let steps = std::fs::read_dir(nodes.folder(1).join("cluster/handoff")).unwrap().next().unwrap().unwrap();
    let folder = nodes.folder(2).join("cluster/handoff");
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(folder.join(steps.file_name()), &std::fs::read(steps.path()).unwrap()[..999]).unwrap();
    let losses = recover(&nodes, &[2, 1]);
    assert!(losses.is_whole() && losses.kept_quads == 8705 && losses.absent.len() == 1, "{losses:?}");

    // A member of the old cluster calls it in vain.
    nodes.restart(0);
    nodes.restart(2);
    nodes.await_status(0, |status| status.members.iter().any(|member| member.cause.contains("not a member")));
    assert_eq!(nodes.post(2, "/store?default", "new", "").status, 400, "the upload's key is forgotten");
    assert_eq!(nodes.rows(2, COUNT).unwrap(), ["8705"]);
    assert_eq!(nodes.problems(2), [""; 0]);
}

#[test]
fn a_damaged_survivor_is_passed_over_for_a_sound_one() {
    let nodes = Nodes::start(2, &["adapt=false"]);
    upload(&nodes, 0, "old", 30_000);
    nodes.await_ready(1);
    (0..2).for_each(|node| nodes.kill(node));
    super::disk_faults::flip_a_bit(&nodes, 0);
    let losses = recover(&nodes, &[0, 1]);
    assert!(losses.is_whole() && losses.kept_quads == 30_000 && losses.unreadable.len() == 1, "{losses:?}");
    nodes.restart(0);
    assert_eq!(nodes.problems(0), [""; 0]);
}

#[test]
fn a_survivor_that_lacks_shards_says_what_is_lost_and_keeps_only_true_quads() {
    let nodes = Nodes::start(3, &[]);
    // Some of so many predicates are on the shards that survive.
    let all: String =
        (0..2000).map(|n| format!("<urn:s{}> <urn:p{}> \"text {n}\" <urn:g{}> .\n", n / 4, n % 40, n % 9)).collect();
    nodes.load(0, Document::named("all.nq"), all.as_bytes()).unwrap();
    let held = nodes.metric_of(0, "tropism_shards_held") as usize;
    (0..3).for_each(|node| nodes.kill(node));
    assert!(dump(&nodes, 0, false).unwrap_err().to_string().contains("--partial"));
    let kept = dump(&nodes, 0, true).unwrap();
    assert!(!kept.is_empty() && kept.iter().all(|line| all.contains(line)));

    let losses = recover(&nodes, &[0]);
    assert_eq!(losses.lost.numbers(64).count(), 64 - held);
    assert_eq!([losses.kept_quads, losses.cluster_quads], [kept.len() as u64, 2000]);
    nodes.restart(0);
    assert_eq!(nodes.problems(0), [""; 0]);
    assert_eq!(nodes.load(0, Document::named("all.nq"), all.as_bytes()).unwrap(), 2000 - losses.kept_quads);
}

#[test]
fn the_members_of_the_first_release_open_whole_even_at_new_addresses() {
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures");
    let nodes = Nodes::start(0, &[]);
    for node in [nodes.reserve(), nodes.reserve(), nodes.reserve()] {
        std::fs::create_dir(nodes.folder(node)).unwrap();
        DiskImage::of(&kept.join(format!("cluster-1/{node}"))).write(&nodes.folder(node));
        if node == 0 { nodes.restart(node) } else { nodes.rejoin(node, 0) }
    }
    (0..3).for_each(|node| nodes.await_ready(node));
    nodes.settle(0, 3);
    let repeat = "PREFIX : <http://example.org/> INSERT DATA { [] :mark \"once\" }";
    assert_eq!(nodes.post(1, "/sparql", "before the upgrade", repeat).status, 204);
    let quads = |text: &[u8]| canonical(parse_rdf(RdfFormat::NQuads, "urn:base", text));
    for node in 0..3 {
        assert_eq!(
            quads(nodes.get(node, "/store").body.as_bytes()),
            quads(&std::fs::read(kept.join("cluster-1.nq")).unwrap())
        );
    }
    assert_eq!(nodes.rows(2, "SELECT (COUNT(*) AS ?n) { GRAPH ?g {} }").unwrap(), ["2"]);
    assert_eq!(nodes.update(2, "INSERT DATA { :new :name 'new' }").unwrap().added, 1);
    assert_eq!(nodes.problems(0), [""; 0]);
    assert_eq!(nodes.metric("tropism_shard_bytes_total"), 0);
}
