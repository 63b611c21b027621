//! Random templates of reports: groupings, `DISTINCT` and top-k over connected patterns, with a constant that varies.

use super::generate::Generator;

/// Where the parameter is. Each binds `?a`.
const STARTS: [&str; 9] = [
    "?a :p0 KEY .",
    "KEY :p0 ?a .",
    "?a :p0 ?k . ?k :p0 KEY .",
    "?a :p0 KEY . KEY :p2 [] .",
    "?a :p0+ KEY .",
    "KEY (:p0|^:p2)* ?a .",
    "VALUES ?k { KEY } ?a :p0 ?k .",
    "?a :p0 ?k FILTER (?k = KEY)",
    "?a :p0 [] .",
];

/// Each binds `?b`, or may.
const JOINS: [&str; 10] = [
    "?a :p0 ?b .",
    "?b :p0 ?a .",
    "?a :p2 ?b .",
    "?a :p0 ?b . ?b :p0 ?a .",
    "OPTIONAL { ?a :p2 ?b }",
    "{ ?a :p0 ?b } UNION { ?b :p2 ?a }",
    "?a :p0 ?m . ?m :p2* ?b .",
    "?a :p3 ?m BIND (STR(?m) AS ?b)",
    "GRAPH :g0 { ?a :p2 ?b }",
    "{ SELECT ?a (COUNT(*) AS ?b) { ?a :p0 [] } GROUP BY ?a }",
];

const EXTRAS: [&str; 14] = [
    "",
    "",
    "",
    "",
    "FILTER (?n > 2)",
    "MINUS { ?a :p2 ?x }",
    "MINUS { ?b :p0 KEY }",
    "FILTER NOT EXISTS { ?a :p2 ?x . ?x :p0 KEY }",
    "FILTER EXISTS { ?a :p0 ?x MINUS { ?x :p2 [] } }",
    "OPTIONAL { ?a :p2 ?x OPTIONAL { ?x :p0 ?y } }",
    "{ ?a :p0 ?x OPTIONAL { ?x :p2 ?b } }",
    "{ ?a :p0 ?x MINUS { ?x :p2 ?b } }",
    "{ SELECT ?a { ?a :v ?x } ORDER BY DESC(?x) ?a LIMIT 9 }",
    "{ SELECT DISTINCT ?a { ?a :p0 ?x . ?x :p0 KEY } }",
];

/// What comes before the pattern, and what comes after it.
const HEADS: [(&str, &str); 12] = [
    ("?b (COUNT(*) AS ?c) (SUM(?n) AS ?s)", "GROUP BY ?b"),
    ("?b (MIN(?n) AS ?c) (MAX(?n) AS ?s)", "GROUP BY ?b"),
    ("?a (COUNT(?b) AS ?c) (SUM(?n) AS ?s)", "GROUP BY ?a HAVING (SUM(?n) > 3)"),
    ("(COUNT(*) AS ?c) (SUM(?n) AS ?s) (MAX(?n) AS ?m2)", ""),
    ("?n (COUNT(DISTINCT ?b) AS ?c) (MAX(STR(?a)) AS ?s)", "GROUP BY ?n"),
    ("?a (SUM(?n) AS ?s)", "GROUP BY ?a ORDER BY DESC(?s) ?a LIMIT 2"),
    ("?n (COUNT(*) AS ?c)", "GROUP BY ?n ORDER BY ?c ?n LIMIT 2 OFFSET 1"),
    ("?a ?n", "ORDER BY DESC(?n) ?a LIMIT 2"),
    ("DISTINCT ?a ?n", "ORDER BY ?n ?a LIMIT 3"),
    ("DISTINCT ?b", ""),
    ("?a ?b (?n * 2 AS ?s)", ""),
    ("?a", ""),
];

impl Generator {
    /// A query with `KEY` for its parameter.
    pub(super) fn report(&mut self) -> String {
        // One in five is any query at all, with one of its constants for the parameter.
        if self.random.u8(..5) == 0 {
            return self.query().replace(":n1 ", "KEY ");
        }
        let start = self.pick(&STARTS);
        let join = self.pick(&JOINS);
        let extra = self.pick(&EXTRAS);
        let (projection, modifiers) = HEADS[self.random.usize(..HEADS.len())];
        format!("SELECT {projection} {{ {start} ?a :v ?n . {join} {extra} }} {modifiers}")
    }

    pub(super) fn with_key(&mut self, report: &str) -> String {
        report.replace("KEY", &self.node())
    }

    /// A quad of the usual sort, or one with a number for the reports to add up. Few of those are no integers.
    pub(super) fn quad_or_number(&mut self) -> String {
        match self.random.u8(..30) {
            0 => format!("{} :v 2.5 .", self.node()),
            1..=8 => format!("{} :v {} .", self.node(), self.random.i8(-2..9)),
            _ => self.quad(),
        }
    }
}
