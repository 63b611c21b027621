//! Queries, writes, builds, evictions and restarts in random order, with every kind of derived table in the plans.

use std::collections::BTreeMap;
use std::time::Duration;

use tropism_adapt::{Adaptation, Sample};

use super::generate::Generator;
use super::templates::Template;
use super::{Pair, seeds};

const TECHNIQUES: [&str; 6] = ["groups", "groups", "groups", "extvp", "hops", "summary"];

/// How many answers each kind of table had a part in, before any write and after one.
type Tally = BTreeMap<(&'static str, bool), usize>;

struct Run {
    generator: Generator,
    pair: Pair,
    budget: u64,
    techniques: &'static [&'static str],
    /// The tables that existed at the last write.
    patched: Vec<u64>,
}

impl Run {
    fn start(&mut self) -> Adaptation {
        self.pair.fixture.adapt(self.budget, &self.techniques.join(","))
    }

    fn ask(&mut self, adaptation: &Adaptation, template: &Template, seed: u64, tally: &mut Tally) {
        let text = self.generator.instance(template);
        let options = &mut self.pair.fixture.options;
        options.derived = if self.generator.random.bool() { Some(adaptation.forced()) } else { adaptation.derived() };
        options.union_default_graph = template.is_over_all_graphs;
        if self.generator.random.u8(..4) == 0 {
            self.pair.fixture.build(
                adaptation,
                &text,
                self.techniques[self.generator.random.usize(..self.techniques.len())],
            );
        }
        let plan = self.pair.fixture.explain(&text, false);
        let report = self.pair.compare(&text, seed);
        *tally.entry(("summary", !self.patched.is_empty())).or_default() += usize::from(plan.contains("summary graph"));
        if let Some(report) = report {
            for table in report.used.iter().map(|id| adaptation.table(*id).unwrap().0) {
                let is_far = table.definition.kind == "extvp" && table.definition.predicates.len() > 2;
                *tally
                    .entry((if is_far { "hops" } else { table.form }, self.patched.contains(&table.id)))
                    .or_default() += 1;
            }
            adaptation.observe(report, Sample::default());
        }
        self.pair.fixture.options.union_default_graph = false;
    }
}

fn exercise(
    seed: u64,
    (nodes, quads, most_triples): (u32, usize, usize),
    techniques: &'static [&'static str],
    tally: &mut Tally,
) {
    let mut generator = Generator::new(seed, nodes);
    let pair = Pair::new(&mut generator, quads, crate::support::Fixture::with_memory(4 << 20));
    let templates: Vec<Template> = (0..6).map(|_| generator.template(most_triples)).collect();
    let budget = (quads as u64 * 16).max(6 << 10) << generator.random.u8(..4);
    let mut run = Run { generator, pair, budget, techniques, patched: Vec::new() };
    let mut adaptation = run.start();
    for _ in 0..150 {
        let tables: Vec<u64> = adaptation.tables().unwrap().iter().map(|table| table.id).collect();
        match run.generator.random.u8(..40) {
            0..=5 => {
                run.pair.write(&mut run.generator, quads / 50 + 6);
                run.patched = tables;
            }
            6..=8 => adaptation.advise(Duration::from_secs(run.generator.random.u64(..10))).unwrap(),
            9 => run.pair.fixture.store.merge().unwrap(),
            10 => run.generator.random.choice(tables).into_iter().for_each(|id| adaptation.drop_table(id).unwrap()),
            11 => {
                run.pair.fixture.stop(adaptation);
                // After a crash, too, the data is ahead of the saved tables.
                if run.generator.random.bool() {
                    run.pair.write(&mut run.generator, 3);
                }
                run.pair.fixture = run.pair.fixture.reopen();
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
    *tally.entry(("evicted", true)).or_default() +=
        history.iter().filter(|decision| decision.action == "evicted").count();
}

#[test]
fn every_kind_of_table_agrees_with_spareval_between_writes_builds_evictions_and_restarts() {
    let mut tally = Tally::new();
    for seed in seeds(30) {
        // Where a group fits, a plan seldom needs the summary graph.
        let techniques = if seed % 5 == 4 { &TECHNIQUES[4..] } else { &TECHNIQUES };
        exercise(
            seed,
            ([6, 12, 18, 24, 60][seed as usize % 5], 60 + 20 * (seed % 3) as usize, 5),
            techniques,
            &mut tally,
        );
    }
    // Only in a sparse graph does a reduction keep so few rows that they are copied.
    seeds(8).for_each(|seed| exercise(seed, (400, 300, 2), &["extvp"], &mut tally));
    for kind in ["bitmap", "copy", "hops", "wpt", "iwpt", "jwpt", "pair", "summary", "evicted"] {
        assert!(tally.get(&(kind, true)) >= Some(&5), "too few with {kind} after a write: {tally:?}");
    }
}

#[test]
fn tables_of_many_blocks_agree_with_spareval() {
    let mut tally = Tally::new();
    seeds(1).for_each(|seed| exercise(seed, (2000, 16_000, 3), &TECHNIQUES, &mut tally));
    assert!(tally.values().sum::<usize>() >= 10, "{tally:?}");
}
