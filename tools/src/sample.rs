//! A generated social network.
//!
//! It has large sets that barely meet, which is where a table for a join pays. Journalists are followed mostly by
//! bots, recalled goods are bought mostly by shops, and moderators mostly watch the bots.

use std::fmt::Display;
use std::io::{self, Write};

use fastrand::Rng;

use crate::cli::arguments::SampleArgs;

pub(crate) const NAMESPACE: &str = "http://example.org/";
pub(crate) const CITIES: u32 = 4;
pub(crate) const TOPICS: u32 = 4;

/// What some things are called, and how many there are.
#[derive(Clone, Copy)]
struct Population {
    name: &'static str,
    size: u32,
}

impl Population {
    fn new(name: &'static str, size: u32) -> Self {
        Self { name, size }
    }
}

struct SampleWriter<W> {
    out: W,
    random: Rng,
}

impl<W: Write> SampleWriter<W> {
    fn fact(&mut self, subject: &str, predicate: &str, object: impl Display) -> io::Result<()> {
        writeln!(self.out, "<{NAMESPACE}{subject}> <{NAMESPACE}{predicate}> {object} .")
    }

    /// Links `subject` to `count` random members of `targets`.
    fn links(&mut self, subject: &str, predicate: &str, count: u32, targets: Population) -> io::Result<()> {
        for _ in 0..count {
            let number = self.random.u32(..targets.size);
            self.fact(subject, predicate, format_args!("<{NAMESPACE}{}{number}>", targets.name))?;
        }
        Ok(())
    }

    /// 1 with the given chance in a hundred, or else 0.
    fn rarely(&mut self, percent: u32) -> u32 {
        (self.random.u32(..100) < percent).into()
    }
}

/// Writes the graph as N-Triples.
pub(crate) fn generate(SampleArgs { people, seed }: SampleArgs, out: impl Write) -> io::Result<()> {
    let mut generator = SampleWriter { out, random: Rng::with_seed(seed) };
    let one_for_every = |count: u32, name| Population::new(name, people.div_ceil(count));
    let persons = one_for_every(1, "person");
    let products = one_for_every(2, "product");
    let bots = one_for_every(5, "bot");
    let shops = one_for_every(5, "shop");
    let journalists = one_for_every(20, "journalist");
    let moderators = one_for_every(20, "moderator");
    let recalled = one_for_every(20, "recalled");
    for number in 0..people {
        let person = format!("person{number}");
        let age = generator.random.u32(18..90);
        generator.fact(&person, "name", format_args!("\"Person {number}\""))?;
        generator.fact(&person, "age", format_args!("\"{age}\"^^<http://www.w3.org/2001/XMLSchema#integer>"))?;
        for (predicate, count, targets) in [
            ("livesIn", 1, Population::new("city", CITIES)),
            ("caresAbout", 1, Population::new("topic", TOPICS)),
            ("follows", generator.random.u32(10..70), persons),
            ("follows", generator.rarely(4), journalists),
            ("bought", generator.random.u32(..60), products),
            ("bought", generator.rarely(4), recalled),
        ] {
            generator.links(&person, predicate, count, targets)?;
        }
    }
    // The bots and the shops make up most of the links that a person rarely has.
    for (subjects, predicate, count, targets) in [
        (journalists, "writesFor", 1, Population::new("paper", 8)),
        (recalled, "recalledFor", 1, Population::new("fault", 6)),
        (moderators, "moderates", 1, Population::new("forum", 8)),
        (moderators, "follows", 1, persons),
        (moderators, "follows", 240, bots),
        (bots, "follows", 60, journalists),
        (shops, "bought", 60, recalled),
    ] {
        for number in 0..subjects.size {
            generator.links(&format!("{}{number}", subjects.name), predicate, count, targets)?;
        }
    }
    generator.out.flush()
}
