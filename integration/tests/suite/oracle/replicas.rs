//! Queries, writes, builds, evictions, a death and a rebalance on a cluster, with replicas in the plans.

use std::collections::BTreeMap;

use super::generate::Generator;
use super::templates::Template;
use super::{Pair, seeds};
use crate::support::{Fixture, Nodes, eventually};

const CYCLES: [&[&str]; 2] =
    [&["?a :p0 ?b .", "?b :p2 ?c .", "?c :p0 ?a .", "?c :p3 # ."], &["?a :p3 ?b .", "?c :p3 ?b .", "?a :p0 ?c ."]];

struct Run {
    generator: Generator,
    pair: Pair,
    templates: Vec<Template>,
    seed: u64,
    /// How many answers came from replicas, by what was special about them.
    tally: BTreeMap<&'static str, usize>,
}

impl Run {
    fn nodes(&self) -> &Nodes {
        self.pair.fixture.nodes.as_ref().unwrap()
    }

    fn ask(&mut self, text: &str, labels: &[&'static str]) {
        let plan = self.pair.compare(text, self.seed).map(|_| self.pair.fixture.explain(text, false));
        if let Some(plan) = plan.filter(|plan| plan.contains("(replica ")) {
            let in_plan = [("group", "of group"), ("in part", "Exchange"), ("whole", "no exchange")];
            for label in labels
                .iter()
                .copied()
                .chain(in_plan.into_iter().filter(|(_, words)| plan.contains(words)).map(|(label, _)| label))
            {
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
        self.pair.fixture.options.union_default_graph = self.templates[number].is_over_all_graphs;
        self.ask(&first, &labels);
        for _ in 0..3 {
            self.pair.fixture.options.union_default_graph = false;
            self.pair.write(&mut self.generator, 6);
            self.pair.fixture.options.union_default_graph = self.templates[number].is_over_all_graphs;
            self.ask(&first, &["after a write"]);
            let other = self.generator.instance(&self.templates[number]);
            self.ask(&other, &labels);
        }
        self.pair.fixture.options.union_default_graph = false;
        let query = self.generator.query();
        let node = self.nodes().any();
        self.ask(&query, &[]);
        if let Some(table) =
            self.generator.random.choice(self.nodes().tables(node)).filter(|_| self.generator.random.u8(..4) == 0)
        {
            // The advisor may have evicted it meanwhile.
            let _ = self.nodes().call(node, async |client| client.drop_table(table.id).await);
        }
    }

    fn stage(&mut self, stage: &'static str, budget: u64) {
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
    for seed in seeds(2) {
        let copies = 1 + seed % 2;
        let budget = 12 << 10;
        let fixture = Fixture::in_cluster(3, &[&format!("replicas={copies}"), &format!("adapt-budget={budget}")]);
        let mut generator = Generator::new(seed, 12 + 6 * (seed % 3) as u32);
        let cycle = |triples: &[&str]| Template {
            triples: triples.iter().map(|triple| triple.to_string()).collect(),
            frame: "SELECT * { @ }".into(),
            is_over_all_graphs: false,
        };
        let templates = CYCLES.map(cycle).into_iter().chain((0..5).map(|_| generator.template(4))).collect();
        let mut run = Run { pair: Pair::new(&mut generator, 200, fixture), generator, templates, seed, tally };
        run.stage("at first", budget);
        let victim = run.generator.random.usize(..3);
        run.nodes().kill(victim);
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
    }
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
