//! What one node asks of another.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_storage::{PackedIds, Shards, Side, TermId};

use super::Page;
use super::selection::RowsTask;
use crate::algebra::{Item, QuadPattern, Var};
use crate::context::Scope;
use crate::{Error, Result};

/// More than the longest query can have.
const MOST_VARS: usize = 1 << 20;

#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Task {
    /// The shards to read, all of which the receiver holds.
    pub shards: Shards,
    /// The default graph and the named graphs.
    pub graphs: [Graphs; 2],
    pub work: Work,
}

#[derive(Archive, Serialize, Deserialize)]
pub(crate) enum Work {
    Fragment(Fragment),
    Star(StarTask),
    Quads(QuadsTask),
    Rows(RowsTask),
}

/// The solutions of a part of a query whose `pin` is on the task's shards. The receiver plans it for itself.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct Fragment {
    pub text: String,
    pub base: Option<String>,
    /// The query's constants with their ids, its `NOW()`, and its salt.
    pub terms: Vec<(String, TermId)>,
    pub now: [u8; 18],
    pub salt: u64,
    /// The part's position in a walk of the algebra. If it is a modifier, the receiver does its share of that.
    pub part: usize,
    pub pin: Item,
    /// How much of the modifier's sequence is wanted, as [`crate::plan::Top`] says.
    pub top: (Option<u64>, Option<Vec<Var>>),
    pub wanted: Vec<Var>,
    pub as_set: bool,
}

/// A semi-join: the matches of patterns on one subject that agree with some row of `input`.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct StarTask {
    pub quads: Vec<QuadPattern>,
    pub keys: Vec<Var>,
    pub input: Page,
    pub wanted: Vec<Var>,
    pub as_set: bool,
}

/// Quads, as columns of subject, predicate, object and graph.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct QuadsTask {
    /// The terms that one side may have. Without them both are free.
    pub keys: Option<(Side, PackedIds)>,
    /// [`TermId::NONE`] for any.
    pub predicate: TermId,
    pub graphs: Graphs,
    pub is_merged: bool,
    /// Whether one quad is enough.
    pub is_test: bool,
}

/// A [`Scope`].
#[derive(Archive, Serialize, Deserialize)]
pub(crate) enum Graphs {
    One(TermId),
    Listed(Vec<TermId>),
    AllNamed,
    All,
}

impl From<&Scope> for Graphs {
    fn from(scope: &Scope) -> Self {
        match scope {
            Scope::One(graph) => Self::One(*graph),
            Scope::Listed(graphs) => Self::Listed(graphs.iter().copied().collect()),
            Scope::AllNamed => Self::AllNamed,
            Scope::All => Self::All,
        }
    }
}

impl From<Graphs> for Scope {
    fn from(graphs: Graphs) -> Self {
        match graphs {
            Graphs::One(graph) => Self::One(graph),
            Graphs::Listed(graphs) => Self::Listed(graphs.into_iter().collect()),
            Graphs::AllNamed => Self::AllNamed,
            Graphs::All => Self::All,
        }
    }
}

pub(super) fn malformed() -> Error {
    Error::Peer("another node sent a message that makes no sense".into())
}

pub(super) fn check_vars(mut vars: impl Iterator<Item = Var>) -> Result<()> {
    if vars.all(|var| var.0 < MOST_VARS) { Ok(()) } else { Err(malformed()) }
}
