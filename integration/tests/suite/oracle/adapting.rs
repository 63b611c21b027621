//! Queries, writes, builds, evictions and restarts in random order, with every kind of derived table in the plans.

use std::collections::BTreeMap;
use std::time::Duration;

use tropism_adapt::{Adaptation, SampleQuery};

use super::generate::Generator;
use super::templates::QueryTemplate;
use super::{Coverage, StoreAndModel, seeds};

const TECHNIQUES: [&str; 6] = ["groups", "groups", "groups", "extvp", "hops", "summary"];

#[derive(Debug, Default)]
struct TableTally {
    /// How many answers each form of table had a part in, before any write had changed it.
    before_write: BTreeMap<String, usize>,
    /// The same for tables that had been through a write. It also counts the evictions.
    after_write: BTreeMap<String, usize>,
    coverage: Coverage,
}

impl TableTally {
    fn add(&mut self, label: &str, is_after_write: bool, count: usize) {
        let counts = if is_after_write { &mut self.after_write } else { &mut self.before_write };
        *counts.entry(label.to_owned()).or_default() += count;
    }
}

/// The size of one seed's graph and queries.
struct SeedScale {
    nodes: u32,
    quads: usize,
    most_triples: usize,
}

struct AdaptingRun {
    generator: Generator,
    stores: StoreAndModel,
    budget: u64,
    techniques: &'static [&'static str],
    /// The tables that existed at the last write.
    patched: Vec<u64>,
}

impl AdaptingRun {
    fn start(&mut self) -> Adaptation {
        self.stores.fixture.adapt(self.budget, &self.techniques.join(","))
    }

    fn ask(&mut self, adaptation: &Adaptation, template: &QueryTemplate, seed: u64, tally: &mut TableTally) {
        let text = self.generator.instance(template);
        let options = &mut self.stores.fixture.options;
        options.derived = if self.generator.random.bool() { Some(adaptation.forced()) } else { adaptation.derived() };
        options.union_default_graph = template.is_over_all_graphs;
        if self.generator.random.u8(..4) == 0 {
            self.stores.fixture.build(
                adaptation,
                &text,
                self.techniques[self.generator.random.usize(..self.techniques.len())],
            );
        }
        let plan = self.stores.fixture.explain(&text, false);
        let report = self.stores.compare(&text, seed);
        tally.add("summary", !self.patched.is_empty(), usize::from(plan.contains("summary graph")));
        if let Some(report) = report {
            for table in report.used.iter().map(|id| adaptation.table(*id).unwrap().table) {
                let is_far = table.definition.kind == "extvp" && table.definition.predicates.len() > 2;
                tally.add(if is_far { "hops" } else { table.form }, self.patched.contains(&table.id), 1);
            }
            adaptation.observe(report, SampleQuery::default());
        }
        self.stores.fixture.options.union_default_graph = false;
    }
}

fn exercise(
    seed: u64,
    SeedScale { nodes, quads, most_triples }: SeedScale,
    techniques: &'static [&'static str],
    tally: &mut TableTally,
) {
    let mut generator = Generator::new(seed, nodes);
    let stores =
        StoreAndModel::new(&mut generator, quads, crate::support::Fixture::with_memory(4 << 20), tally.coverage);
    let templates: Vec<QueryTemplate> = (0..6).map(|_| generator.template(most_triples)).collect();
    // The budgets are small enough that tables must often make room.
    let budget = (quads as u64 * 16).max(6 << 10) << generator.random.u8(..4);
    let mut run = AdaptingRun { generator, stores, budget, techniques, patched: Vec::new() };
    let mut adaptation = run.start();
    for _ in 0..150 {
        let tables: Vec<u64> = adaptation.tables().unwrap().iter().map(|table| table.id).collect();
        match run.generator.random.u8(..40) {
            0..=5 => {
                run.stores.write(&mut run.generator, quads / 50 + 6);
                run.patched = tables;
            }
            6..=8 => adaptation.advise(Duration::from_secs(run.generator.random.u64(..10))).unwrap(),
            9 => run.stores.fixture.store.merge().unwrap(),
            10 => {
                if let Some(id) = run.generator.random.choice(tables) {
                    adaptation.drop_table(id).unwrap();
                }
            }
            11 => {
                run.stores.fixture.stop(adaptation);
                // After a crash, too, the data is ahead of the saved tables.
                if run.generator.random.bool() {
                    run.stores.write(&mut run.generator, 3);
                }
                run.stores.fixture = run.stores.fixture.reopen();
                adaptation = run.start();
            }
            _ => {
                let template = &templates[run.generator.random.usize(..templates.len())];
                run.ask(&adaptation, template, seed, tally);
            }
        }
        assert!(adaptation.totals().bytes <= budget, "seed {seed}");
    }
    let history = adaptation.history().unwrap();
    tally.add("evicted", true, history.iter().filter(|decision| decision.action == "evicted").count());
    tally.coverage = run.stores.coverage;
}

#[test]
fn every_kind_of_table_agrees_with_spareval_between_writes_builds_evictions_and_restarts() {
    let mut tally = TableTally::default();
    for seed in seeds(30) {
        // Where a group fits, a plan seldom needs the summary graph.
        let techniques = if seed % 5 == 4 { &TECHNIQUES[4..] } else { &TECHNIQUES };
        exercise(
            seed,
            SeedScale {
                nodes: [6, 12, 18, 24, 60][seed as usize % 5],
                quads: 60 + 20 * (seed % 3) as usize,
                most_triples: 5,
            },
            techniques,
            &mut tally,
        );
    }
    // Only in a sparse graph does a reduction keep so few rows that they are copied.
    for seed in seeds(8) {
        exercise(seed, SeedScale { nodes: 400, quads: 300, most_triples: 2 }, &["extvp"], &mut tally);
    }
    tally.coverage.assert_enough(3000, 500);
    for kind in ["bitmap", "copy", "hops", "wpt", "iwpt", "jwpt", "pair", "summary", "evicted"] {
        assert!(tally.after_write.get(kind) >= Some(&5), "too few with {kind} after a write: {tally:?}");
    }
}

#[test]
fn tables_of_many_blocks_agree_with_spareval() {
    let mut tally = TableTally::default();
    for seed in seeds(1) {
        exercise(seed, SeedScale { nodes: 2000, quads: 16_000, most_triples: 3 }, &TECHNIQUES, &mut tally);
    }
    tally.coverage.assert_enough(80, 10);
    assert!(tally.before_write.values().chain(tally.after_write.values()).sum::<usize>() >= 10, "{tally:?}");
}
