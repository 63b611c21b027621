//! Joins of triple patterns, as adaptation sees them.
//!
//! These types are stored with derived tables and sent between nodes, so their fields keep their order.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_storage::{Side, TermId};

/// The subjects or the objects of one predicate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct End {
    /// The predicate.
    pub predicate: TermId,
    /// Which of its sides.
    pub side: Side,
}

impl End {
    /// The other side of the same predicate.
    pub fn opposite(self) -> Self {
        Self { side: self.side.other(), ..self }
    }
}

/// The graphs that are read as one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub enum GraphScope {
    /// A named graph, or with [`TermId::NONE`] the default graph.
    One(TermId),
    /// The union of all graphs.
    All,
}

impl GraphScope {
    /// Whether `graph` is read.
    #[inline]
    pub fn contains(self, graph: TermId) -> bool {
        self == Self::All || self == Self::One(graph)
    }
}

/// The subject or the object of a triple pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub enum PatternTerm {
    /// An index into [`JoinPattern::variables`].
    Variable(u32),
    /// A term. In a shape, [`TermId::NONE`] stands for a constant that varies from query to query.
    Constant(TermId),
}

impl PatternTerm {
    /// The variable's index, if it is one.
    pub fn variable(self) -> Option<usize> {
        match self {
            Self::Variable(variable) => Some(variable as usize),
            Self::Constant(_) => None,
        }
    }

    /// The term, if it is a constant that does not vary.
    pub fn constant(self) -> Option<TermId> {
        match self {
            Self::Constant(term) if !term.is_none() => Some(term),
            _ => None,
        }
    }
}

/// A triple pattern whose predicate is a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Archive, Serialize, Deserialize)]
pub struct TriplePattern {
    /// The predicate.
    pub predicate: TermId,
    /// The subject and the object.
    pub ends: [PatternTerm; 2],
}

/// What the rest of the query has to do with a variable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Usage {
    /// It is bound before the pattern is matched, as the left side of an `OPTIONAL` would bind it.
    Given,
    /// Its terms are needed.
    Read,
    /// Only the number of its terms can matter.
    Private,
}

/// Where a variable occurs. A join is a graph whose vertices are variables and whose edges are triple patterns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Incidence {
    /// The index of the triple pattern.
    pub edge: usize,
    /// The side of it.
    pub side: Side,
}

impl Incidence {
    /// The other side of the same triple pattern.
    pub fn opposite(self) -> Self {
        Self { side: self.side.other(), ..self }
    }
}

/// Triple patterns that are connected by their variables.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct JoinPattern {
    /// The patterns.
    pub triples: Vec<TriplePattern>,
    /// Their variables.
    pub variables: Vec<Usage>,
    /// The graphs that they read, if all read the same ones and a derived table could too.
    pub graphs: Option<GraphScope>,
}

impl JoinPattern {
    /// The variable or the constant at an incidence.
    pub fn term(&self, incidence: Incidence) -> PatternTerm {
        self.triples[incidence.edge].ends[incidence.side as usize]
    }

    /// Whether the other end of an incidence's triple pattern is a variable. One with a constant there is a lookup.
    pub fn is_open(&self, incidence: Incidence) -> bool {
        self.term(incidence.opposite()).variable().is_some()
    }

    /// The predicate and the side of an incidence.
    pub fn end(&self, incidence: Incidence) -> End {
        End { predicate: self.triples[incidence.edge].predicate, side: incidence.side }
    }

    /// Where a variable occurs, in the order of the triple patterns.
    pub fn incidences(&self, variable: usize) -> impl Iterator<Item = Incidence> {
        let all = (0..self.triples.len()).flat_map(|edge| Side::BOTH.map(|side| Incidence { edge, side }));
        all.filter(move |incidence| self.term(*incidence).variable() == Some(variable))
    }
}

/// A join that is being planned, laid out so that a definition can be matched against it quickly.
#[derive(Clone, Debug)]
pub struct JoinGraph {
    /// Its triple patterns and variables.
    pub pattern: JoinPattern,
    /// For each triple pattern, the graphs that it reads, if a derived table could be over just those.
    pub scopes: Vec<Option<GraphScope>>,
    /// For each variable, where it occurs.
    pub incidences: Vec<Vec<Incidence>>,
}

impl JoinGraph {
    /// The graph of a pattern whose triples all read [`JoinPattern::graphs`].
    pub fn of(pattern: JoinPattern) -> Self {
        let scopes = vec![pattern.graphs; pattern.triples.len()];
        let incidences = (0..pattern.variables.len()).map(|variable| pattern.incidences(variable).collect()).collect();
        Self { pattern, scopes, incidences }
    }
}
