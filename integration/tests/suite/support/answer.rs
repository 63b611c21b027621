//! Results as values.

use std::collections::BTreeMap;

use oxrdf::dataset::CanonicalizationAlgorithm;
use oxrdf::{BlankNode, Dataset, GraphName, Literal, NamedNode, Quad, Term};
use oxrdfio::{RdfFormat, RdfParser};
use sparesults::{QueryResultsFormat, QueryResultsParser, QuerySolution, SliceQueryResultsParserOutput};

/// The bound variables of one solution.
pub(crate) type SolutionRow = BTreeMap<String, Term>;

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "a test holds a few at a time")]
pub(crate) enum QueryAnswer {
    Rows(Vec<SolutionRow>),
    Boolean(bool),
    Graph(Dataset),
}

pub(crate) fn parse_rdf(format: RdfFormat, base: &str, bytes: &[u8]) -> Dataset {
    RdfParser::from_format(format).with_base_iri(base).unwrap().for_slice(bytes).map(Result::unwrap).collect()
}

/// Sorted lines that two datasets share just when they differ only in their blank nodes' labels.
pub(crate) fn canonical(mut dataset: Dataset) -> Vec<String> {
    dataset.canonicalize(CanonicalizationAlgorithm::Unstable);
    let mut lines: Vec<String> = dataset.iter().map(|quad| quad.to_string()).collect();
    lines.sort();
    lines
}

impl QueryAnswer {
    pub(crate) fn parse(media_type: &str, bytes: &[u8]) -> Self {
        let Some(format) = QueryResultsFormat::from_media_type(media_type) else {
            return Self::Graph(parse_rdf(RdfFormat::from_media_type(media_type).unwrap(), "urn:base", bytes));
        };
        match QueryResultsParser::from_format(format).for_slice(bytes).unwrap() {
            SliceQueryResultsParserOutput::Boolean(value) => Self::Boolean(value),
            SliceQueryResultsParserOutput::Solutions(rows) => Self::of_solutions(rows.map(Result::unwrap)),
        }
    }

    pub(crate) fn of_solutions(solutions: impl Iterator<Item = QuerySolution>) -> Self {
        let row = |solution: QuerySolution| {
            solution.iter().map(|(name, term)| (name.as_str().into(), term.clone())).collect()
        };
        Self::Rows(solutions.map(row).collect())
    }

    /// Lines that two answers share just when they are the same, but for labels and, unless `ordered`, row order.
    pub(crate) fn fingerprint(&self, ordered: bool) -> Vec<String> {
        let rows = match self {
            Self::Boolean(value) => return vec![value.to_string()],
            Self::Graph(graph) => return canonical(graph.clone()),
            Self::Rows(rows) => rows,
        };
        struct Repeats<'a> {
            row: &'a SolutionRow,
            count: u64,
        }
        // Equal rows are counted together. Where order matters, a row's position makes it differ from all others.
        let mut counted = BTreeMap::<String, Repeats<'_>>::new();
        for (position, row) in rows.iter().enumerate() {
            let cells: String = row.iter().map(|(name, term)| format!("?{name}={term} ")).collect();
            let line = if ordered { format!("{position:06} {cells}") } else { cells };
            counted.entry(line).or_insert(Repeats { row, count: 0 }).count += 1;
        }
        if !counted.keys().any(|line| line.contains("_:")) {
            return counted.iter().map(|(line, repeats)| format!("{line}x{}", repeats.count)).collect();
        }
        // Blank nodes must match up to a renaming. So the rows become a graph, which has a canonical form.
        let mut graph = Dataset::new();
        for (position, Repeats { row, count }) in counted.into_values().enumerate() {
            let node = BlankNode::default();
            let mark = Literal::from(if ordered { position as u64 } else { count });
            for (name, term) in row.iter().map(|(name, term)| (name.as_str(), term.clone())).chain([("", mark.into())])
            {
                graph.insert(&Quad::new(
                    node.clone(),
                    NamedNode::new_unchecked(format!("var:{name}")),
                    term,
                    GraphName::DefaultGraph,
                ));
            }
        }
        canonical(graph)
    }
}
