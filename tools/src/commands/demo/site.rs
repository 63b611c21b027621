//! The workload of a site over the generated social network. It changes from phase to phase, and writes all along.

use fastrand::Rng;

use crate::sample::{CITIES, NAMESPACE, TOPICS};

/// One request in this many is a write.
const REQUESTS_PER_WRITE: usize = 10;

/// What people want to know for a while.
pub(super) struct Phase {
    pub question: &'static str,
    /// The words in capitals that SPARQL does not have stand for constants that change from query to query.
    templates: &'static [&'static str],
}

pub(super) const PHASES: [Phase; 3] = [
    Phase {
        question: "Search: who has these digits in their name, and who is the youngest from some age on?",
        templates: &[
            r#"SELECT ?name ?city { ?who :name ?name ; :livesIn ?city FILTER CONTAINS(LCASE(?name), "n DIGITS") } ORDER BY ?name LIMIT 10"#,
            "SELECT ?who ?age { ?who :age ?age FILTER (?age >= YEARS) } ORDER BY ?age ?who LIMIT 10",
        ],
    },
    Phase {
        question: "Reports: what do the people of an age buy most, and whom do those of a city read?",
        templates: &[
            "SELECT ?product (COUNT(*) AS ?buyers) { ?who :age YEARS ; :bought ?product } GROUP BY ?product ORDER BY DESC(?buyers) ?product LIMIT 5",
            "SELECT ?paper (COUNT(*) AS ?readers) { ?reader :livesIn CITY ; :follows ?writer . ?writer :writesFor ?paper } GROUP BY ?paper",
        ],
    },
    Phase {
        question: "A recall: who in a city bought a faulty product, and which moderators can reach a topic's people?",
        templates: &[
            "SELECT ?owner ?reason { ?owner :livesIn CITY ; :bought ?product . ?product :recalledFor ?reason }",
            "SELECT ?forum (COUNT(*) AS ?links) { ?member :caresAbout TOPIC . ?moderator :follows ?member ; :moderates ?forum } GROUP BY ?forum",
        ],
    },
];

/// Somebody signs up, with a value for each predicate that the queries read of a person.
const SIGN_UP: &str = r#"INSERT DATA { :newcomerSERIAL :name "Person DIGITS" ; :age YEARS ; :livesIn CITY ; :caresAbout TOPIC ;
    :follows :journalist0 ; :bought :product0, :recalled0 }"#;

pub(super) enum SiteRequest {
    Query(String),
    Update(String),
}

impl Phase {
    /// The request with this number in the phase.
    pub(super) fn request(&self, number: usize, random: &mut Rng) -> SiteRequest {
        if (number + 1).is_multiple_of(REQUESTS_PER_WRITE) {
            SiteRequest::Update(with_constants(SIGN_UP, random))
        } else {
            SiteRequest::Query(self.query(number, random))
        }
    }

    /// The templates take turns.
    pub(super) fn query(&self, number: usize, random: &mut Rng) -> String {
        with_constants(self.templates[number % self.templates.len()], random)
    }
}

fn with_constants(template: &str, random: &mut Rng) -> String {
    let constants = [
        ("CITY", format!(":city{}", random.u32(..CITIES))),
        ("TOPIC", format!(":topic{}", random.u32(..TOPICS))),
        ("YEARS", random.u32(18..90).to_string()),
        ("DIGITS", random.u32(100..1000).to_string()),
        ("SERIAL", random.u32(..).to_string()),
    ];
    let text = constants.iter().fold(template.to_owned(), |text, (word, constant)| text.replace(word, constant));
    format!("PREFIX : <{NAMESPACE}> {text}")
}
