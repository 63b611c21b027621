//! Random data and queries for the indexes: text filters, ranges, top-k, boxes and repeated paths.

use fastrand::Rng;

const PLAIN_WORDS: &[&str] = &["a", "ab", "ba", "abc", "Berlin", "berg", "LIN", "new ", "-", "x", "lina", "Ab"];
/// Case foldings that change length or depend on their place, other scripts, and what a regular expression would mind.
const ODD_WORDS: &[&str] = &[
    "ß",
    "SS",
    "ẞ",
    "İ",
    "ı",
    "i̇",
    "ΟΔΟΣ",
    "ς",
    "σ",
    "ſ",
    "K",
    "ǅ",
    "ﬁ",
    "fi",
    "Москва",
    "東京",
    "京",
    "🛣",
    ".",
    "\\n",
    "",
];
const ODD_VALUES: &[&str] = &[
    "'07'^^xsd:integer",
    "'+7'^^xsd:int",
    "7.0",
    "7.000",
    "7e0",
    "'7'^^xsd:float",
    "'0.1'^^xsd:float",
    "0.1",
    "0.1e0",
    "0.10000000149011611",
    "'-0'^^xsd:double",
    "'NaN'^^xsd:double",
    "'NaN'^^xsd:float",
    "'INF'^^xsd:float",
    "'-INF'^^xsd:double",
    "16777217",
    "'16777216'^^xsd:float",
    "9007199254740993",
    "9007199254740992",
    "1000000000000000000000000000000000000000000",
    "1e-320",
    "'300'^^xsd:byte",
    "'seven'^^xsd:integer",
    "'7'",
    "'-3.5'",
    "true",
    "'0'^^xsd:boolean",
    ":n1",
    "'7'^^:unit",
    "'P1M'^^xsd:duration",
];
const ODD_DATES: &[&str] = &[
    "'2003-12-31T23:30:00-14:00'^^xsd:dateTime",
    "'2004-01-01T00:30:00+14:00'^^xsd:dateTime",
    "'2003-12-31T24:00:00Z'^^xsd:dateTime",
    "'2004-01-01T00:00:00.000001'^^xsd:dateTime",
    "'2004-01-01'^^xsd:date",
    "'2004-01-01+09:00'^^xsd:date",
    "'2004'^^xsd:gYear",
    "'2004-02'^^xsd:gYearMonth",
    "'-0044-03-15'^^xsd:date",
    "'2004-02-31'^^xsd:date",
    "'12:00:00'^^xsd:time",
];
const PATHS: &[&str] = &[
    ":p+",
    ":p*",
    "^:p+",
    "(^:p)*",
    ":q+",
    ":q*",
    "(:p|:q)+",
    "(:p|^:p)*",
    "(:p/:q)+",
    "(^:q/^:p)*",
    "(:p/:q?)+",
    "(:p+|:q)*",
    ":q/:p*",
    ":p+/^:q",
    "(:p|:v)+",
    "(:p/:p|:missing)+",
];

pub(super) struct SearchGenerator {
    pub random: Rng,
    nodes: u32,
    /// Whether it also draws the terms and the expressions that spareval respells or judges otherwise.
    is_odd: bool,
}

impl SearchGenerator {
    pub(super) fn new(seed: u64, nodes: u32, is_odd: bool) -> Self {
        Self { random: Rng::with_seed(seed), nodes, is_odd }
    }

    fn pick(&mut self, options: &[&'static str]) -> &'static str {
        options[self.random.usize(..options.len())]
    }

    fn one_in(&mut self, chances: u8) -> bool {
        self.random.u8(..chances) == 0
    }

    fn is_odd_now(&mut self, chances: u8) -> bool {
        self.is_odd && self.one_in(chances)
    }

    fn node(&mut self) -> String {
        // The low numbers are the roots of `:p`, and so have the most below them.
        let most = if self.random.bool() { self.nodes } else { 6 };
        format!(":n{}", self.random.u32(..most))
    }

    fn word(&mut self) -> &'static str {
        if self.is_odd_now(2) { self.pick(ODD_WORDS) } else { self.pick(PLAIN_WORDS) }
    }

    fn words(&mut self, most: usize) -> String {
        (0..self.random.usize(1..=most)).map(|_| self.word()).collect()
    }

    fn text(&mut self) -> String {
        match self.random.u8(..12) {
            0 | 1 if self.is_odd => format!("'{}'@{}", self.words(3), self.pick(&["en", "de"])),
            2 if self.is_odd => self.number(),
            _ => format!("'{}'", self.words(3)),
        }
    }

    fn number(&mut self) -> String {
        match self.random.u8(..3) {
            _ if self.is_odd_now(4) => self.pick(ODD_VALUES).into(),
            0 => format!("{}.{}", self.random.u8(..20), self.random.u8(1..10)),
            _ => self.random.i8(-10..30).to_string(),
        }
    }

    fn date(&mut self) -> String {
        if self.is_odd_now(2) {
            return self.pick(ODD_DATES).into();
        }
        format!("'200{}-0{}-15T12:00:00Z'^^xsd:dateTime", self.random.u8(..8), self.random.u8(1..10))
    }

    fn in_some_graph(&mut self, triple: &str) -> String {
        match self.random.u8(..8) {
            0 => format!("GRAPH :g1 {{ {triple} }}"),
            1 | 2 => format!("GRAPH :g0 {{ {triple} }}"),
            3 => format!("GRAPH :g0 {{ {triple} }} {triple} ."),
            _ => format!("{triple} ."),
        }
    }

    /// `:p` is a DAG with a rare edge back, and `:q` has cycles of all sizes.
    pub(super) fn quad(&mut self) -> String {
        let number = self.random.u32(..self.nodes);
        let property = match self.random.u8(..10) {
            0 | 1 => format!(":t {}", self.text()),
            2 => format!(":u {}", self.text()),
            3 | 4 => format!(":v {}", self.number()),
            5 => format!(":d {}", self.date()),
            6 => format!(":x {} ; :y {}", self.number(), self.number()),
            7 | 8 if !self.one_in(30) => format!(":p :n{}", self.random.u32(..=number / 2)),
            7 | 8 => format!(":p {}", self.node()),
            _ => format!(":q {}", self.node()),
        };
        self.in_some_graph(&format!(":n{number} {property}"))
    }

    /// A cycle of `:q` that is large enough to share its rows, and that outlasts the loss of most single edges.
    pub(super) fn ring(&mut self, size: u32) -> Vec<String> {
        let edges = (0..size).flat_map(|from| [1, 2].map(|step| format!(":n{from} :q :n{} .", (from + step) % size)));
        edges.collect()
    }

    fn cased(&mut self, var: &str) -> String {
        let form = self.pick(&[
            "#",
            "#",
            "LCASE(#)",
            "UCASE(#)",
            "STR(#)",
            "LCASE(STR(#))",
            "UCASE(LCASE(STR(#)))",
            "SUBSTR(#, 2)",
        ]);
        form.replace('#', var)
    }

    fn needle(&mut self) -> String {
        let words = self.words(2);
        match self.random.u8(..8) {
            0 | 1 => format!("LCASE('{words}')"),
            2 => format!("UCASE(CONCAT('{words}', '{}'))", self.word()),
            3 if self.is_odd => format!("'{words}'@en"),
            _ => format!("'{words}'"),
        }
    }

    fn regex(&mut self) -> String {
        let plain =
            ["^#", "#$", "^#$", "#", "##", "#|#", "^(#|#)#?", "#.*#", "(#)+#", "[ab]#", "(#){2}", "(#)*#", "#|"];
        let odd = ["(#)\\\\1", "#(?=#)", "(?!#)#", "\\\\b#", "(^|#)^#", "#{1}{2}", "(?i)#(?-i)#", "#$#"];
        let form = if self.is_odd_now(3) { self.pick(&odd) } else { self.pick(&plain) };
        let pattern: String =
            form.split('#').map(String::from).reduce(|text, rest| text + self.word() + &rest).unwrap();
        let flags =
            if self.is_odd { self.pick(&["", "i", "i", "m", "ix", "q", "iq", "s"]) } else { self.pick(&["", "i"]) };
        format!("'{pattern}', '{flags}'")
    }

    fn text_test(&mut self, var: &str) -> String {
        let operand = self.cased(var);
        match self.random.u8(..12) {
            0..=2 => format!("CONTAINS({operand}, {})", self.needle()),
            3 | 4 => format!("STRSTARTS({operand}, {})", self.needle()),
            5 => format!("STRENDS({operand}, {})", self.needle()),
            6..=8 => format!("REGEX({operand}, {})", self.regex()),
            9 => format!("{} = {operand}", self.needle()),
            10 => format!("{operand} IN ({}, {})", self.needle(), self.needle()),
            _ => format!(
                "{} {} {}",
                self.pick(&["#", "STR(#)"]).replace('#', var),
                self.pick(&["<", ">="]),
                self.needle()
            ),
        }
    }

    fn number_test(&mut self, var: &str) -> String {
        let plain = ["#", "#", "#", "#", "(# + @)", "(@ - #)", "(# * 2)", "(-(#))", "ABS(# - @)", "FLOOR(#)"];
        let odd = [
            "(# / @)",
            "(@ * #)",
            "xsd:integer(#)",
            "xsd:double(#)",
            "xsd:float(#)",
            "ROUND(# * -0.5)",
            "ABS(ABS(#) - @)",
        ];
        let form = if self.is_odd_now(3) { self.pick(&odd) } else { self.pick(&plain) };
        let operand = form.replace('#', var).replace('@', &format!("({})", self.number()));
        let comparison = self.pick(&["<", "<=", ">", ">=", "="]);
        let low = self.random.i8(-10..30);
        match self.random.u8(..8) {
            0 => format!("{} {comparison} {operand}", self.number()),
            1 => format!("!({operand} {comparison} {})", self.number()),
            2 | 3 => format!("{operand} >= {low} && {operand} < {low} + {}", self.random.u8(1..12)),
            4 => format!("{operand} IN ({}, {})", self.number(), self.number()),
            _ => format!("{operand} {comparison} {}", self.number()),
        }
    }

    fn date_test(&mut self, var: &str) -> String {
        let comparison = self.pick(&["<", "<=", ">", ">=", "="]);
        match self.random.bool() {
            true => format!("YEAR({var}) {comparison} 200{}", self.random.u8(2..6)),
            false => format!("{var} {comparison} {}", self.date()),
        }
    }

    fn condition(&mut self, test: fn(&mut Self, &str) -> String, vars: [&str; 2]) -> String {
        let first = test(self, vars[0]);
        let second = test(self, vars[1]);
        match self.random.u8(..8) {
            0 => format!("({first}) && ({second})"),
            1 | 2 => format!("({first}) || ({second})"),
            3 => format!("!(!({first}) && !({second}))"),
            4 if self.one_in(3) => format!("({first}) || isIRI({})", vars[0]),
            _ => first,
        }
    }

    /// A pattern that binds `?s` and `?o`, with a filter on `?o`.
    fn filtered(&mut self) -> String {
        let (predicate, test): (&str, fn(&mut Self, &str) -> String) = match self.random.u8(..7) {
            0..=2 => (":t", Self::text_test),
            3..=5 => (":v", Self::number_test),
            _ => (":d", Self::date_test),
        };
        let other = match predicate {
            ":t" => ":u",
            ":v" => ":x",
            same => same,
        };
        let condition = self.condition(test, ["?o", "?o"]);
        match self.random.u8(..16) {
            0 => format!("{{ ?s {predicate} ?o }} UNION {{ ?s {other} ?o }} FILTER({condition})"),
            1 => format!("?s {predicate} ?w BIND(?w AS ?o) FILTER({condition})"),
            2 => format!("?s :t ?w BIND({} AS ?o) FILTER({})", self.cased("?w"), self.text_test("?o")),
            3 => format!("?s {predicate} ?o ; {other} ?w FILTER({})", self.condition(test, ["?o", "?w"])),
            4 => format!("?s :p ?w OPTIONAL {{ ?s {predicate} ?o FILTER({condition}) }}"),
            5 => format!("?s :p ?w OPTIONAL {{ ?s {predicate} ?o }} FILTER(!BOUND(?o) || ({condition}))"),
            6 => format!("VALUES ?k {{ '{}' }} ?s :t ?o FILTER(CONTAINS(?o, ?k))", self.word()),
            11 => format!("VALUES ?c {{ {} }} ?c :p ?e . ?e :v ?k . ?s :v ?o FILTER(?o >= ?k)", self.node()),
            12 => format!("?c :x {} ; :y ?k . ?s :v ?o FILTER(ABS(?o - ?k) < 2)", self.number()),
            7 => format!("{} :v ?k . ?s :v ?o FILTER(?o > ?k - 3 && ?o <= ?k)", self.node()),
            8 => format!("?s :p ?o FILTER(STRENDS(STR(?s), '{}'))", self.random.u8(..20)),
            9 => format!("?s {predicate} ?o FILTER NOT EXISTS {{ ?s {other} ?w FILTER({}) }}", test(self, "?w")),
            // Where the `BIND` fails, the pattern after it gives the variable its term.
            10 => format!("{{ ?s :v ?w BIND(?w + 0 AS ?o) }} ?s :x ?o FILTER({})", self.number_test("?o")),
            _ => format!("?s {predicate} ?o FILTER({condition})"),
        }
    }

    fn boxed(&mut self) -> String {
        let [x, y] = ["?o", "?w"].map(|var| self.condition(Self::number_test, [var, var]));
        format!("?s :y ?w ; :x ?o FILTER(({x}) && ({y}))")
    }

    fn path(&mut self) -> String {
        let path = self.pick(PATHS);
        let node = self.node();
        match self.random.u8(..10) {
            0 => format!("{node} {path} ?s"),
            1 => format!("?s {path} {node}"),
            2 => format!("?s {path} {node} ; :v ?o"),
            3 => format!("{node} {path} ?w . ?s :p ?w ; :t ?o FILTER({})", self.text_test("?o")),
            4 => format!("?s :p {node} . ?w {path} ?s"),
            5 => format!("VALUES ?s {{ {node} {} }} ?s {path} ?o", self.node()),
            6 => format!("?s {path} ?s"),
            7 => format!("?s :q {node} OPTIONAL {{ ?s :p ?o }} ?o {path} {}", self.node()),
            8 => format!("?s :d ?o FILTER EXISTS {{ ?s {path} {node} }}"),
            _ => format!("?s {path} {node} . ?s {} {}", self.pick(PATHS), self.node()),
        }
    }

    pub(super) fn query(&mut self) -> String {
        let mut pattern = match self.random.u8(..10) {
            0..=3 => self.filtered(),
            4 | 5 => self.boxed(),
            6..=8 => self.path(),
            _ => format!("?s {} ?o", self.pick(&[":v", ":t", ":d"])),
        };
        pattern = match self.random.u8(..10) {
            0 => format!("GRAPH :g0 {{ {pattern} }}"),
            // spareval binds the graph of a path of no steps otherwise.
            1 if self.is_odd => format!("GRAPH ?g {{ {pattern} }}"),
            2 => format!("?s :q ?z {{ {pattern} }}"),
            3 => format!("{{ {pattern} }} ?s :u ?z"),
            _ => pattern,
        };
        let direction = self.pick(&["ASC", "DESC"]);
        let slice = format!("OFFSET {} LIMIT {}", self.pick(&["0", "0", "2"]), self.pick(&["1", "3", "10", "0"]));
        // Terms of equal value are told apart, so that just one answer is right.
        let ties = "STR(?o) DATATYPE(?o)";
        match self.random.u8(..12) {
            0 | 1 => format!("SELECT ?s ?o {{ {pattern} }} ORDER BY {direction}(?o) ?s {ties} {slice}"),
            2 => format!("SELECT DISTINCT ?s {{ {pattern} }} ORDER BY {direction}(?o) ?s {slice}"),
            3 => format!("SELECT ?s ?o {{ {pattern} }} ORDER BY {direction}(?s) ?o {ties} {slice}"),
            4 if self.is_odd => format!("SELECT (MIN(?o) AS ?least) (MAX(?o) AS ?most) {{ {pattern} }}"),
            5 if self.is_odd => format!("SELECT (MAX(?o) AS ?most) {{ {pattern} }}"),
            7 => format!("SELECT ?s (?o AS ?key) {{ {pattern} }} ORDER BY {direction}(?key) ?s {ties} {slice}"),
            6 => format!("SELECT ?s (COUNT(*) AS ?n) {{ {pattern} }} GROUP BY ?s"),
            _ => format!("SELECT * {{ {pattern} }}"),
        }
    }
}
