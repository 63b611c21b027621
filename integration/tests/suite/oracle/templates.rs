//! Queries that repeat with small differences, and the writes between them.

use super::StoreAndModel;
use super::generate::Generator;
use crate::support::PREFIXES;

/// Triple patterns in which `#` stands for a constant that varies, and what is around them.
pub(super) struct QueryTemplate {
    pub triples: Vec<String>,
    /// It has `@` for the triples.
    pub frame: String,
    pub is_over_all_graphs: bool,
}

impl Generator {
    /// A triple pattern that joins one of the first `variables` variables to a constant, or to one more variable.
    fn edge(&mut self, variables: &mut u32) -> String {
        // The smaller of two draws favours the first variables, which makes stars.
        let joined = self.random.u32(..*variables).min(self.random.u32(..*variables));
        let near = format!("?{}", char::from(b'a' + joined as u8));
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

    pub(super) fn template(&mut self, most: usize) -> QueryTemplate {
        let mut variables = 1;
        let triples = (0..self.random.usize(2..=most)).map(|_| self.edge(&mut variables)).collect();
        QueryTemplate { triples, frame: self.frame(), is_over_all_graphs: self.random.u8(..6) == 0 }
    }

    /// Often it is not quite the template, so that a table covers it in part or just fails to.
    pub(super) fn instance(&mut self, template: &QueryTemplate) -> String {
        let mut triples = template.triples.clone();
        let mut frame = template.frame.clone();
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

impl StoreAndModel {
    /// `size` is about how many quads it may change.
    pub(super) fn write(&mut self, generator: &mut Generator, size: usize) {
        let count = generator.random.usize(1..=size);
        let quads: String = (0..count).map(|_| generator.quad() + "\n").collect();
        let node = generator.random.u8(..10);
        let predicate = generator.random.u8(..4);
        match generator.random.u8(..6) {
            0 => self.update(&format!(
                "DELETE {{ ?s :p{predicate} ?o }} WHERE {{ ?s :p{predicate} ?o FILTER(STRENDS(STR(?s), '{node}')) }}"
            )),
            1 => self.update(&format!(
                "DELETE {{ GRAPH ?g {{ ?s ?p :n{node} }} }} WHERE {{ GRAPH ?g {{ ?s ?p :n{node} }} }}"
            )),
            2 => self.update(&format!("DELETE DATA {{ {quads} }}")),
            // A document this long takes the bulk loader's way.
            3 => self.load(&format!("{PREFIXES}{}", quads.repeat((600 << 10) / quads.len() / 2))),
            _ => self.update(&format!("INSERT DATA {{ {quads} }}")),
        }
        self.keep_graphs();
    }
}
