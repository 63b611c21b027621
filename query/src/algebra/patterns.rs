//! The leaves of the algebra: quad patterns, property paths, `VALUES` and `SERVICE`.

use tropism_storage::{Side, TermId};

use super::vars::Var;

/// A position in a pattern: a variable or a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) enum VarOrTerm {
    Var(Var),
    Term(TermId),
}

impl VarOrTerm {
    pub(crate) fn var(self) -> Option<Var> {
        match self {
            Self::Var(var) => Some(var),
            Self::Term(_) => None,
        }
    }

    pub(crate) fn term(self) -> Option<TermId> {
        match self {
            Self::Var(_) => None,
            Self::Term(term) => Some(term),
        }
    }
}

/// A triple pattern, and the graph that it is matched in.
#[derive(Clone, Copy, rkyv::Archive, rkyv::Serialize, rkyv::Deserialize)]
pub(crate) struct QuadPattern {
    /// The subject and the object.
    pub ends: [VarOrTerm; 2],
    pub predicate: VarOrTerm,
    /// `None` is the default graph.
    pub graph: Option<VarOrTerm>,
}

impl QuadPattern {
    pub(crate) fn vars(&self) -> impl Iterator<Item = Var> + Clone + use<> {
        [self.ends[0], self.predicate, self.ends[1]].into_iter().chain(self.graph).filter_map(VarOrTerm::var)
    }
}

/// One position of a `CONSTRUCT` template, in a list of them all.
#[derive(Clone, Copy)]
pub(crate) enum ConstructedTerm {
    /// A subject or an object.
    End(VarOrTerm),
    Predicate(VarOrTerm),
    /// A blank node, numbered by its first appearance.
    Blank(usize),
    /// A triple term, whose three positions follow.
    Triple,
}

/// A property path with its inverses pushed down to the predicates. Each side is the one that a step leaves from.
pub(crate) enum Path {
    Predicate(TermId, Side),
    AnyBut(Vec<TermId>, Side),
    Sequence(Vec<Path>),
    Alternative(Vec<Path>),
    /// `?`, `+` or `*`.
    Repeat {
        path: Box<Path>,
        /// Whether no repetition at all matches: `?` and `*`.
        zero: bool,
        /// Whether more than one does: `+` and `*`.
        many: bool,
    },
}

/// A path that relates each pair of ends at most once. Plain sequences and alternatives become joins and unions.
pub(crate) struct PathPattern {
    pub ends: [VarOrTerm; 2],
    pub path: Path,
    pub graph: Option<VarOrTerm>,
}

/// An inline table. [`TermId::NONE`] is `UNDEF`.
pub(crate) struct Values {
    pub vars: Vec<Var>,
    pub rows: Vec<Vec<TermId>>,
}

/// A pattern that another endpoint evaluates.
pub(crate) struct ServicePattern {
    pub endpoint: VarOrTerm,
    /// The declarations that the pattern needs.
    pub prologue: String,
    /// The pattern as it was written, in its braces.
    pub text: String,
    pub columns: Vec<ServiceVar>,
    pub silent: bool,
}

/// A variable of a `SERVICE` pattern, with the name that the endpoint knows it by.
pub(crate) struct ServiceVar {
    pub name: String,
    pub var: Var,
}

impl ServicePattern {
    pub(crate) fn vars(&self) -> impl Iterator<Item = Var> {
        self.columns.iter().map(|column| column.var)
    }
}

/// One way for a match of a [`Path`] to start.
pub(crate) struct FirstStep {
    /// [`TermId::NONE`] for any.
    pub predicate: TermId,
    pub from: Side,
}

impl Path {
    /// Whether it matches a path of no steps.
    pub(crate) fn may_be_empty(&self) -> bool {
        match self {
            Self::Predicate(..) | Self::AnyBut(..) => false,
            Self::Sequence(parts) => parts.iter().all(Self::may_be_empty),
            Self::Alternative(parts) => parts.iter().any(Self::may_be_empty),
            Self::Repeat { path, zero, .. } => *zero || path.may_be_empty(),
        }
    }

    /// Adds the steps that a match can start with.
    pub(crate) fn first_steps(&self, steps: &mut Vec<FirstStep>) {
        match self {
            Self::Predicate(predicate, from) => steps.push(FirstStep { predicate: *predicate, from: *from }),
            Self::AnyBut(_, from) => steps.push(FirstStep { predicate: TermId::NONE, from: *from }),
            Self::Sequence(parts) => {
                // The first step may come from any part up to the first that cannot be skipped.
                let optional = parts.iter().take_while(|part| part.may_be_empty()).count();
                parts.iter().take(optional + 1).for_each(|part| part.first_steps(steps));
            }
            Self::Alternative(parts) => parts.iter().for_each(|part| part.first_steps(steps)),
            Self::Repeat { path, .. } => path.first_steps(steps),
        }
    }
}
