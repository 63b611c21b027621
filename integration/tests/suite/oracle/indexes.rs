//! Filters, sorts and paths with every kind of index in their plans, between writes and restarts.
//!
//! Each answer is compared with that of a store which does not adapt. Where the terms are plain, spareval has its say
//! too.

use std::collections::BTreeMap;
use std::time::Duration;

use tropism_adapt::SampleQuery;

use super::searches::SearchGenerator;
use super::{Coverage, StoreAndModel, seeds};
use crate::support::{Fixture, PREFIXES, eventually};

const KINDS: &str = "text,order,closure,spatial";
/// What a plan says when it reads each kind.
const USES: [&str; 6] = [
    "found by text index",
    "found by order index",
    "of order index",
    "spatial index",
    "found by closure",
    "of closure",
];

/// How many answers with rows each use had a part in, by the stage of the test.
type UseTally = BTreeMap<(&'static str, &'static str), usize>;

struct IndexRun {
    generator: SearchGenerator,
    stores: StoreAndModel,
    plain: Fixture,
    is_odd: bool,
    /// What has been inserted, so that deletes find something.
    quads: Vec<String>,
    seed: u64,
}

impl IndexRun {
    fn new(seed: u64, nodes: u32, is_odd: bool, fixture: Fixture) -> Self {
        let mut generator = SearchGenerator::new(seed, nodes, is_odd);
        let mut quads = Vec::from_iter((0..nodes * 8).map(|_| generator.quad()));
        if seed.is_multiple_of(3) {
            quads.extend(generator.ring(36));
        }
        let stores = StoreAndModel { fixture, model: Default::default(), coverage: Coverage::default() };
        let mut run = Self { generator, stores, plain: Fixture::new(), is_odd, quads, seed };
        let data = format!("{PREFIXES}{}", run.quads.join("\n"));
        run.stores.load(&data);
        run.plain.add("data.trig", None, None, data.as_bytes());
        run
    }

    fn write(&mut self) {
        let count = self.generator.random.usize(1..8);
        let update = if self.generator.random.bool() {
            let quads = Vec::from_iter((0..count).map(|_| self.generator.quad()));
            self.quads.extend(quads.clone());
            format!("INSERT DATA {{ {} }}", quads.join(" "))
        } else {
            let quads = (0..count).map(|_| self.quads.swap_remove(self.generator.random.usize(..self.quads.len())));
            format!("DELETE DATA {{ {} }}", Vec::from_iter(quads).join(" "))
        };
        self.stores.update(&update);
        self.plain.update(&update);
    }

    fn choose_dataset(&mut self) {
        let is_union = self.generator.random.u8(..4) == 0;
        self.stores.fixture.options.union_default_graph = is_union;
        self.plain.options.union_default_graph = is_union;
    }

    fn ask(&mut self, text: &str, stage: &'static str, tally: &mut UseTally) {
        let is_ordered = text.rsplit('}').next().unwrap().contains("ORDER BY");
        let answer = |fixture: &Fixture| if is_ordered { fixture.ordered(text) } else { fixture.rows(text) };
        let expected = answer(&self.plain);
        let fixture = &self.stores.fixture;
        let plan = fixture.explain(text, false);
        assert_eq!(answer(fixture), expected, "seed {}: {text}\n{}", self.seed, fixture.explain(text, true));
        if !self.is_odd {
            self.stores.compare(text, self.seed);
        }
        for used in USES.into_iter().filter(|used| !expected.is_empty() && plan.contains(used)) {
            *tally.entry((stage, used)).or_default() += 1;
        }
    }
}

fn assert_each_use(tally: &UseTally, stages: &[&'static str], least: usize) {
    println!("{tally:?}");
    for key in stages.iter().flat_map(|stage| USES.map(|used| (*stage, used))) {
        assert!(tally.get(&key) >= Some(&least), "too few answers for {key:?}: {tally:#?}");
    }
}

#[test]
fn every_kind_of_index_gives_the_same_answers_between_writes_and_restarts() {
    let mut tally = UseTally::new();
    for seed in seeds(8) {
        let is_odd = seed % 4 != 0;
        let mut run = IndexRun::new(seed, if is_odd { 48 } else { 36 }, is_odd, Fixture::with_memory(4 << 20));
        let mut adaptation = run.stores.fixture.adapt(u64::MAX / 2, KINDS);
        let mut stage = "as built";
        // A stage lasts a while before the first write, and again after each restart.
        let mut quiet_until = 60;
        for step in 0..300 {
            match run.generator.random.u8(..40) {
                0..=9 if step > quiet_until => {
                    run.write();
                    stage = "after a write";
                }
                11 => adaptation.advise(Duration::from_secs(1)).unwrap(),
                12 => run.stores.fixture.store.merge().unwrap(),
                10 if step > quiet_until => {
                    run.stores.fixture.stop(adaptation);
                    run.stores.fixture = run.stores.fixture.reopen();
                    adaptation = run.stores.fixture.adapt(u64::MAX / 2, KINDS);
                    stage = "after a restart";
                    quiet_until = step + 15;
                }
                _ => {
                    let text = run.generator.query();
                    run.choose_dataset();
                    run.stores.fixture.options.derived = Some(adaptation.forced());
                    // Groups and ExtVP tables must mind the sets of a join too.
                    let techniques = if step % 8 == 0 { format!("{KINDS},groups,extvp") } else { KINDS.into() };
                    run.stores.fixture.build(&adaptation, &text, &techniques);
                    run.ask(&text, stage, &mut tally);
                    run.stores.fixture.options.derived = adaptation.derived();
                    run.ask(&text, "by cost", &mut tally);
                    adaptation.observe(run.stores.fixture.plan(&text), SampleQuery::default());
                }
            }
        }
        // The writes are small, so a patch follows each, unless it breaks a closure's large cycle.
        for decision in adaptation.history().unwrap().iter().filter(|decision| decision.action == "rebuilt") {
            let is_closure = decision.definition.kind == "closure";
            assert!(is_closure && !decision.reason.contains("too much"), "{decision:?}");
        }
    }
    assert_each_use(&tally, &["as built", "after a write", "after a restart"], 3);
}

#[test]
fn every_kind_of_index_gives_the_same_answers_on_a_cluster() {
    let mut tally = UseTally::new();
    for seed in seeds(2) {
        let copies = 1 + seed % 2;
        let mut run = IndexRun::new(seed, 900, true, Fixture::in_cluster(3, &[&format!("replicas={copies}")]));
        for stage in ["at first", "after a restart"] {
            for _ in 0..70 {
                let text = run.generator.query();
                let nodes = run.stores.fixture.nodes.as_ref().unwrap();
                for node in 0..nodes.len() {
                    nodes.build(node, &text, 1, KINDS);
                }
                run.write();
                run.ask(&text, stage, &mut tally);
            }
            let nodes = run.stores.fixture.nodes.as_ref().unwrap();
            let victim = run.generator.random.usize(..3);
            nodes.kill(victim);
            nodes.restart(victim);
            nodes.settle(victim, 3);
            for node in 0..nodes.len() {
                eventually(|| nodes.rows(node, "SELECT (COUNT(*) AS ?n) { ?s ?p ?o }"));
            }
        }
    }
    assert_each_use(&tally, &["at first", "after a restart"], 1);
}
