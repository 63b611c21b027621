//! A generated social network, and a workload on it that changes from phase to phase.
//!
//! Each question joins two large sets that barely meet, which is where a derived table pays. Journalists are followed
//! mostly by bots, recalled goods are bought mostly by shops, and moderators mostly watch the bots.

use std::fmt::Display;
use std::io::{self, Write};

use fastrand::Rng;

use crate::cli::Sample;

const NAMESPACE: &str = "http://example.org/";
const CITIES: u32 = 4;
const TOPICS: u32 = 4;

/// What some things are called, and how many there are.
type Kind = (&'static str, u32);

/// What people want to know for a while.
pub(crate) struct Phase {
    pub question: &'static str,
    /// `CITY` and `TOPIC` stand for constants that change from query to query.
    template: &'static str,
}

pub(crate) const PHASES: [Phase; 3] = [
    Phase {
        question: "Which journalists do the people of a city follow?",
        template: "SELECT ?paper (COUNT(*) AS ?readers) { ?reader :livesIn CITY ; :follows ?writer . ?writer :writesFor ?paper } GROUP BY ?paper",
    },
    Phase {
        question: "Which recalled products did the people of a city buy?",
        template: "SELECT ?reason (COUNT(*) AS ?owners) { ?owner :livesIn CITY ; :bought ?product . ?product :recalledFor ?reason } GROUP BY ?reason",
    },
    Phase {
        question: "Which moderators follow the people who care about a topic?",
        template: "SELECT ?forum (COUNT(*) AS ?links) { ?member :caresAbout TOPIC . ?moderator :follows ?member ; :moderates ?forum } GROUP BY ?forum",
    },
];

impl Phase {
    pub(crate) fn query(&self, random: &mut Rng) -> String {
        let text = self.template.replace("CITY", &format!(":city{}", random.u32(..CITIES)));
        format!("PREFIX : <{NAMESPACE}> {}", text.replace("TOPIC", &format!(":topic{}", random.u32(..TOPICS))))
    }
}

struct Generator<W> {
    out: W,
    random: Rng,
}

impl<W: Write> Generator<W> {
    fn fact(&mut self, subject: &str, predicate: &str, object: impl Display) -> io::Result<()> {
        writeln!(self.out, "<{NAMESPACE}{subject}> <{NAMESPACE}{predicate}> {object} .")
    }

    /// Links `subject` to `count` things of a kind.
    fn links(&mut self, subject: &str, predicate: &str, count: u32, (kind, total): Kind) -> io::Result<()> {
        (0..count).try_for_each(|_| {
            let number = self.random.u32(..total);
            self.fact(subject, predicate, format_args!("<{NAMESPACE}{kind}{number}>"))
        })
    }

    /// 1 with the given chance in a hundred, or else 0.
    fn rarely(&mut self, percent: u32) -> u32 {
        (self.random.u32(..100) < percent).into()
    }
}

/// Writes the graph as N-Triples.
pub(crate) fn generate(Sample { people, seed }: Sample, out: impl Write) -> io::Result<()> {
    let mut generator = Generator { out, random: Rng::with_seed(seed) };
    let [persons, products, bots, shops, journalists, moderators, recalled] = [
        ("person", 1),
        ("product", 2),
        ("bot", 5),
        ("shop", 5),
        ("journalist", 20),
        ("moderator", 20),
        ("recalled", 20),
    ]
    .map(|(kind, one_in)| (kind, people.div_ceil(one_in)));
    for number in 0..people {
        let person = format!("person{number}");
        let age = generator.random.u32(18..90);
        generator.fact(&person, "name", format_args!("\"Person {number}\""))?;
        generator.fact(&person, "age", format_args!("\"{age}\"^^<http://www.w3.org/2001/XMLSchema#integer>"))?;
        for (predicate, count, kind) in [
            ("livesIn", 1, ("city", CITIES)),
            ("caresAbout", 1, ("topic", TOPICS)),
            ("follows", generator.random.u32(10..70), persons),
            ("follows", generator.rarely(4), journalists),
            ("bought", generator.random.u32(..60), products),
            ("bought", generator.rarely(4), recalled),
        ] {
            generator.links(&person, predicate, count, kind)?;
        }
    }
    for ((kind, total), predicate, count, targets) in [
        (journalists, "writesFor", 1, ("paper", 8)),
        (recalled, "recalledFor", 1, ("fault", 6)),
        (moderators, "moderates", 1, ("forum", 8)),
        (moderators, "follows", 1, persons),
        (moderators, "follows", 240, bots),
        (bots, "follows", 60, journalists),
        (shops, "bought", 60, recalled),
    ] {
        (0..total).try_for_each(|number| generator.links(&format!("{kind}{number}"), predicate, count, targets))?;
    }
    generator.out.flush()
}
