//! What one node asks of another.

use rkyv::{Archive, Deserialize, Serialize};
use tropism_storage::{PackedIds, Shards, Side, TermId};

use super::page::RowPage;
use crate::algebra::{QuadPattern, Var, VarOrTerm};
use crate::derived::Hop;
use crate::scope::Scope;
use crate::terms::KnownTerm;

/// The message that [`super::Peers::start`] carries.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct PeerTask {
    /// The shards to read, all of which the receiver holds.
    pub shards: Shards,
    pub default_graph: SentScope,
    pub named_graphs: SentScope,
    pub work: PeerWork,
}

#[derive(Archive, Serialize, Deserialize)]
pub(crate) enum PeerWork {
    Fragment(Fragment),
    Star(StarTask),
    Quads(QuadsTask),
    Rows(RowsTask),
    // The rest go only by direct calls, which a node of the first revision is never sent.
    Chain(StarChain),
    Whole(WholeQuery),
}

/// Semi-joins that share a round trip. The answer is one page for each, in order.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct StarChain {
    pub first: StarTask,
    pub later: Vec<LaterStar>,
}

#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct LaterStar {
    pub task: StarTask,
    /// Whether the keys in the first star's matches are added to its input.
    pub follows_matches: bool,
}

/// A small query that reads nothing but the task's shards. The answer is one packet: its encoded result.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct WholeQuery {
    pub text: String,
    pub base: Option<String>,
    /// The query's constants with their ids.
    pub terms: Vec<KnownTerm>,
    pub media_type: String,
}

/// The solutions of a part of a query whose `pin` is on the task's shards. The receiver plans it for itself.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct Fragment {
    /// The whole query, which every node parses and lowers alike.
    pub text: String,
    pub base: Option<String>,
    /// The query's constants with their ids, its `NOW()`, and its salt.
    pub terms: Vec<KnownTerm>,
    pub now: [u8; 18],
    pub salt: u64,
    /// The part's position in a walk of the algebra. If it is a modifier, the receiver does its share of that.
    pub part: usize,
    /// The subject whose shard decides which node finds a solution.
    pub pin: VarOrTerm,
    pub top: TopK,
    pub wanted: Vec<Var>,
    pub as_set: bool,
}

/// How much of a modifier's sequence is wanted.
#[derive(Clone, Archive, Serialize, Deserialize)]
pub(crate) struct TopK {
    pub rows: Option<u64>,
    /// If given, `rows` counts the rows that differ in these variables.
    pub distinct: Option<Vec<Var>>,
}

/// A semi-join: the matches of patterns on one subject that agree with some row of `input`.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct StarTask {
    pub quads: Vec<QuadPattern>,
    pub keys: Vec<Var>,
    pub input: RowPage,
    pub wanted: Vec<Var>,
    pub as_set: bool,
}

/// Quads, as columns of subject, predicate, object and graph.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct QuadsTask {
    /// The terms that one side may have. Without them both are free.
    pub keys: Option<EndTerms<PackedIds>>,
    /// [`TermId::NONE`] for any.
    pub predicate: TermId,
    pub graphs: SentScope,
    pub is_merged: bool,
    /// Whether one quad is enough.
    pub is_test: bool,
}

/// The terms that a quad may have at one of its ends.
#[derive(Clone, Copy, Archive, Serialize, Deserialize)]
pub(crate) struct EndTerms<T> {
    pub side: Side,
    pub terms: T,
}

/// A [`Scope`].
#[derive(Archive, Serialize, Deserialize)]
pub(crate) enum SentScope {
    One(TermId),
    Listed(Vec<TermId>),
    AllNamed,
    All,
}

impl From<&Scope> for SentScope {
    fn from(scope: &Scope) -> Self {
        match scope {
            Scope::One(graph) => Self::One(*graph),
            Scope::Listed(graphs) => Self::Listed(graphs.iter().copied().collect()),
            Scope::AllNamed => Self::AllNamed,
            Scope::All => Self::All,
        }
    }
}

impl From<SentScope> for Scope {
    fn from(graphs: SentScope) -> Self {
        match graphs {
            SentScope::One(graph) => Self::One(graph),
            SentScope::Listed(graphs) => Self::Listed(graphs.into_iter().collect()),
            SentScope::AllNamed => Self::AllNamed,
            SentScope::All => Self::All,
        }
    }
}

/// A [`super::selection::Selection`] on its way to a holder. Each packet of the answer is three columns of rows in
/// `order`.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) struct RowsTask {
    pub hop: Hop,
    pub keys: SentKeys,
    pub order: Side,
}

/// [`super::selection::SelectedKeys`], with each set as its bytes.
#[derive(Archive, Serialize, Deserialize)]
pub(crate) enum SentKeys {
    Owned(Shards),
    Listed(Vec<u8>),
    ListedOrInline(Vec<u8>),
}
