//! Views and stored results beside spareval, under every sort of write, with restarts and a failover.
//!
//! Each query follows the writes before it with no pause, so an answer that is stale in any way is a wrong one.

use std::collections::BTreeMap;
use std::time::Duration;

use oxrdf::GraphName;
use tropism_adapt::{Adaptation, SampleQuery};

use super::generate::Generator;
use super::{Coverage, StoreAndModel, seeds};
use crate::support::{Fixture, PREFIXES, eventually};

/// How many answers with rows each kind has given, by what was the last thing to happen to the store.
type HitTally = BTreeMap<(&'static str, &'static str), usize>;

struct ReportRun {
    generator: Generator,
    stores: StoreAndModel,
    /// What has been inserted, so that deletes find something.
    quads: Vec<String>,
    reports: Vec<String>,
    seed: u64,
}

impl ReportRun {
    fn new(seed: u64, reports: usize, fixture: Fixture) -> Self {
        let mut generator = Generator::new(seed, 10);
        let stores = StoreAndModel::new(&mut generator, 0, fixture, Coverage::default());
        let reports = (0..reports).map(|_| generator.report()).collect();
        let mut run = Self { generator, stores, quads: Vec::new(), reports, seed };
        run.load(90, 1);
        run
    }

    fn new_quads(&mut self, count: usize) -> String {
        let quads = Vec::from_iter((0..count).map(|_| self.generator.quad_or_number()));
        self.quads.extend(quads.clone());
        quads.join("\n") + "\n"
    }

    /// With enough `copies` of the quads, the document takes the bulk loader's way.
    fn load(&mut self, count: usize, copies: usize) {
        let quads = self.new_quads(count);
        self.stores.load(&format!("{PREFIXES}{}", quads.repeat(copies)));
    }

    /// Returns what it has done.
    fn write(&mut self) -> &'static str {
        let count = self.generator.random.usize(1..4);
        match self.generator.random.u8(..60) {
            0 => {
                self.stores.fixture.update("CLEAR DEFAULT");
                let kept = self.stores.model.iter().filter(|quad| quad.graph_name != GraphName::DefaultGraph.as_ref());
                self.stores.model = kept.collect();
                self.quads.retain(|quad| quad.starts_with("GRAPH"));
                for _ in 0..self.reports.len() {
                    let text = self.query();
                    self.stores.compare(&text, self.seed);
                }
                self.load(70, 1);
                "CLEAR"
            }
            1 | 2 => {
                let copies = if self.generator.random.bool() { 1 } else { 5000 };
                self.load(4, copies);
                "load"
            }
            3..=28 => {
                let quads = self.new_quads(count);
                self.stores.update(&format!("INSERT DATA {{ {quads} }}"));
                "insert"
            }
            _ => {
                let count = count.min(self.quads.len().saturating_sub(40));
                let quads = (0..count).map(|_| self.quads.swap_remove(self.generator.random.usize(..self.quads.len())));
                let quads = Vec::from_iter(quads).join(" ");
                self.stores.update(&format!("DELETE DATA {{ {quads} }}"));
                self.stores.keep_graphs();
                "delete"
            }
        }
    }

    fn query(&mut self) -> String {
        let report = &self.reports[self.generator.random.usize(..self.reports.len())];
        self.generator.with_key(report)
    }

    /// Compares one answer, and tells the advisor that each part of the query was slow.
    fn ask(&mut self, adaptation: &Adaptation, stage: &'static str, tally: &mut HitTally) {
        let text = self.query();
        let Some(mut report) = self.stores.compare(&text, self.seed) else { return };
        for id in &report.used {
            *tally.entry((adaptation.table(*id).unwrap().table.definition.kind, stage)).or_default() += 1;
        }
        // Where only the outer part is slow, that gets the view, and is maintained in other ways than a grouping.
        let is_outer_slow = self.seed.is_multiple_of(3);
        for run in &mut report.subqueries {
            run.is_outdone |= is_outer_slow && run.is_grouping;
            run.seconds = 1.0;
        }
        adaptation.observe(report, SampleQuery::default());
    }
}

#[test]
fn views_and_results_agree_with_spareval_between_writes_and_restarts() {
    let mut tally = HitTally::new();
    for seed in seeds(8) {
        let techniques = if seed % 4 == 1 { "view,result" } else { "view" };
        let mut run = ReportRun::new(seed, 5, Fixture::with_memory(4 << 20));
        run.stores.fixture.options.union_default_graph = seed % 5 == 2;
        let mut adaptation = run.stores.fixture.adapt(1 << 24, techniques);
        let mut stage = "at first";
        for step in 0..500 {
            match run.generator.random.u8(..200) {
                0..=19 if step > 60 => {
                    stage = run.write();
                    // The advisor patches every key that it can, and a query only those that are slow to evaluate.
                    if run.generator.random.u8(..4) > 0 {
                        adaptation.advise(Duration::ZERO).unwrap();
                    }
                }
                20..=29 => adaptation.advise(Duration::ZERO).unwrap(),
                30 | 31 => run.stores.fixture.store.merge().unwrap(),
                32 => {
                    run.stores.fixture.stop(adaptation);
                    run.write();
                    run.stores.fixture = run.stores.fixture.reopen();
                    adaptation = run.stores.fixture.adapt(1 << 24, techniques);
                    adaptation.advise(Duration::ZERO).unwrap();
                    stage = "restart";
                }
                _ => run.ask(&adaptation, stage, &mut tally),
            }
        }
    }
    println!("{tally:?}");
    for stage in ["at first", "insert", "delete", "load", "CLEAR", "restart"] {
        assert!(tally.contains_key(&("view", stage)), "no view has answered after {stage}: {tally:#?}");
    }
    assert!(["insert", "delete"].iter().all(|stage| tally.get(&("result", stage)) > Some(&10)), "{tally:#?}");
}

#[test]
fn views_and_results_agree_with_spareval_through_every_node_of_a_cluster_and_a_failover() {
    for seed in seeds(1) {
        let mut run = ReportRun::new(seed + 100, 8, Fixture::in_cluster(3, &["replicas=2"]));
        // Few keys, so that the same requests come to each node again and again.
        let queries = Vec::from_iter((0..16).map(|_| run.query()));
        let nodes = run.stores.fixture.nodes.as_ref().unwrap();
        for (index, text) in queries.iter().enumerate() {
            (0..3).for_each(|node| _ = nodes.build(node, text, 1, if index % 2 == 0 { "view" } else { "view,result" }));
        }
        let leader = nodes.by_role().leader;
        for stage in ["all up", "without the leader", "after its restart"] {
            let nodes = run.stores.fixture.nodes.as_ref().unwrap();
            match stage {
                "without the leader" => nodes.kill(leader),
                "after its restart" => {
                    nodes.restart(leader);
                    nodes.await_ready(leader);
                }
                _ => {}
            }
            for _ in 0..3 {
                eventually(|| nodes.update(nodes.any(), "INSERT DATA { :other :other :other }"));
            }
            run.stores.load(&format!("{PREFIXES} :other :other :other ."));
            let hits = |run: &ReportRun, kind: &str| -> u64 {
                let tables = run.stores.fixture.nodes.as_ref().unwrap().cluster_tables((leader + 1) % 3);
                let copies = tables.iter().filter(|table| table.kind == kind).flat_map(|table| &table.copies);
                copies.map(|copy| copy.hits).sum()
            };
            let before = ["view", "result"].map(|kind| hits(&run, kind));
            for _ in 0..25 {
                // The nodes take turns, so each write is read back through all of them.
                run.write();
                for _ in 0..3 {
                    let text = &queries[run.generator.random.usize(..queries.len())];
                    (0..4).for_each(|_| _ = run.stores.compare(text, seed));
                }
            }
            assert!(hits(&run, "view") > before[0] && hits(&run, "result") > before[1], "{stage}");
        }
        assert_eq!(run.stores.fixture.nodes.as_ref().unwrap().metric("tropism_adapt_mismatches_total"), 0);
    }
}
