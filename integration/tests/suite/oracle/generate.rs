//! Random graphs, queries and updates over a small vocabulary, so that joins find partners.

use fastrand::Rng;

const VARIABLES: [&str; 4] = ["?a", "?b", "?c", "?d"];
pub(super) const GRAPHS: [&str; 3] = [":g0", ":g1", ":n0"];

pub(super) struct Generator {
    pub random: Rng,
    /// How many resources there are.
    pub nodes: u32,
    variables_made: u32,
}

impl Generator {
    pub(super) fn new(seed: u64, nodes: u32) -> Self {
        Self { random: Rng::with_seed(seed), nodes, variables_made: 0 }
    }

    pub(super) fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options[self.random.usize(..options.len())]
    }

    fn several(
        &mut self,
        counts: std::ops::RangeInclusive<usize>,
        separator: &str,
        mut one: impl FnMut(&mut Self) -> String,
    ) -> String {
        (0..self.random.usize(counts)).map(|_| one(self)).collect::<Vec<_>>().join(separator)
    }

    fn variable(&mut self) -> String {
        self.pick(&VARIABLES).into()
    }

    /// A variable that nothing else in the query has.
    fn new_variable(&mut self) -> String {
        self.variables_made += 1;
        format!("?v{}", self.variables_made)
    }

    pub(super) fn node(&mut self) -> String {
        format!(":n{}", self.random.u32(..self.nodes))
    }

    fn predicate(&mut self) -> String {
        format!(":p{}", self.random.u32(..4))
    }

    /// spareval respells numbers, so all are in canonical form.
    fn literal(&mut self) -> String {
        self.pick(&["0", "1", "2", "7", "\"x\"", "\"xy\"", "\"x\"@en", "2.5", "true"]).into()
    }

    fn term(&mut self) -> String {
        if self.random.u8(..4) == 0 { self.literal() } else { self.node() }
    }

    /// `:p0` links resources in the default graph alone, and `:p1` is rare. Each takes the engine down other paths.
    pub(super) fn quad(&mut self) -> String {
        let subject = self.node();
        let predicate = self.pick(&[":p0", ":p0", ":p0", ":p1", ":p2", ":p2", ":p2", ":p3", ":p3", ":p3"]);
        let object = if predicate == ":p3" { self.term() } else { self.node() };
        match self.random.u8(..2) {
            0 if predicate != ":p0" => format!("GRAPH {} {{ {subject} {predicate} {object} }}", self.pick(&GRAPHS)),
            _ => format!("{subject} {predicate} {object} ."),
        }
    }

    /// The subject or the object of a triple pattern.
    fn end(&mut self, constant: fn(&mut Self) -> String) -> String {
        match self.random.u8(..10) {
            0 => constant(self),
            1 => self.new_variable(),
            _ => self.variable(),
        }
    }

    fn triple(&mut self) -> String {
        let predicate = if self.random.u8(..8) == 0 { self.end(Self::predicate) } else { self.predicate() };
        format!("{} {predicate} {} .", self.end(Self::node), self.end(Self::term))
    }

    fn path(&mut self, depth: u32) -> String {
        match self.random.u8(..if depth == 0 { 3 } else { 8 }) {
            0 | 1 => self.predicate(),
            2 => format!("^{}", self.predicate()),
            3 => format!("({}/{})", self.path(depth - 1), self.path(depth - 1)),
            4 => format!("({}|{})", self.path(depth - 1), self.path(depth - 1)),
            5 => format!("!({}|^{})", self.predicate(), self.predicate()),
            _ => format!("(({}){})", self.path(depth - 1), self.pick(&["*", "+", "?"])),
        }
    }

    fn value(&mut self, depth: u32) -> String {
        match self.random.u8(..if depth == 0 { 4 } else { 10 }) {
            0..=2 => self.variable(),
            3 => self.term(),
            4 => format!("({} {} {})", self.value(depth - 1), self.pick(&["+", "-", "*"]), self.value(depth - 1)),
            5 => format!("COALESCE({}, {})", self.value(depth - 1), self.value(depth - 1)),
            6 => format!("IF({}, {}, {})", self.condition(depth - 1), self.value(depth - 1), self.value(depth - 1)),
            7 => format!(
                "{}({})",
                self.pick(&["STR", "LANG", "DATATYPE", "STRLEN", "UCASE", "ABS", "xsd:integer"]),
                self.value(depth - 1)
            ),
            8 => format!("CONCAT({}, {})", self.value(depth - 1), self.value(depth - 1)),
            _ => self.condition(depth - 1),
        }
    }

    fn condition(&mut self, depth: u32) -> String {
        match self.random.u8(..if depth == 0 { 7 } else { 11 }) {
            0 => format!("BOUND({})", self.variable()),
            1 | 2 => {
                format!("({} {} {})", self.variable(), self.pick(&["=", "!="]), self.value(depth.saturating_sub(1)))
            }
            3 => format!("({} {} 1.5)", self.value(depth.saturating_sub(1)), self.pick(&["<", "<=", ">", ">="])),
            4 => format!("{}({})", self.pick(&["isIRI", "isLiteral", "isNumeric"]), self.variable()),
            5 => {
                format!(
                    "({} {} ({}))",
                    self.variable(),
                    self.pick(&["IN", "NOT IN"]),
                    self.several(1..=3, ", ", Self::term)
                )
            }
            6 => format!("{}(STR({}), \"[1x]\")", self.pick(&["REGEX", "CONTAINS"]), self.variable()),
            7 => format!("(!{})", self.condition(depth - 1)),
            8 | 9 => {
                format!("({} {} {})", self.condition(depth - 1), self.pick(&["&&", "||"]), self.condition(depth - 1))
            }
            _ => format!("sameTerm({}, {})", self.variable(), self.value(depth - 1)),
        }
    }

    /// SPARQL 1.1 leaves open what `EXISTS` means around `MINUS`, `BIND`, `VALUES` and subqueries.
    fn exists_pattern(&mut self) -> String {
        let triples = self.several(1..=2, " ", Self::triple);
        match self.random.u8(..6) {
            0 => format!("{triples} FILTER({})", self.condition(0)),
            1 => format!("{triples} OPTIONAL {{ {} }}", self.triple()),
            2 => format!("{{ {triples} }} UNION {{ {} }}", self.triple()),
            _ => triples,
        }
    }

    fn element(&mut self, depth: u32) -> String {
        match self.random.u8(..if depth == 0 { 6 } else { 17 }) {
            0..=3 => self.several(1..=2, " ", Self::triple),
            4 => format!("FILTER({})", self.condition(2)),
            // spareval gives each pair of an alternative once, so only closures, which are sets anyway, are compared.
            5 => format!("{} ({}){} {} .", self.variable(), self.path(2), self.pick(&["*", "+", "?"]), self.variable()),
            6 | 7 => format!("OPTIONAL {}", self.group(depth - 1)),
            8 => format!("{} UNION {}", self.group(depth - 1), self.group(depth - 1)),
            9 => format!("MINUS {}", self.group(depth - 1)),
            10 => format!("FILTER {} {{ {} }}", self.pick(&["EXISTS", "NOT EXISTS"]), self.exists_pattern()),
            11 => format!(
                "BIND({} AS {})",
                self.value(2),
                if self.random.bool() { self.variable() } else { self.new_variable() }
            ),
            12 => {
                let cell = |this: &mut Self| if this.random.u8(..5) == 0 { "UNDEF".into() } else { this.term() };
                match self.random.bool() {
                    true => format!("VALUES {} {{ {} }}", self.variable(), self.several(1..=3, " ", cell)),
                    false => format!(
                        "VALUES (?a ?c) {{ {} }}",
                        self.several(0..=3, " ", |this| format!("({} {})", cell(this), cell(this)))
                    ),
                }
            }
            // spareval binds the variable of GRAPH inside the pattern too, which only these patterns cannot notice.
            13 => match self.random.u8(..3) {
                0 => format!("GRAPH {} {{ {} }}", self.variable(), self.several(1..=2, " ", Self::triple)),
                1 => format!("GRAPH ?g {{ {} }}", self.exists_pattern()),
                _ => format!("GRAPH {} {}", self.pick(&GRAPHS), self.group(depth - 1)),
            },
            14 => format!("{{ {} }}", self.select(depth - 1)),
            15 => format!("{} ({}){} {} .", self.node(), self.path(1), "+", self.variable()),
            _ => self.group(depth - 1),
        }
    }

    pub(super) fn group(&mut self, depth: u32) -> String {
        let first = if self.random.u8(..4) > 0 { self.triple() } else { String::new() };
        format!("{{ {first} {} }}", self.several(usize::from(first.is_empty())..=2, " ", |this| this.element(depth)))
    }

    fn select(&mut self, depth: u32) -> String {
        let pattern = self.group(depth);
        self.select_from(&pattern)
    }

    fn select_from(&mut self, pattern: &str) -> String {
        let variable = self.variable();
        let other = self.variable();
        let distinct = self.pick(&["", "DISTINCT"]);
        // Where terms of different kinds sort is partly left open, so what is sorted is their text.
        let key = format!("COALESCE(CONCAT(STR({variable}), LANG({variable})), STR({variable}), \"\")");
        match self.random.u8(..8) {
            0..=2 => format!("SELECT {distinct} * {pattern}"),
            3 => format!("SELECT {distinct} {variable} {pattern}"),
            4 => {
                let direction = self.pick(&["ASC", "DESC"]);
                let limit = self.random.u8(..5);
                let offset = self.random.u8(..3);
                let name = self.new_variable();
                format!(
                    "SELECT {distinct} ({key} AS {name}) {pattern} ORDER BY {direction}({name}) LIMIT {limit} OFFSET {offset}"
                )
            }
            choice => {
                let aggregate = match self.random.u8(..7) {
                    0 | 1 => "COUNT(*)".to_owned(),
                    2 | 3 => format!("COUNT({distinct} {other})"),
                    4 => format!("{}({distinct} {other})", self.pick(&["SUM", "AVG"])),
                    5 => format!("{}(STR({other}))", self.pick(&["MIN", "MAX"])),
                    _ => format!("STRLEN(GROUP_CONCAT({distinct} STR({other})))"),
                };
                let name = self.new_variable();
                let having = self.pick(&["", "", "HAVING(COUNT(*) > 1)"]);
                match choice {
                    5 => format!("SELECT ({aggregate} AS {name}) {pattern}"),
                    _ => format!("SELECT {variable} ({aggregate} AS {name}) {pattern} GROUP BY {variable} {having}"),
                }
            }
        }
    }

    pub(super) fn query(&mut self) -> String {
        match self.random.u8(..12) {
            0 => format!("ASK {}", self.group(2)),
            1 => format!("CONSTRUCT {{ ?a :p0 ?b . ?c ?d ?a }} {}", self.group(2)),
            2 => format!("SELECT * FROM {} FROM NAMED :g0 FROM NAMED :g1 {}", self.pick(&GRAPHS), self.group(1)),
            _ => self.select(2),
        }
    }

    pub(super) fn update(&mut self) -> String {
        let template = |this: &mut Self| match this.random.u8(..3) {
            0 => format!("GRAPH {} {{ {} }}", this.pick(&GRAPHS), this.triple()),
            _ => this.triple(),
        };
        match self.random.u8(..4) {
            0 => format!("INSERT DATA {{ {} }}", self.several(1..=8, " ", Self::quad)),
            1 => format!("DELETE DATA {{ {} }}", self.several(10..=30, " ", Self::quad)),
            _ => format!("DELETE {{ {} }} INSERT {{ {} }} WHERE {}", template(self), template(self), self.group(1)),
        }
    }
}
