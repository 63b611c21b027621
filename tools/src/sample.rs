//! A generated social network, and a workload on it that changes from phase to phase.

use std::fmt::Display;
use std::io::{self, Write};

use fastrand::Rng;

use crate::cli::Sample;

const NAMESPACE: &str = "http://example.org/";
const CITIES: u32 = 12;
const TOPICS: u32 = 12;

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

    /// Links `subject` to `count` of the `total` things of a kind.
    fn links(&mut self, subject: &str, predicate: &str, count: u32, kind: &str, total: u32) -> io::Result<()> {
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
    let (mut generator, products) = (Generator { out, random: Rng::with_seed(seed) }, people / 2);
    for number in 0..people {
        let person = format!("person{number}");
        let age = generator.random.u32(18..90);
        generator.fact(&person, "name", format_args!("\"Person {number}\""))?;
        generator.fact(&person, "age", format_args!("\"{age}\"^^<http://www.w3.org/2001/XMLSchema#integer>"))?;
        for (predicate, count, kind, total) in [
            ("livesIn", 1, "city", CITIES),
            ("caresAbout", 1, "topic", TOPICS),
            ("follows", generator.random.u32(10..120), "person", people),
            ("bought", generator.random.u32(..80), "product", products),
            ("writesFor", generator.rarely(4), "paper", 8),
            ("moderates", generator.rarely(4), "forum", 8),
        ] {
            generator.links(&person, predicate, count, kind, total)?;
        }
    }
    for number in 0..products {
        let (product, recalled) = (format!("product{number}"), generator.rarely(5));
        generator.fact(&product, "name", format_args!("\"Product {number}\""))?;
        generator.links(&product, "recalledFor", recalled, "fault", 6)?;
    }
    generator.out.flush()
}
