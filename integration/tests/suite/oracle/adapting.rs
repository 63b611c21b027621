//! Queries, writes, builds, evictions and restarts in random order, with every kind of derived table in the plans.

use std::collections::BTreeMap;
use std::time::Duration;

use tropism_adapt::{Adaptation, Sample};

use super::generate::Generator;
use super::{Pair, seeds};
use crate::support::PREFIXES;

const TECHNIQUES: [&str; 6] = ["groups", "groups", "groups", "extvp", "hops", "summary"];

/// Triple patterns in which `#` stands for a constant that varies, and what is around them.
struct Template {
    triples: Vec<String>,
    /// It has `@` for the triples.
    frame: String,
    is_over_all_graphs: bool,
}

impl Generator {
    fn edge(&mut self, variables: &mut u32) -> String {
        let near = format!(
            "?{}",
            ["a", "b", "c", "d", "e", "f", "g", "h"]
                [self.random.u32(..*variables).min(self.random.u32(..*variables)) as usize]
        );
        let far = match self.random.u8(..12) {
            0 | 1 => "#".to_owned(),
            2 => format!(":n{}", self.random.u8(..3)),
            3 => "?a".to_owned(),
            _ => {
                *variables += 1;
                format!("?{}", char::from(b'a' + *variables as u8 - 1))
            }
        };
        let (subject, object) = if self.random.u8(..3) > 0 { (near, far) } else { (far, near) };
        format!("{subject} :p{} {object} .", self.random.u8(..4))
    }

    fn frame(&mut self) -> String {
        let pattern = match self.random.u8(..12) {
            0 => "GRAPH :g0 { @ }",
            1 => "?a :p1 ?z OPTIONAL { @ }",
            2 => "?b :p1 ?z FILTER EXISTS { @ }",
            3 => "@ FILTER(?b != :n1)",
            4 => "@ VALUES ?b { :n0 :n1 :n2 7 }",
            5 => "{ @ } UNION { ?a :p1 ?b }",
            _ => "@",
        };
        let selection =
            ["*", "*", "?a", "?b ?c", "DISTINCT ?a", "(COUNT(*) AS ?n)", "(COUNT(*) AS ?n) (COUNT(DISTINCT ?c) AS ?m)"];
        format!("SELECT {} {{ {pattern} }}", selection[self.random.usize(..selection.len())])
    }

    fn template(&mut self, most: usize) -> Template {
        let mut variables = 1;
        let triples = (0..self.random.usize(2..=most)).map(|_| self.edge(&mut variables)).collect();
        Template { triples, frame: self.frame(), is_over_all_graphs: self.random.u8(..6) == 0 }
    }

    /// Often it is not quite the template, so that a table covers it in part or just fails to.
    fn instance(&mut self, template: &Template) -> String {
        let (mut triples, mut frame) = (template.triples.clone(), template.frame.clone());
        let at = self.random.usize(..triples.len());
        match self.random.u8(..10) {
            0 => triples.push(self.edge(&mut 2)),
            1 if at + 1 == triples.len() => triples.truncate(at),
            2 => triples[at] = triples[at].replace('#', "?y"),
            3 if at + 1 == triples.len() => triples[at] = triples[at].replace("?d", "#").replace("?e", "#"),
            4 | 5 => frame = self.frame(),
            _ => {}
        }
        self.random.shuffle(&mut triples);
        let constant = |triple: &String| triple.replace('#', &format!(":n{}", self.random.u32(..self.nodes)));
        frame.replace('@', &triples.iter().map(constant).collect::<Vec<_>>().join(" "))
    }
}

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
        let (plan, report) = (self.pair.fixture.explain(&text, false), self.pair.compare(&text, seed));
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

    /// `size` is about how many quads it may change.
    fn write(&mut self, size: usize) {
        let count = self.generator.random.usize(1..=size);
        let quads: String = (0..count).map(|_| self.generator.quad() + "\n").collect();
        let (node, predicate) = (self.generator.random.u8(..10), self.generator.random.u8(..4));
        match self.generator.random.u8(..6) {
            0 => self.pair.update(&format!(
                "DELETE {{ ?s :p{predicate} ?o }} WHERE {{ ?s :p{predicate} ?o FILTER(STRENDS(STR(?s), '{node}')) }}"
            )),
            1 => self.pair.update(&format!(
                "DELETE {{ GRAPH ?g {{ ?s ?p :n{node} }} }} WHERE {{ GRAPH ?g {{ ?s ?p :n{node} }} }}"
            )),
            2 => self.pair.update(&format!("DELETE DATA {{ {quads} }}")),
            // A document this long takes the bulk loader's way.
            3 => self.pair.load(&format!("{PREFIXES}{}", quads.repeat((600 << 10) / quads.len() / 2))),
            _ => self.pair.update(&format!("INSERT DATA {{ {quads} }}")),
        }
        self.pair.keep_graphs();
    }
}

fn exercise(seed: u64, (nodes, quads, most_triples): (u32, usize, usize), steps: usize, tally: &mut Tally) {
    let mut generator = Generator::new(seed, nodes);
    let pair = Pair::new(&mut generator, quads, crate::support::Fixture::with_memory(4 << 20));
    let templates: Vec<Template> = (0..6).map(|_| generator.template(most_triples)).collect();
    let budget = (quads as u64 * 16).max(6 << 10) << generator.random.u8(..4);
    // Where a group fits, a plan seldom needs the summary graph.
    let techniques = if seed % 5 == 4 { &TECHNIQUES[4..] } else { &TECHNIQUES };
    let mut run = Run { generator, pair, budget, techniques, patched: Vec::new() };
    let mut adaptation = run.start();
    for _ in 0..steps {
        let tables: Vec<u64> = adaptation.tables().unwrap().iter().map(|table| table.id).collect();
        match run.generator.random.u8(..40) {
            0..=5 => {
                run.write(quads / 50 + 6);
                run.patched = tables;
            }
            6..=8 => adaptation.advise(Duration::from_secs(run.generator.random.u64(..10))).unwrap(),
            9 => run.pair.fixture.store.merge().unwrap(),
            10 => run.generator.random.choice(tables).into_iter().for_each(|id| adaptation.drop_table(id).unwrap()),
            11 => {
                run.pair.fixture.stop(adaptation);
                // After a crash, too, the data is ahead of the saved tables.
                if run.generator.random.bool() {
                    run.write(3);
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
    seeds(30).for_each(|seed| {
        exercise(seed, ([6, 12, 18, 24, 60][seed as usize % 5], 60 + 20 * (seed % 3) as usize, 5), 150, &mut tally)
    });
    for kind in ["bitmap", "copy", "hops", "wpt", "iwpt", "jwpt", "pair", "summary", "evicted"] {
        assert!(tally.get(&(kind, true)) >= Some(&5), "too few with {kind} after a write: {tally:?}");
    }
}

#[test]
fn tables_of_many_blocks_agree_with_spareval() {
    let mut tally = Tally::new();
    seeds(1).for_each(|seed| exercise(seed, (5000, 16_000, 3), 50, &mut tally));
    assert!(tally.values().sum::<usize>() >= 10, "{tally:?}");
}
