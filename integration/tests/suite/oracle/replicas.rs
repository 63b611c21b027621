//! Queries, writes, builds, evictions, a death and a rebalance on a cluster, with replicas in the plans.

use std::collections::BTreeMap;

use tropism_client::ErrorKind;

use super::generate::Generator;
use super::templates::QueryTemplate;
use super::{Coverage, StoreAndModel, seeds};
use crate::support::{Fixture, Nodes, eventually};

const CYCLES: [&[&str]; 2] =
    [&["?a :p0 ?b .", "?b :p2 ?c .", "?c :p0 ?a .", "?c :p3 # ."], &["?a :p3 ?b .", "?c :p3 ?b .", "?a :p0 ?c ."]];

struct ReplicaRun {
    generator: Generator,
    stores: StoreAndModel,
    templates: Vec<QueryTemplate>,
    seed: u64,
    /// How many answers came from replicas, by what was special about them.
    tally: BTreeMap<&'static str, usize>,
}

impl ReplicaRun {
    fn nodes(&self) -> &Nodes {
        self.stores.fixture.nodes.as_ref().unwrap()
    }

    /// Compares one answer, and tallies it under `labels` if it had rows and came from a replica.
    fn ask(&mut self, text: &str, labels: &[&'static str]) {
        if self.stores.compare(text, self.seed).is_none() {
            return;
        }
        let plan = self.stores.fixture.explain(text, false);
        if !plan.contains("(replica ") {
            return;
        }
        for label in labels {
            *self.tally.entry(label).or_default() += 1;
        }
        for (label, words) in [("group", "of group"), ("in part", "Exchange"), ("whole", "no exchange")] {
            if plan.contains(words) {
                *self.tally.entry(label).or_default() += 1;
            }
        }
    }

    /// Builds for one instance of a template, perhaps narrowed to its constants, and asks for it and for others.
    fn episode(&mut self, stage: &'static str) {
        let number = self.generator.random.usize(..self.templates.len());
        let first = self.generator.instance(&self.templates[number]);
        let labels = [stage, if number < CYCLES.len() { "cycle" } else { "tree" }];
        let times = if self.generator.random.bool() { 5 } else { 1 };
        let techniques = ["replicas", "replicas,groups", "replicas,extvp,hops"][self.generator.random.usize(..3)];
        self.nodes().build(self.nodes().any(), &first, times, techniques);
        self.stores.fixture.options.union_default_graph = self.templates[number].is_over_all_graphs;
        self.ask(&first, &labels);
        for _ in 0..3 {
            self.stores.fixture.options.union_default_graph = false;
            self.stores.write(&mut self.generator, 6);
            self.stores.fixture.options.union_default_graph = self.templates[number].is_over_all_graphs;
            self.ask(&first, &["after a write"]);
            let other = self.generator.instance(&self.templates[number]);
            self.ask(&other, &labels);
        }
        self.stores.fixture.options.union_default_graph = false;
        let query = self.generator.query();
        let node = self.nodes().any();
        self.ask(&query, &[]);
        if let Some(table) = self.generator.random.choice(self.nodes().tables(node))
            && self.generator.random.u8(..4) == 0
            && let Err(error) = self.nodes().call(node, async |client| client.drop_table(table.id).await)
        {
            // The advisor may have evicted it meanwhile.
            assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
        }
    }

    fn stage(&mut self, stage: &'static str, budget: u64) {
        // After a change of members, each running node must first be able to answer again.
        for node in (0..self.nodes().len()).map(|_| self.nodes().any()) {
            eventually(|| self.nodes().rows(node, "SELECT (COUNT(*) AS ?n) { ?s ?p ?o }"));
        }
        for _ in 0..10 {
            self.episode(stage);
            assert!(self.nodes().metric_of(self.nodes().any(), "tropism_adapt_bytes") <= budget);
        }
    }
}

#[test]
fn replicas_agree_with_spareval_between_writes_evictions_a_death_and_a_rebalance() {
    let mut tally = BTreeMap::new();
    let mut coverage = Coverage::default();
    for seed in seeds(2) {
        let copies = 1 + seed % 2;
        let budget = 12 << 10;
        let fixture = Fixture::in_cluster(3, &[&format!("replicas={copies}"), &format!("adapt-budget={budget}")]);
        let mut generator = Generator::new(seed, 12 + 6 * (seed % 3) as u32);
        let cycle = |triples: &[&str]| QueryTemplate {
            triples: triples.iter().map(|triple| triple.to_string()).collect(),
            frame: "SELECT * { @ }".into(),
            is_over_all_graphs: false,
        };
        let templates = CYCLES.map(cycle).into_iter().chain((0..5).map(|_| generator.template(4))).collect();
        let mut run = ReplicaRun {
            stores: StoreAndModel::new(&mut generator, 200, fixture, coverage),
            generator,
            templates,
            seed,
            tally,
        };
        run.stage("at first", budget);
        let victim = run.generator.random.usize(..3);
        run.nodes().kill(victim);
        // With one copy of each shard, a dead node leaves nothing to ask.
        if copies > 1 {
            run.stage("with a node down", budget);
        }
        run.nodes().restart(victim);
        run.nodes().settle(victim, 3);
        run.stage("after a restart", budget);
        run.nodes().add(0);
        run.stage("in a rebalance", budget);
        let history = run.nodes().call(0, async |client| client.history().await).unwrap();
        *run.tally.entry("evicted").or_default() +=
            history.iter().filter(|one| one.kind == "replica" && one.action == "evicted").count();
        tally = run.tally;
        coverage = run.stores.coverage;
    }
    coverage.assert_enough(500, 150);
    for label in [
        "with a node down",
        "after a restart",
        "in a rebalance",
        "after a write",
        "cycle",
        "group",
        "in part",
        "whole",
        "evicted",
    ] {
        assert!(tally.get(label) >= Some(&2), "too few for {label}: {tally:?}");
    }
}
