//! All kinds of faults in a seeded order, under small and large writes.
//!
//! `TROPISM_CHAOS_SECONDS` makes it go on for that long, and `TROPISM_CHAOS_SEED` picks another order.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use super::history::ObservedHistory;
use super::*;
use crate::faults::DiskImage;

/// A fault that passes, and leaves the node as it was.
#[derive(Clone, Copy, Debug)]
enum Outage {
    Kill,
    Stop,
    Pause,
    Partition,
    /// Of the files whose paths start so.
    FullDisk(&'static str),
    SlowDisk,
}

/// A fault that takes a node's disk or its address for good.
#[derive(Clone, Copy, Debug)]
enum NodeChange {
    Wipe,
    RollBack,
    Replace,
    Relocate,
}

const OUTAGES: [Outage; 8] = {
    use Outage::*;
    [Kill, Stop, Pause, Partition, FullDisk(""), FullDisk("log"), FullDisk("pages"), SlowDisk]
};
const CHANGES: [NodeChange; 4] = [NodeChange::Wipe, NodeChange::RollBack, NodeChange::Replace, NodeChange::Relocate];

struct Chaos<'a> {
    nodes: &'a Nodes,
    history: &'a ObservedHistory,
    random: fastrand::Rng,
}

impl Chaos<'_> {
    fn begin(&self, outage: Outage, node: usize, id: u64) {
        match outage {
            Outage::Kill => self.nodes.kill(node),
            Outage::Stop => self.nodes.stop(node),
            Outage::Pause => self.nodes.signal(node, Signal::STOP),
            Outage::Partition => self.nodes.network.lock().unwrap().isolated.push(id),
            Outage::FullDisk(part) => self.nodes.fault(node, &format!("fail {part}")),
            Outage::SlowDisk => self.nodes.fault(node, "slow "),
        }
    }

    fn end(&self, outage: Outage, node: usize, id: u64) {
        match outage {
            Outage::Kill | Outage::Stop => self.nodes.restart(node),
            Outage::Pause => self.nodes.signal(node, Signal::CONT),
            Outage::Partition => self.nodes.network.lock().unwrap().isolated.retain(|other| *other != id),
            Outage::FullDisk(_) | Outage::SlowDisk => self.nodes.fault(node, "sound"),
        }
    }

    /// Outages on a minority of the nodes, and before they end, maybe the loss of one more node's disk.
    fn round(&mut self, outages: &[Outage], change: Option<NodeChange>) {
        let nodes = self.nodes;
        let ids: Vec<u64> = (0..nodes.len()).map(|node| nodes.id(node)).collect();
        let mut order: Vec<usize> = (0..nodes.len()).collect();
        self.random.shuffle(&mut order);
        // The leader is the first victim more often than chance would have it.
        let leader = order.iter().position(|node| nodes.metric_of(*node, "tropism_cluster_is_leader") == 1);
        if let Some(leader) = leader
            && self.random.bool()
        {
            order.swap(0, leader);
        }
        // The first nodes of the order get the outages, the next gets the change, and the one after it stays sound.
        let changed = order[outages.len()];
        let witness = order[outages.len() + 1];
        println!("{outages:?} and {change:?} on {order:?} of {ids:?}");

        let old_folder = matches!(change, Some(NodeChange::RollBack)).then(|| {
            nodes.kill(changed);
            let image = DiskImage::of(&nodes.folder(changed));
            nodes.restart(changed);
            nodes.await_ready(changed);
            image
        });
        for (outage, node) in outages.iter().zip(&order) {
            self.begin(*outage, *node, ids[*node]);
        }
        std::thread::sleep(Duration::from_millis(self.random.u64(200..4000)));
        if matches!(change, Some(NodeChange::Wipe | NodeChange::RollBack)) {
            nodes.wipe(changed);
        }
        for (outage, node) in outages.iter().zip(&order) {
            self.end(*outage, *node, ids[*node]);
        }
        if let Some(change) = change {
            self.change(change, changed, ids[changed], witness, old_folder);
            // No second disk is lost before the copies of the first are whole again.
            (0..nodes.len()).for_each(|node| nodes.await_ready(node));
            nodes.settle(witness, nodes.len());
        }
        self.history.advance(1);
    }

    fn change(&self, change: NodeChange, node: usize, id: u64, witness: usize, old_folder: Option<DiskImage>) {
        let nodes = self.nodes;
        let remove = || {
            let is_gone = |status: &ClusterStatus| status.members.iter().all(|member| member.id != id);
            // A removal whose answer was lost may have worked, and then the next try fails.
            eventually(|| match nodes.call(witness, async |client| client.remove_node(&id.to_string()).await) {
                Err(error) if !nodes.status(witness).is_ok_and(|status| is_gone(&status)) => Err(error),
                _ => Ok(()),
            });
            nodes.await_status(witness, is_gone);
        };
        match change {
            NodeChange::Wipe | NodeChange::Replace => {
                remove();
                if let NodeChange::Replace = change {
                    nodes.wipe(node);
                }
                self.history.advance(1);
                nodes.rejoin(node, witness);
            }
            NodeChange::RollBack => {
                std::fs::create_dir(nodes.folder(node)).unwrap();
                old_folder.unwrap().write(&nodes.folder(node));
                nodes.restart(node);
            }
            NodeChange::Relocate => {
                nodes.kill(node);
                nodes.relocate(node);
                nodes.restart(node);
            }
        }
    }
}

fn variable(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

/// With no time given, it runs just the `short` rounds.
fn run(count: usize, short: &[(&[Outage], Option<NodeChange>)]) {
    let seed = variable("TROPISM_CHAOS_SEED").unwrap_or(1);
    let time = Duration::from_secs(variable("TROPISM_CHAOS_SECONDS").unwrap_or(0));
    let nodes = Nodes::start(count, &["log-entries=64", "rebuild-after=3s"]);
    ObservedHistory::record(&nodes, seed, |history| {
        let mut chaos = Chaos { nodes: &nodes, history, random: fastrand::Rng::with_seed(seed) };
        let started = Instant::now();
        for (outages, change) in short {
            chaos.round(outages, *change);
        }
        while started.elapsed() < time {
            let victims = chaos.random.usize(1..=count / 2);
            let outages: Vec<Outage> = (0..victims).map(|_| chaos.random.choice(OUTAGES).unwrap()).collect();
            let drawn = chaos.random.choice(CHANGES);
            let change = if chaos.random.bool() { drawn } else { None };
            chaos.round(&outages, change);
        }
    });
    assert!((0..count).all(|node| !nodes.log(node).contains("panicked")));
}

#[test]
fn three_nodes_lose_no_write_and_give_no_stale_read() {
    use Outage::*;
    run(
        3,
        &[
            (&[Kill], Some(NodeChange::Wipe)),
            (&[Pause], None),
            (&[Partition], None),
            (&[FullDisk("")], Some(NodeChange::RollBack)),
        ],
    );
}

#[test]
fn five_nodes_lose_no_write_and_give_no_stale_read() {
    use Outage::*;
    run(5, &[(&[Partition, FullDisk("log")], Some(NodeChange::Wipe)), (&[Kill, Pause], Some(NodeChange::Replace))]);
}
